"""Take a batch apart into (z, y, x) volumes, and put their maps together."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.types import Array
from csi_gpu.compiler.trees import flatten, map_leaves, rebuild
from csi_gpu.kernels.maps import Maps


def volumes(tree: Any, shape: tuple[int, ...]) -> Iterator[Any]:
    """For each item of the batch, `tree` with its maps of this `shape` cut down to that item."""
    for index in np.ndindex(shape[:-3]):
        key = (*index, *[None] * (3 - len(shape)), ...)
        yield map_leaves(operator.itemgetter(key), tree)


def by_item(texts: Sequence[Sequence[str]], items: tuple[int, ...]) -> list[str]:
    """Each distinct text once, with the items that it concerns unless those are all."""
    places: dict[str, list[str]] = {}
    for index, own in zip(np.ndindex(items), texts, strict=True):
        for text in own:
            places.setdefault(text, []).append(str(list(index)))
    return [
        text if len(found) == len(texts) else f"Item {', '.join(found)}: {text}"
        for text, found in places.items()
    ]


def joined(items: Sequence[Maps], shape: tuple[int, ...]) -> Maps:
    """The volumes of a batch as maps of the input's shape."""
    leaves: list[list[Array]] = [[] for _ in items]
    for item, found in zip(items, leaves, strict=True):
        structure = flatten(item, found)
    xp = array_namespace(leaves[0][0])

    def join(parts: Sequence[Array]) -> Array:
        whole = parts[0] if len(parts) == 1 else xp.stack(parts, axis=-4)
        return xp.reshape(whole, (*parts[0].shape[:-3], *shape))

    return rebuild(structure, map(join, zip(*leaves, strict=True)))

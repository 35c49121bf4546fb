"""The items of a batch, which lie along the first axis of every map."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from csi_gpu.backends.types import Array, array_namespace


def runs(items: np.ndarray) -> list[slice]:
    """The same indices, as few slices as there can be."""
    found: list[slice] = []
    for item in items.tolist():
        start = found.pop().start if found and found[-1].stop == item else item
        found.append(slice(start, item + 1))
    return found


def of_items(x: Array, items: np.ndarray, axis: int = 0) -> Array:
    """Those items of `x`. Neighbouring ones come as a view."""
    parts = [x[(*[slice(None)] * axis, run, ...)] for run in runs(items)]
    return parts[0] if len(parts) == 1 else array_namespace(x).concat(parts, axis=axis)


def alike(keys: Iterable[Hashable]) -> dict[Any, np.ndarray]:
    """For each distinct key, the items that have it."""
    found: dict[Hashable, list[int]] = {}
    for item, key in enumerate(keys):
        found.setdefault(key, []).append(item)
    return {key: np.array(items) for key, items in found.items()}

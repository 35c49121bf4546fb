"""The items of a batch, which lie along the first axis of every map."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import PerItem, per_item
from csi_gpu.compiler.replay import operation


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
    return parts[0] if len(parts) == 1 else _joined(parts[0], axis, *parts[1:])


@operation
def _joined(first: Array, axis: int, *others: Array) -> Array:
    return array_namespace(first).concat([first, *others], axis=axis)


def picked(numbers: Any, items: np.ndarray) -> Any:
    """Those items of a `PerItem`. Anything else comes back as it is."""
    if not isinstance(numbers, PerItem):
        return numbers
    if numbers.array is None:
        return per_item(numbers.values[items].reshape(-1, *numbers.entry))
    return PerItem(numbers.entry, array=of_items(numbers.array, items))


def alike(keys: Iterable[Hashable]) -> dict[Any, np.ndarray]:
    """For each distinct key, the items that have it."""
    found: dict[Hashable, list[int]] = {}
    for item, key in enumerate(keys):
        found.setdefault(key, []).append(item)
    return {key: np.array(items) for key, items in found.items()}

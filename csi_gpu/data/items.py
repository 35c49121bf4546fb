"""The items of a batch, which lie along the first axis of every map."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import PerItem, per_item

Key = TypeVar("Key", bound=Hashable)


def runs_in(items: np.ndarray) -> list[slice]:
    """Return the same indices as the fewest slices."""
    found: list[slice] = []
    for item in items.tolist():
        start = found.pop().start if found and found[-1].stop == item else item
        found.append(slice(start, item + 1))
    return found


def take_items(x: Array, items: np.ndarray, axis: int = 0) -> Array:
    """Neighbouring items come as a view."""
    parts = [x[(*[slice(None)] * axis, run, ...)] for run in runs_in(items)]
    return parts[0] if len(parts) == 1 else arrays.concat(*parts, axis=axis)


def take_numbers(numbers: Any, items: np.ndarray) -> Any:
    """Take those items of a `PerItem`. Anything else comes back as it is."""
    if not isinstance(numbers, PerItem):
        return numbers
    if items.tolist() == list(range(numbers.count)):
        return numbers
    if numbers.array is None:
        return per_item(numbers.values[items].reshape(-1, *numbers.entry))
    return PerItem(numbers.entry, array=take_items(numbers.array, items))


def group_alike(keys: Iterable[Key]) -> dict[Key, np.ndarray]:
    """For each distinct key, list the places that have it."""
    found: dict[Key, list[int]] = {}
    for place, key in enumerate(keys):
        found.setdefault(key, []).append(place)
    return {key: np.array(places) for key, places in found.items()}


def places_of(flags: np.ndarray) -> list[int]:
    return [place for place, flag in enumerate(flags.tolist()) if flag]

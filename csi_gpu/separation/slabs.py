"""Work through a volume in overlapping slabs of slices, to stay within a memory budget."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from array_api_compat import array_namespace, device

from csi_gpu.backends.trees import flatten, map_leaves

_OVERLAP = 4  # slices on each side that are solved with a slab and then dropped
_THINNEST = 4


class Slab(NamedTuple):
    solved: slice
    kept: slice

    @property
    def inner(self) -> slice:
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


@dataclass(frozen=True)
class Footprint:
    """Bytes per voxel, beyond the input."""

    whole: int  # when a volume is solved at once
    resident: int  # for the whole volume, when it is solved in slabs
    slab: int  # for the slab at hand, on top of that


def plan_slabs(
    shape: Sequence[int], footprint: Footprint, fixed: int, budget: int | None, imposed: bool
) -> list[Slab]:
    """As few slabs as fit beside `fixed` bytes.

    `imposed` tells a caller's budget from the device's free memory.
    """
    slices, per_slice = shape[0], math.prod(shape[1:])
    whole = fixed + footprint.whole * slices * per_slice
    if budget is None or whole <= budget:
        return [Slab(slice(0, slices), slice(0, slices))]
    resident = fixed + footprint.resident * slices * per_slice
    thickness = (budget - resident) // (footprint.slab * per_slice) - 2 * _OVERLAP
    if thickness < _THINNEST:
        least = min(whole, resident + footprint.slab * per_slice * (_THINNEST + 2 * _OVERLAP))
        limit, remedy = (
            ("memory_budget is", "Raise the budget")
            if imposed
            else ("the device has", "Use a larger device")
        )
        raise MemoryBudgetError(
            f"This job needs at least {math.ceil(least / 1e6)} MB beyond its input, but {limit} "
            f"{budget / 1e6:.3g} MB. {remedy}, crop the images, or pass complex64 data."
        )
    count = math.ceil(slices / thickness)
    edges = [slices * i // count for i in range(count + 1)]
    return [
        Slab(slice(max(0, start - _OVERLAP), min(slices, stop + _OVERLAP)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


class MemoryBudgetError(MemoryError, ValueError):
    """The job cannot be done in the memory allowed."""


def gather(slabs: Sequence[Slab], solve: Callable[[Slab, Any], Any]) -> Any:
    """Join the trees of arrays, slices third from last, that `solve(slab, so_far)` returns."""
    if len(slabs) == 1:
        return solve(slabs[0], None)
    whole = None
    for slab in slabs:
        part = solve(slab, whole)
        if whole is None:
            whole = map_leaves(lambda x: _with_slices(x, slabs[-1].kept.stop), part)
        _copy(whole, part, slab)
        del part
    return whole


def _with_slices(x: Any, slices: int) -> Any:
    shape = (*x.shape[:-3], slices, *x.shape[-2:])
    return array_namespace(x).empty(shape, dtype=x.dtype, device=device(x))


def _copy(whole: Any, part: Any, slab: Slab) -> None:
    targets: list[Any] = []
    sources: list[Any] = []
    flatten(whole, targets)
    flatten(part, sources)
    for target, source in zip(targets, sources, strict=True):
        target[..., slab.kept, :, :] = source[..., slab.inner, :, :]

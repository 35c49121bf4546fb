"""Stay within a memory budget: a few items at a time, or one in overlapping slabs of slices."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from array_api_compat import device

from csi_gpu.backends import devices
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.trees import flatten, map_leaves
from csi_gpu.compiler.engines import will_fuse
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import Index, part
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.pipeline.setup.settings import Settings

_OVERLAP = 4  # slices on each side that are solved with a slab and then dropped
_THINNEST = 4
_CHECKED_VOXELS = 36_000
_SAMPLE_BYTES = 2_000_000  # what the sampled estimates of an item hold, however large it is
_ALWAYS_FREE = 4_000_000  # bytes; asking the device would take longer than so small a job
_SAMPLE_PLANES = 120  # the same for each voxel of a small one

Part = TypeVar("Part")


class Slab(NamedTuple):
    solved: slice
    kept: slice

    @property
    def inner(self) -> slice:
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)

    def of(self, x: Any) -> Any:
        """This slab's part of a map. What is no map comes back as it is."""
        return x if isinstance(x, str | None) else x[..., self.solved, :, :]


@dataclass(frozen=True)
class Footprint:
    """Bytes per voxel, beyond the input."""

    whole: int  # when a volume is solved at once
    resident: int  # for the whole volume, when it is solved in slabs
    slab: int  # for the slab at hand, on top of that


def footprint(settings: Settings, real_bytes: int, fused: bool) -> Footprint:
    """Counts of the maps that are alive at the busiest moment of each stage."""
    echoes, species = settings.fitting.model.matrix.shape
    candidates = settings.fitting.search.grid.candidates
    results = 2 * species + 11 + 12 * bool(settings.counts)
    working = 2 * echoes + max(12 * candidates + 4, results + 18 + 12 * bool(settings.counts))
    if not fused:  # every intermediate value is a map too
        working += (30 * echoes + 40 * species) * (1 + settings.counts)
    resident = real_bytes * (results + 4) + 1  # the last is a mask
    return Footprint(real_bytes * working, resident, real_bytes * working)


class Plan(NamedTuple):
    items_at_once: int
    slabs: list[Slab]
    room: float  # bytes for the samples of a correction


def plan_memory(echoes: Array, settings: Settings) -> Plan:
    fitting, budget = settings.fitting, settings.budget
    items, *volume = settings.four_axes
    voxels, count = math.prod(volume), len(fitting.model.echo_times)
    real_bytes = devices.real_bytes(echoes)
    needs, fixed = footprint(settings, real_bytes, will_fuse(echoes)), 0
    if settings.coil_axis is not None:  # the running sums and one coil's echoes, then the result
        fixed += items * voxels * real_bytes * (6 * count + 4)
    if not settings.has_phase:  # the magnitudes as complex numbers
        fixed += items * voxels * real_bytes * 2 * count
    # The check of the model holds many maps of a few whole slices, beside the fits of all voxels.
    checked = min(voxels, max(_CHECKED_VOXELS, math.prod(volume[1:])))
    for_check = real_bytes * (checked * (12 * count + 4) + 8 * voxels)
    samples = min(_SAMPLE_BYTES, _SAMPLE_PLANES * real_bytes * voxels)
    if items > 1:  # the results of the items done
        fixed += items * voxels * needs.resident
    for_item = samples + max(needs.whole * voxels, for_check)
    is_small = fixed + items * for_item < _ALWAYS_FREE
    limit = int(budget) if budget is not None else None if is_small else _free_memory(echoes)
    held = fixed + samples
    slabs = _fewest_slabs(volume, needs, held, held + for_check, limit, budget is not None)
    room = math.inf if limit is None else limit - fixed
    return Plan(int(max(1, min(items, room / for_item))), slabs, room)


def _free_memory(like: Array) -> int | None:
    free = devices.free_memory(like)
    return free if free is None else free + buffers.spare() * devices.is_on_host(like)


def _fewest_slabs(
    shape: Sequence[int],
    footprint: Footprint,
    fixed: int,
    floor: int,
    budget: int | None,
    imposed: bool,
) -> list[Slab]:
    """As few slabs as fit beside `fixed` bytes. No job needs less than `floor`.

    `imposed` tells a caller's budget from the device's free memory.
    """
    slices, per_slice = shape[0], math.prod(shape[1:])
    whole = fixed + footprint.whole * slices * per_slice
    if budget is None or max(whole, floor) <= budget:
        return [Slab(slice(0, slices), slice(0, slices))]
    resident = fixed + footprint.resident * slices * per_slice
    thickness = (budget - resident) // (footprint.slab * per_slice) - 2 * _OVERLAP
    if thickness < _THINNEST or budget < floor:
        least = min(whole, resident + footprint.slab * per_slice * (_THINNEST + 2 * _OVERLAP))
        limit, remedy = (
            ("memory_budget is", "Raise the budget")
            if imposed
            else ("the device has", "Use a larger device")
        )
        megabytes = math.ceil(max(least, floor) / 1e6)
        raise MemoryBudgetError(
            f"This job needs at least {megabytes} MB beyond its input, but {limit} "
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


class SlabReader(NamedTuple):
    """Hands out signals slab by slab. Volumes that are one slab are read only once."""

    reader: EchoReader
    slabs: Sequence[Slab]
    advance: Callable[[int], Any] | None  # is told the items of each slab of a pass
    whole: Signals | None

    @staticmethod
    def of(reader: EchoReader, slabs: Sequence[Slab], advance: Any) -> "SlabReader":
        return SlabReader(reader, slabs, advance, reader.read() if len(slabs) == 1 else None)

    def read(self, index: Index) -> Signals:
        if self.whole is None or len(index) > 1:  # a sample is quicker to gather from the echoes
            return self.reader.read(index)
        return map_leaves(lambda x: part(x, index), self.whole)

    def gather(
        self, solve: Callable[[Signals, Slab, Part | None], Part], is_a_pass: bool = True
    ) -> Part:
        """Join the trees of arrays, slices third from last, of `solve(signals, slab, so_far)`."""
        whole: Any = None
        for slab in self.slabs:
            found = solve(self.whole or self.reader.read((slab.solved,)), slab, whole)
            if self.advance and is_a_pass:
                self.advance(len(self.reader.items))
            if self.whole:
                return found
            if whole is None:
                whole = map_leaves(lambda x: _with_slices(x, self.slabs[-1].kept.stop), found)
            _copy(whole, found, slab)
            del found
        return whole


def _with_slices(x: Any, slices: int) -> Any:
    shape = (*x.shape[:-3], slices, *x.shape[-2:])
    return array_namespace(x).empty(shape, dtype=x.dtype, device=device(x))


def _copy(whole: Any, found: Any, slab: Slab) -> None:
    targets: list[Any] = []
    sources: list[Any] = []
    flatten(whole, targets)
    flatten(found, sources)
    for target, source in zip(targets, sources, strict=True):
        target[..., slab.kept, :, :] = source[..., slab.inner, :, :]

"""Stay within a memory budget: a few items at a time, or one in overlapping slabs of slices."""

import itertools
import math
from typing import NamedTuple

from csi_gpu.backends import devices, limits
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.engines import will_fuse
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.pipeline.setup.slabs import Slab
from csi_gpu.tuning.samples import SLAB_OVERLAP_SLICES, THINNEST_SLAB_SLICES

# These count the maps that are alive at the busiest moment of a stage. Tests hold the peak to them.
_MAPS_PER_CANDIDATE = 12  # in the passing of messages
_MAPS_BESIDE_CANDIDATES = 4
_MAPS_BESIDE_RESULTS = 18  # in the pooling, and while the results are made
_MAPS_OF_A_COMPOSITION = 12
_MAPS_BETWEEN_STAGES = 4  # of the whole volume, beside the results, when it is solved in slabs
_EAGER_MAPS_PER_ECHO = 30  # there, every intermediate value is a map too
_EAGER_MAPS_PER_SPECIES = 40
_COIL_MAPS_PER_ECHO = 6  # the running sums and one coil's echoes, then the result
_COIL_MAPS_BESIDE_ECHOES = 4
# The check of the model holds many maps of a few whole slices, beside the fits of all voxels.
_CHECKED_VOXELS = 36_000
_CHECKING_MAPS_PER_ECHO = 12
_CHECKING_MAPS_BESIDE_ECHOES = 4
_MAPS_OF_THE_FITS = 8
_SAMPLE_BYTES = 2_000_000  # what the sampled estimates of an item hold, however large it is
_SAMPLE_MAPS = 120  # the same for a small one
_PLAN_BYTES_PER_SLICE = 3_000  # the arguments of the launches, with the thinnest slabs
_ALWAYS_FREE_BYTES = 4_000_000  # asking the device would take longer than so small a job


class MemoryBudgetError(MemoryError, ValueError):
    """The job cannot be done in the memory allowed."""


class MemoryPlan(NamedTuple):
    items_at_once: int
    slabs: list[Slab]
    room: float  # bytes for the samples of a correction


class Footprint(NamedTuple):
    """Bytes per voxel, beyond the input."""

    working: int  # for the volume or the slab at hand
    resident: int  # for the whole volume, when it is solved in slabs


class _Needs(NamedTuple):
    """Bytes beyond the input."""

    batch: int  # what all items hold throughout
    at_once: int  # for an item that is solved in one slab
    in_slabs: int  # for an item that is not, apart from the slab
    per_slice: int  # of a slab
    checking: int  # for the check of an item's model, which slabs do not lessen

    @property
    def per_item(self) -> int:
        return max(self.at_once, self.checking)

    @property
    def least(self) -> int:
        thinnest = self.per_slice * (THINNEST_SLAB_SLICES + 2 * SLAB_OVERLAP_SLICES)
        return self.batch + max(min(self.at_once, self.in_slabs + thinnest), self.checking)


def plan_memory(echoes: Array, settings: Settings) -> MemoryPlan:
    items, slices, *_ = settings.four_axes
    needs = _count_needs(echoes, settings)
    limit = _find_limit(echoes, settings, needs)
    if limit < needs.least:
        raise _refusal(needs.least, limit, is_callers=settings.budget is not None)
    room = limit - needs.batch
    thickness = slices
    if room < needs.per_item:
        thickness = int(room - needs.in_slabs) // needs.per_slice - 2 * SLAB_OVERLAP_SLICES
    return MemoryPlan(
        items_at_once=int(max(1, min(items, room / needs.per_item))),
        slabs=_cut_into_slabs(slices, thickness),
        room=room,
    )


def footprint(settings: Settings, real_bytes: int, fused: bool) -> Footprint:
    echoes, species = settings.fitting.model.matrix.shape
    candidates = settings.fitting.search.grid.candidates
    choosing = _MAPS_PER_CANDIDATE * candidates + _MAPS_BESIDE_CANDIDATES
    mapping = settings.result_maps + _MAPS_BESIDE_RESULTS
    if settings.composition_unknowns:
        mapping += _MAPS_OF_A_COMPOSITION
    working = 2 * echoes + max(choosing, mapping)
    if not fused:
        intermediate = _EAGER_MAPS_PER_ECHO * echoes + _EAGER_MAPS_PER_SPECIES * species
        working += intermediate * (1 + settings.composition_unknowns)
    mask_bytes = 1
    resident = real_bytes * (settings.result_maps + _MAPS_BETWEEN_STAGES) + mask_bytes
    return Footprint(working=real_bytes * working, resident=resident)


def _count_needs(like: Array, settings: Settings) -> _Needs:
    items, slices, *plane = settings.four_axes
    area = math.prod(plane)
    voxels = slices * area
    echoes = len(settings.fitting.model.echo_times)
    real_bytes = devices.real_bytes(like)
    per_voxel = footprint(settings, real_bytes, will_fuse(like))

    held = 0
    if settings.coil_axis is not None:
        held += real_bytes * (_COIL_MAPS_PER_ECHO * echoes + _COIL_MAPS_BESIDE_ECHOES)
    if not settings.has_phase:  # the magnitudes as complex numbers
        held += real_bytes * 2 * echoes
    if items > 1:  # the results of the items done
        held += per_voxel.resident

    samples = min(_SAMPLE_BYTES, _SAMPLE_MAPS * real_bytes * voxels)
    checked = min(voxels, max(_CHECKED_VOXELS, area))
    per_checked = _CHECKING_MAPS_PER_ECHO * echoes + _CHECKING_MAPS_BESIDE_ECHOES
    return _Needs(
        batch=items * voxels * held,
        at_once=samples + per_voxel.working * voxels,
        in_slabs=samples + per_voxel.resident * voxels + _PLAN_BYTES_PER_SLICE * slices,
        per_slice=per_voxel.working * area,
        checking=samples + real_bytes * (checked * per_checked + _MAPS_OF_THE_FITS * voxels),
    )


def _find_limit(like: Array, settings: Settings, needs: _Needs) -> float:
    """A worker keeps to its share of the free memory, unless the job cannot be done in that."""
    if settings.budget is not None:
        return int(settings.budget)
    if needs.batch + math.prod(settings.items) * needs.per_item < _ALWAYS_FREE_BYTES:
        return math.inf
    free = devices.free_memory(like)
    if free is None:
        return math.inf
    if devices.is_on_host(like):
        free += buffers.spare()
    return min(free, max(free // limits.sharers(), needs.least))


def _refusal(least: int, limit: float, is_callers: bool) -> MemoryBudgetError:
    source = "memory_budget is" if is_callers else "the device has"
    remedy = "Raise the budget" if is_callers else "Use a larger device"
    return MemoryBudgetError(
        f"This job needs at least {math.ceil(least / 1e6)} MB beyond its input, but {source} "
        f"{limit / 1e6:.3g} MB. {remedy}, crop the images, or pass complex64 data."
    )


def _cut_into_slabs(slices: int, thickness: int) -> list[Slab]:
    count = math.ceil(slices / thickness)
    edges = [slices * i // count for i in range(count + 1)]
    overlap = SLAB_OVERLAP_SLICES
    return [
        Slab(
            solved=slice(max(0, start - overlap), min(slices, stop + overlap)),
            kept=slice(start, stop),
        )
        for start, stop in itertools.pairwise(edges)
    ]

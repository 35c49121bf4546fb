"""The stages of `separate` on one (z, y, x) volume."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.inputs.source import Source
from csi_gpu.kernels import maps, weak_signal
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.projection import Term
from csi_gpu.kernels.steps import Step
from csi_gpu.separation.neighbourhood import Neighbourhood
from csi_gpu.separation.slabs import Footprint, Slab, gather
from csi_gpu.solvers.descent import largest_violation
from csi_gpu.solvers.finish import finish, schedule_for
from csi_gpu.solvers.noise import Noise, noise_from, tissue_threshold
from csi_gpu.solvers.objectives import spare_values
from csi_gpu.solvers.protocol import Protocol
from csi_gpu.solvers.sampling import is_tissue
from csi_gpu.solvers.start import global_start
from csi_gpu.solvers.unwrap import unwrap

# Unbounded steps from the global start, from a caller's fieldmap, and after unwrapping.
_STEPS_FROM_START, _STEPS_FROM_INITIAL, _STEPS_UNWRAPPED = 2, 10, 1
_AT_EDGE = 0.005  # the share of tissue in the outer twentieth of the search that raises a warning
_UNSETTLED = 0.01  # the share of voxels that may still be moving in a converged result


@dataclass(frozen=True)
class Task:
    source: Source
    bound: Array | str | None
    initial: Array | None
    protocol: Protocol
    neighbourhood: Neighbourhood
    slabs: Sequence[Slab]
    noise: float | None  # in the data's units
    coils: int


class Images(NamedTuple):
    maps: Maps
    fitted: Array
    bound: Array | None
    confidence: Array | None = None


class Outcome(NamedTuple):
    images: Images
    noise: float
    violation: float
    converged: bool
    iterations: int
    out_of_reach: bool  # whether the field runs into the edge of a search that has no period


class _Located(NamedTuple):
    own: Step
    energy: Array
    confidence: Array


def footprint(protocol: Protocol, real_bytes: int, fused: bool) -> Footprint:
    """Counts of the maps that are alive at the busiest moment of each stage."""
    echoes, species = protocol.model.matrix.shape
    candidates = protocol.plan.candidates
    results = 2 * species + 9
    working = 2 * echoes + max(12 * candidates + 4, results + 20)
    if not fused:  # every intermediate value is a map too
        working += 30 * echoes + 40 * species
    return Footprint(*(real_bytes * n for n in (working, results + 6, working)))


def run(task: Task, advance: Callable[[], None]) -> Outcome:
    """`advance` is called twice for each slab."""
    source, period = task.source, task.protocol.plan.ruler.period
    whole = source.read() if len(task.slabs) == 1 else None

    def locate(slab: Slab, so_far: _Located | None) -> _Located:
        located = _locate(task, whole or source.read((slab.solved,)), slab, so_far)
        advance()
        return located

    own, energy, confidence = gather(task.slabs, locate)
    sigma = _noise(task, own, energy) if task.noise is None else task.noise * source.scale
    noise = Noise(sigma, tissue_threshold(sigma, len(source.echoes), task.coils))
    fieldmap, r2star, compliance = own[:3]
    del own
    if period and task.initial is None:
        fieldmap = unwrap(fieldmap, compliance, energy, period, *noise)
    del compliance
    unsettled = []

    def refine(slab: Slab, _: object) -> Images:
        volume, part = whole or source.read((slab.solved,)), (slab.solved, ...)
        images, moving = _refine(task, volume, fieldmap[part], r2star[part], noise, slab)
        unsettled.append(moving)
        advance()
        return images

    images = gather(task.slabs, refine)
    terms = [] if images.bound is None else [Term("gradient", images.bound)]
    violation, *moving = read(largest_violation(images.maps.fieldmap, energy, terms), *unsettled)
    first = _STEPS_FROM_START if task.initial is None else _STEPS_FROM_INITIAL
    return Outcome(
        images._replace(confidence=confidence),
        sigma / source.scale,
        violation,
        converged=sum(moving) <= _UNSETTLED * source.density * math.prod(source.shape),
        iterations=first + _STEPS_UNWRAPPED + schedule_for(task.bound).steps,
        out_of_reach=not period and task.initial is None and _at_edge(task, fieldmap, energy),
    )


def _refine(
    task: Task, volume: Volume, fieldmap: Array, r2star: Array, noise: Noise, slab: Slab
) -> tuple[Images, Array]:
    """The slab's maps, and how many of its voxels were still moving."""
    xp, protocol, bound = array_namespace(volume.energy), task.protocol, task.bound
    if not isinstance(bound, str | None):
        bound = bound[slab.solved, ...]
    done = finish(
        volume,
        protocol.polish(volume, fieldmap, r2star, _STEPS_UNWRAPPED),
        protocol,
        bound,
        noise,
        task.neighbourhood.couplings,
    )
    point = (*volume, done.fieldmap, done.r2star)
    final = maps.maps(*point, protocol.goal, 1 / task.source.scale, noise.sigma, done.prior)
    final = final._replace(concentrations=xp.stack(final.concentrations))
    return Images(final, volume.energy > 0, done.bound), xp.sum(done.unsettled[slab.inner, ...])


def _locate(task: Task, volume: Volume, slab: Slab, so_far: _Located | None) -> _Located:
    """Each voxel's own best fit, in the basin that the global start or the caller chose."""
    xp, protocol = array_namespace(volume.energy), task.protocol
    choose = functools.partial(
        global_start,
        energy=volume.energy,
        plan=protocol.plan,
        couplings=task.neighbourhood.couplings,
    )
    if task.initial is None:
        anchor = None
        if so_far is not None:  # continue from the slab before, which has seen more than this one
            anchor = xp.full_like(volume.energy, math.nan)
            anchor[0, ...] = so_far.own.fieldmap[slab.solved.start, ...]
        start, count = (
            choose(protocol.candidates(volume, task.neighbourhood.pooling), anchor=anchor),
            _STEPS_FROM_START,
        )
    else:
        initial = task.initial[slab.solved, ...]
        start, count = (
            choose(
                protocol.candidates(volume, task.neighbourhood.pooling), anchor=initial, rounds=0
            ),
            _STEPS_FROM_INITIAL,
        )
        start = start._replace(fieldmap=xp.where(xp.isfinite(initial), initial, start.fieldmap))
    own = protocol.polish(volume, start.fieldmap, start.r2star, count)
    return _Located(own, volume.energy, start.confidence)


def _at_edge(task: Task, fieldmap: Array, energy: Array) -> bool:
    xp, sample = array_namespace(energy), task.source.sample()
    tissue = is_tissue(energy[sample])
    outer = tissue & (xp.abs(fieldmap[sample]) > 0.95 * task.protocol.plan.reach)
    count, total = read(xp.count_nonzero(outer), xp.count_nonzero(tissue))
    return count > _AT_EDGE * total


def _noise(task: Task, own: Step, energy: Array) -> float:
    """From the residual, or if the fit leaves none, from the roughness of the field."""
    sample, freedom = task.source.sample(), spare_values(task.protocol.model)
    if freedom:
        return noise_from(2 * own.value[sample], energy[sample], freedom)
    axis = next(iter(task.neighbourhood.couplings), -1)
    return noise_from(
        weak_signal.roughness(own, energy, task.protocol.plan.ruler, axis)[sample],
        energy[sample],
        1,
    )

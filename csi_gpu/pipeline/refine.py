"""The paper's projected descent under the gradient bound, and the maps that it ends in."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import implicit, maps, steps, weak_signal
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.projection import Problem, Term
from csi_gpu.kernels.steps import Prior
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.pipeline.fast_decay import pool_fast_decay
from csi_gpu.pipeline.neighbourhood import Couplings
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.pipeline.slabs import Slab, SlabReader
from csi_gpu.solvers.descent import largest_violation
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import enforce, project
from csi_gpu.solvers.sampling import axes_of

_UNBOUNDED_STEPS = 1  # nearly even echo times fit a little differently after unwrapping


class Schedule(NamedTuple):
    steps: int
    dual_iterations: int


_AUTOMATIC = Schedule(1, 4)  # the guide is feasible and already near the answer
_IMPOSED = Schedule(8, 40)  # a caller's bound may reshape the whole field


class Convergence(NamedTuple):
    converged: bool
    violation: float  # the largest excess over the bound


class Solution(NamedTuple):
    fieldmap: Array
    r2star: Array
    bound: Array | None
    prior: Prior | None
    unsettled: Array  # sums to more than 0 if the last step was still large beside the noise


def steps_to_refine(bound: Array | str | None) -> int:
    return _UNBOUNDED_STEPS + _schedule(bound).steps


def refine(
    slabs: SlabReader,
    fieldmap: Array,
    r2star: Array,
    bound: Array | str | None,
    noise: Noise,
    couplings: Couplings,
    settings: Settings,
    decays_fast: np.ndarray,
) -> tuple[Maps, list[Convergence]]:
    xp, unit, unsettled = array_namespace(fieldmap), per_item(1 / slabs.reader.scale), []
    fitting = settings.fitting

    def in_slab(signals: Signals, slab: Slab, _: object) -> Maps:
        local = noise._replace(variance=slab.of(noise.variance))
        end = descend(
            signals,
            slab.of(fieldmap),
            slab.of(r2star),
            slab.of(bound),
            local,
            couplings,
            fitting,
            decays_fast,
        )
        unsettled.append(xp.sum(end.unsettled[:, slab.inner, ...], axis=(1, 2, 3)))
        found = maps.maps(
            signals,
            end.fieldmap,
            end.r2star,
            fitting.goal,
            unit,
            local.variance,
            end.prior,
        )
        if settings.differentiable:
            found = found._replace(stiffness=_stiffness(end, signals.energy))
        return found._replace(gradient_bound=end.bound)

    final = slabs.gather(in_slab)
    terms = [] if final.gradient_bound is None else [Term("gradient", final.gradient_bound)]
    present = xp.astype(final.mask, fieldmap.dtype)
    largest = largest_violation(final.fieldmap, present, terms)
    violations, *moving = to_host(xp.stack([largest, *unsettled]))
    return final, list(
        map(Convergence, (np.sum(moving, axis=0) <= 0).tolist(), violations.tolist())
    )


def descend(
    signals: Signals,
    fieldmap: Array,
    r2star: Array,
    bound: Array | str | None,
    noise: Noise,
    couplings: Couplings,
    fitting: Fitting,
    decays_fast: np.ndarray,
) -> Solution:
    """Projected descent under `bound`: an array, "auto" or None."""
    own = fitting.polish(signals, fieldmap, r2star, _UNBOUNDED_STEPS)
    fieldmap, r2star, prior = own.fieldmap, own.r2star, None
    axes, schedule, energy = tuple(couplings), _schedule(bound), signals.energy
    if not axes:
        bound = None
    elif isinstance(bound, str):
        weights = [per_item(coupling) for coupling in couplings.values()]
        guide = weak_signal.guide(own, energy, noise, fitting.search.ruler, axes, weights)
        if decays_fast.any():
            guide, r2star = pool_fast_decay(signals, own, guide, noise, fitting, decays_fast)
        fieldmap, prior = guide
        del guide
        bound = weak_signal.automatic_bound(fieldmap, energy, noise, axes)
    del own
    goal = for_tight_bounds(fitting.goal) if schedule is _IMPOSED else fitting.goal
    duals = None
    for _ in range(schedule.steps):
        before = fieldmap
        fieldmap, r2star, compliance = steps.step(signals, fieldmap, r2star, goal, None, prior)[:3]
        if bound is not None:
            problem = Problem(fieldmap, compliance, [Term("gradient", bound)], axes)
            fieldmap, duals, _gap = project(problem, duals, schedule.dual_iterations)
    if bound is not None and schedule is _IMPOSED:
        fieldmap = enforce(fieldmap, energy, [Term("gradient", bound)])
    unsettled = weak_signal.unsettled(before, fieldmap, compliance, energy, noise)
    return Solution(fieldmap, r2star, bound, prior, unsettled)


def _stiffness(end: Solution, energy: Array) -> Array | None:
    """The automatic bound follows the data, so of that only the prior holds anything."""
    if end.prior is not None:
        return array_namespace(energy).stack([end.prior.field_weight, end.prior.r2star_weight])
    if end.bound is None:
        return None
    return implicit.stiffness_at_bound(end.fieldmap, energy, end.bound, axes_of(energy))


def _schedule(bound: Array | str | None) -> Schedule:
    return _AUTOMATIC if bound is None or isinstance(bound, str) else _IMPOSED

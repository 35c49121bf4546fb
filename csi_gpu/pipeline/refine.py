"""The paper's projected descent under the gradient bound, and the maps that it ends in."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.fusion import Direction
from csi_gpu.compiler.trees import map_leaves, per_item
from csi_gpu.kernels import implicit, maps, steps, weak_signal
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.projection import Problem, Term
from csi_gpu.kernels.weak_signal import Noise, Own
from csi_gpu.model.signal_model import has_even_spacing
from csi_gpu.pipeline.fast_decay import pool_fast_decay
from csi_gpu.pipeline.neighbourhood import Couplings
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.pipeline.slabs import Slab, SlabReader
from csi_gpu.solvers.descent import largest_violation
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import enforce, project
from csi_gpu.solvers.sampling import axes_of


class Schedule(NamedTuple):
    steps: int
    dual_iterations: int


_AUTOMATIC = Schedule(1, 2)  # the guide is feasible and already near the answer
# A caller's bound may reshape the whole field. Many short steps fit better than few long ones.
_IMPOSED = Schedule(11, 7)


class Convergence(NamedTuple):
    converged: bool
    violation: float  # the largest excess over the bound


class Solution(NamedTuple):
    fieldmap: Array
    r2star: Array
    bound: Array | None = None  # the automatic one
    weights: tuple[Array, Array] | None = None  # of its priors on the field and on R2*


def steps_to_refine(bound: Array | str | None) -> int:
    return (_AUTOMATIC if isinstance(bound, str | None) else _IMPOSED).steps


def refine(
    slabs: SlabReader,
    start: Own,
    bound: Array | str | None,
    noise: Noise,
    couplings: Couplings,
    settings: Settings,
    decays_fast: np.ndarray,
) -> tuple[Maps, list[Convergence]]:
    xp, fitting, unsettled = array_namespace(start.energy), settings.fitting, []
    bound, fitted = bound if couplings else None, start.energy if settings.differentiable else None
    waiting = {slab.kept.start: map_leaves(slab.of, start) for slab in slabs.slabs}
    del start

    def solved(signals: Signals, slab: Slab, _: object = None) -> Solution:
        local = noise._replace(variance=slab.of(noise.variance))
        end, moving = descend(
            signals,
            waiting.pop(slab.kept.start),
            slab.of(bound),
            local,
            couplings,
            fitting,
            decays_fast,
        )
        unsettled.append(xp.sum(xp.reshape(moving, (moving.shape[1], -1)), axis=1))
        return end

    def mapped(signals: Signals, slab: Slab, _: object) -> Maps:
        end = solved(signals, slab) if whole is None else map_leaves(slab.of, whole)
        found = maps.maps(
            signals,
            end.fieldmap,
            end.r2star,
            fitting.goal,
            per_item(1 / slabs.reader.scale),
            slab.of(noise.variance),
            end.weights,
        )
        if settings.differentiable:
            weights = end.weights
            if whole is not None:
                axes = tuple(couplings)
                weights = implicit.held_by_bound(end.fieldmap, signals.energy, slab.of(bound), axes)
            found = found._replace(stiffness=implicit.stiffness(slab.of(fitted), weights))
        return found._replace(gradient_bound=end.bound)

    whole, imposed = None, None if isinstance(bound, str) else bound
    if imposed is not None:  # it has to hold between the slabs too
        whole, energy = slabs.gather(lambda s, slab, _: (solved(s, slab), s.energy), False)
        fieldmap = enforce(whole.fieldmap, energy, [Term("gradient", imposed)])
        whole = whole._replace(fieldmap=fieldmap)
        del energy
    final = slabs.gather(mapped)
    final = final if imposed is None else final._replace(gradient_bound=imposed)
    terms = [] if final.gradient_bound is None else [Term("gradient", final.gradient_bound)]
    largest = largest_violation(final.fieldmap, xp.astype(final.mask, final.r2star.dtype), terms)
    violations, *moving = to_host(xp.stack([largest, *unsettled]))
    return final, list(
        map(Convergence, (np.sum(moving, axis=0) <= 0).tolist(), violations.tolist())
    )


def descend(
    signals: Signals,
    own: Own,
    bound: Array | str | None,
    noise: Noise,
    couplings: Couplings,
    fitting: Fitting,
    decays_fast: np.ndarray,
) -> tuple[Solution, Array]:
    """Projected descent under `bound`: an array, "auto" or None.

    Also returns sums that exceed 0 if the last step was still large beside the noise.
    """
    fitted = signals._replace(energy=own.energy)
    if not has_even_spacing(fitting.model):  # the fit then differs a little after unwrapping
        own = Own(*fitting.polish(fitted, own.fieldmap, own.r2star, 1)[:3], own.energy)
    fieldmap, r2star, axes = own.fieldmap, own.r2star, tuple(couplings)
    goal, schedule, prior, passive, duals = fitting.goal, _AUTOMATIC, None, None, None
    if isinstance(bound, str):
        weights = [per_item(coupling) for coupling in couplings.values()]
        guide = weak_signal.guide(own, noise, fitting.search.ruler, axes, weights)
        if decays_fast.any():
            guide, r2star = pool_fast_decay(fitted, own, guide, noise, fitting, decays_fast)
        fieldmap, prior = guide
        del guide
        bound = weak_signal.automatic_bound(fieldmap, signals.energy, noise, axes)
    elif bound is not None:
        goal, schedule, passive = for_tight_bounds(goal), _IMPOSED, signals.energy
        fieldmap = _extended(fieldmap, signals.energy, noise)
    del own
    for _ in range(schedule.steps):
        before = fieldmap
        fieldmap, r2star, compliance = steps.step(
            fitted, fieldmap, r2star, goal, None, prior, passive
        )[:3]
        if bound is not None:
            problem = Problem(fieldmap, compliance, [Term("gradient", bound)], axes)
            fieldmap, duals, _gap = project(problem, duals, schedule.dual_iterations)
    unsettled = weak_signal.unsettled(before, fieldmap, compliance, fitted.energy, noise)
    if prior is None:
        return Solution(fieldmap, r2star), unsettled
    return Solution(fieldmap, r2star, bound, (prior.field_weight, prior.r2star_weight)), unsettled


def _extended(fieldmap: Array, energy: Array, noise: Noise) -> Array:
    """With noise replaced by the nearest tissue's field, which leaves a bound little to do."""
    state = weak_signal.sources(fieldmap, energy, noise)
    for axis in axes_of(energy):
        for reverse in (False, True):
            state = weak_signal.extend(Direction(axis, reverse), state, energy, state)
    return state[1]

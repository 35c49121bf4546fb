"""The paper's projected descent from each voxel's own fit: under no, our or the caller's bound."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.language import Direction, Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.sampling import axes_of, totals
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import extension, weak_signal
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own, Pooled
from csi_gpu.kernels.fit import projection, steps
from csi_gpu.kernels.fit.projection import Duals, Problem, Term
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.model.signal_model import has_even_spacing
from csi_gpu.pipeline.refine.pooling import pool_weak_voxels
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import project


class Schedule(NamedTuple):
    steps: int
    dual_iterations: int


_AUTOMATIC = Schedule(1, 1)  # each voxel's own or pooled fit is already near the answer
# A caller's bound may reshape the whole field. Many short steps fit better than few long ones.
_IMPOSED = Schedule(10, 6)
# If tissue then still exceeds it by this many Hz on average, the bound is tight and needs more.
_TIGHT, _IF_TIGHT = 0.01, Schedule(8, 32)


class _State(NamedTuple):
    fieldmap: Array
    r2star: Array
    before: Array = None  # the field before the last step
    inverse_curvature: Array = None
    duals: Duals | None = None


class Refined(NamedTuple):
    """The pairs are for the field and for R2*, under the automatic bound."""

    fieldmap: Array
    r2star: Array
    inverse_curvature: Array = None  # under a caller's bound, if nothing is pooled yet
    pooled: Pooled | None = None
    bound: Array | None = None  # the automatic one
    known: Planes | None = None  # the precision that pooling has added
    weights: Planes | None = None  # of the priors; kept only for gradients


def steps_to_refine(bound: Array | str | None) -> int:
    return (_AUTOMATIC if isinstance(bound, str | None) else _IMPOSED).steps


def descend(
    signals: Signals,
    own: Own,
    bound: Array | str | None,
    noise: Noise,
    plane: Axes,
    settings: Settings,
) -> tuple[Refined, Array]:
    """Projected descent under `bound`: an array, "auto" or None.

    Also returns sums that exceed 0 if the last step was still large beside the noise.
    """
    fitting = settings.fitting
    fitted = signals._replace(energy=own.energy)
    if not has_even_spacing(fitting.model):  # the fit then differs a little after unwrapping
        own = Own(*fitting.polish(fitted, own.fieldmap, own.r2star, 1)[:3], own.energy)
    if not isinstance(bound, str | None):
        start = _State(_extended(own.fieldmap, signals.energy, noise), own.r2star)
        del own
        end = _under_imposed(fitted, signals.energy, start, bound, fitting)
        refined = Refined(end.fieldmap, end.r2star, end.inverse_curvature)
        return refined, _unsettled(end, fitted, noise)
    pooled = pool_weak_voxels(signals, own, noise, plane, fitting, is_applied=bound is not None)
    if bound is None:
        end = _steps(fitted, _State(own.fieldmap, own.r2star), fitting.goal, None, _AUTOMATIC, None)
        return Refined(end.fieldmap, end.r2star, pooled=pooled), _unsettled(end, fitted, noise)

    wrapping = fitting.search.wrapping
    with_weights = int(settings.differentiable)
    held = weak_signal.hold(signals, own, pooled, noise, fitting.goal, wrapping, with_weights)
    del own
    axes = axes_of(signals.energy)
    bound = weak_signal.automatic_bound(held.guide, signals.energy, noise, axes)
    problem = Problem(held.fieldmap, held.inverse_curvature, [Term("gradient", bound)], axes)
    field = project(problem, None, _AUTOMATIC.dual_iterations).x
    end = _State(field, held.r2star, held.guide, held.inverse_curvature)
    refined = Refined(
        fieldmap=field,
        r2star=held.r2star,
        pooled=pooled,
        bound=bound,
        known=held.known,
        weights=held.weights,
    )
    return refined, _unsettled(end, fitted, noise)


@replayed
def _steps(
    signals: Signals,
    at: _State,
    goal: Objective,
    bound: Array | None,
    schedule: Schedule,
    passive: Array | None,
) -> _State:
    for _ in range(schedule.steps):
        step = steps.step(signals, *at[:2], goal, passive=passive)
        field, r2star, inverse_curvature = step[:3]
        del step
        at, duals = _State(field, r2star, at.fieldmap, inverse_curvature), at.duals
        if bound is not None:
            problem = Problem(field, inverse_curvature, [Term("gradient", bound)], axes_of(field))
            field, duals, _gap = project(problem, duals, schedule.dual_iterations)
            at = at._replace(fieldmap=field, duals=duals)
    return at


def _under_imposed(
    fitted: Signals, energy: Array, at: _State, bound: Array, fitting: Fitting
) -> _State:
    """Air, which has `energy` but is not fitted, only follows."""
    goal = for_tight_bounds(fitting.goal)
    at = _steps(fitted, at, goal, bound, _IMPOSED, energy)
    terms, axes = [Term("gradient", bound)], axes_of(energy)
    excess = projection.violation(at.fieldmap, fitted.energy, terms, axes)
    weighted, whole = totals(statistics.weighted_sums(excess, fitted.energy))
    if not (is_tight := weighted > _TIGHT * whole).any():
        return at
    further = _steps(fitted, at, goal, bound, _IF_TIGHT, energy)
    return _State._make([*statistics.either(per_item(1.0 * is_tight), further[:4], at[:4]), None])


def _unsettled(end: _State, fitted: Signals, noise: Noise) -> Array:
    return weak_signal.unsettled(
        end.before, end.fieldmap, end.inverse_curvature, fitted.energy, noise
    )


@replayed
def _extended(fieldmap: Array, energy: Array, noise: Noise) -> Array:
    state = extension.sources(fieldmap, energy, noise)
    ways = [Direction(axis, reverse) for axis in axes_of(energy) for reverse in (False, True)]
    for way in ways:
        state = extension.extend(way, state, energy, state)
    nearness, fieldmap = state
    for way in ways:
        fieldmap = extension.blend(way, (nearness, fieldmap), energy, fieldmap, nearness)
    return fieldmap

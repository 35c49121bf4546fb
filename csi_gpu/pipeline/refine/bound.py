"""Descend under the caller's bound on the field's gradient, and make it hold everywhere."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.compiler.language import Direction
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import axes_of, is_map
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import extension, weak_signal
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit import projection, steps
from csi_gpu.kernels.fit.projection import Duals, Problem, Term
from csi_gpu.pipeline.measures.composition import map_with_free_spectrum
from csi_gpu.pipeline.refine.descent import refit_if_uneven
from csi_gpu.pipeline.refine.states import Descended, split_start, take_start
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.pipeline.setup.slabs import Piece
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import enforce, project
from csi_gpu.tuning import refine as tuned


class _Task(NamedTuple):
    """One slab's problem. Air has an energy in `signals` but is not fitted, and only follows."""

    signals: Signals
    bound: Array
    noise: Noise
    settings: Settings


class _State(NamedTuple):
    own: Own
    before: Array  # the field before the last step
    duals: Duals | None = None


def has_callers_bound(group: Group) -> bool:
    """A single voxel has no gradient to bound."""
    return is_map(group.given.bound) and bool(group.around.couplings)


def descend_under_bound(group: Group, start: Handover[Own], noise: Noise) -> Handover[Descended]:
    starts = split_start(start, group.slabs)

    def in_slab(piece: Piece) -> tuple[Descended, Array]:
        bound = piece.slab.of(group.given.bound)
        task = _Task(piece.signals, bound, piece.slab.of(noise), group.settings)
        own = Handover([take_start(starts, piece, group.slabs)])
        return _descend_in_slab(task, own), piece.signals.energy

    descended, energy = group.slabs.gather(in_slab, shows_progress=False)
    own = descended.own
    bound: Array = group.given.bound
    aim = extension.tighten_in_air(bound, own.energy)
    # The bound has to hold between the slabs too.
    fieldmap = enforce(own.fieldmap, energy, [Term("gradient", bound)], [Term("gradient", aim)])
    return Handover([descended._replace(own=own._replace(fieldmap=fieldmap))])


def _descend_in_slab(task: _Task, start: Handover[Own]) -> Descended:
    state, sums = _take_first_steps(task, start)
    excess, energy = fetch(sums)
    is_tight = excess > tuned.TIGHT_BOUND_EXCESS_HZ * energy
    if is_tight.any():
        state = _take_further_steps(task, state, per_item(is_tight))
    return _conclude(task, state._replace(duals=None))


@replayed
def _take_first_steps(task: _Task, start: Handover[Own]) -> tuple[_State, Array]:
    """Also return the sums of the energy times the bound's excess, and of the energy."""
    own = refit_if_uneven(task.signals, start.pop(), task.settings.fitting)
    fieldmap = _extend_through_noise(own.fieldmap, task.signals.energy, task.noise)
    unused: Array = None  # the first step replaces both, so no memory is kept for them
    state = _State(own._replace(fieldmap=fieldmap, inverse_curvature=unused), before=unused)
    del own, fieldmap
    for _ in range(tuned.BOUND_STEPS):
        state = _take_step(task, state, tuned.BOUND_DUAL_ITERATIONS)
    own = state.own
    terms = [Term("gradient", task.bound)]
    excess = projection.violation(own.fieldmap, own.energy, terms, axes_of(own.energy))
    return state, finish_sums(statistics.sum_weighted(excess, own.energy))


@replayed
def _take_further_steps(task: _Task, state: _State, is_tight: EachItem) -> _State:
    """The other items keep the state that they have."""
    further = state
    for _ in range(tuned.TIGHT_BOUND_STEPS):
        further = _take_step(task, further, tuned.TIGHT_BOUND_DUAL_ITERATIONS)
    chosen = statistics.either(is_tight, (further.own, further.before), (state.own, state.before))
    return _State(*chosen)


def _take_step(task: _Task, state: _State, dual_iterations: int) -> _State:
    own = state.own
    goal = for_tight_bounds(task.settings.fitting.goal)
    fitted = task.signals._replace(energy=own.energy)
    step = steps.step(fitted, own.fieldmap, own.r2star, goal, passive=task.signals.energy)
    stepped = own._replace(r2star=step.r2star, inverse_curvature=step.inverse_curvature)
    terms = [Term("gradient", task.bound)]
    problem = Problem(step.fieldmap, step.inverse_curvature, terms, axes_of(own.energy))
    del step
    projected = project(problem, state.duals, dual_iterations)
    return _State(
        stepped._replace(fieldmap=projected.x), before=own.fieldmap, duals=projected.duals
    )


@replayed
def _conclude(task: _Task, state: _State) -> Descended:
    own = state.own
    unsettled = weak_signal.count_unsettled(
        state.before, own.fieldmap, own.inverse_curvature, own.energy, task.noise
    )
    if task.settings.composition_unknowns:  # the bound is then enforced on the field of that fit
        free = map_with_free_spectrum(task.signals, own, task.noise.variance, task.settings)
        own = own._replace(fieldmap=free.fieldmap, r2star=free.r2star)
    return Descended(own=own, unsettled=finish_sums(unsettled)[0, ...])


def _extend_through_noise(fieldmap: Array, energy: Array, noise: Noise) -> Array:
    ways = [Direction(axis, reverse) for axis in axes_of(energy) for reverse in (False, True)]
    nearest = extension.sources(fieldmap, energy, noise)
    for way in ways:
        nearest = extension.extend(way, nearest, energy, nearest)
    nearness, fieldmap = nearest
    for way in ways:
        fieldmap = extension.blend(way, (nearness, fieldmap), energy, fieldmap, nearness)
    return fieldmap

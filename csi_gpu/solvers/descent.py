"""The paper's projected gradient descent on the oblique residual."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import read, to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import as_constants
from csi_gpu.data.reductions import find_largest
from csi_gpu.data.sampling import axes_of
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.arithmetic import Vector
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import noise_ball, projection, steps
from csi_gpu.kernels.fit.projection import Duals, Problem, Term
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.model.signal_model import SignalModel, complement_projector, time_order
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import enforce, project
from csi_gpu.tuning import solvers as tuned


class NoiseBall(NamedTuple):
    radius: Array
    projector2: Sequence[Sequence[float]]
    regularization: float | None


@dataclass(frozen=True)
class Descent:
    """A problem and how to step through it. Without a `length`, steps follow the curvature."""

    goal: Objective
    length: Array | None = None
    field_terms: Sequence[Term] = ()
    r2star_terms: Sequence[Term] = ()
    ball: NoiseBall | None = None


@dataclass
class DescentState:
    fieldmap: Array
    r2star: Array
    signal: Vector
    field_duals: Duals | None = None
    r2star_duals: Duals | None = None
    objective: list[Array] = field(default_factory=list)  # before each step, on the device
    converged: bool = False


def descend(
    signals: Signals,
    state: DescentState,
    descent: Descent,
    max_iterations: int,
    tolerance: float,
    callback: Callable[[DescentState], bool] | None = None,
) -> DescentState:
    """Step until nothing moves by more than `tolerance` Hz, or `callback` returns true."""
    xp = array_namespace(signals.energy)
    for iteration in range(1, max_iterations + 1):
        before = (state.fieldmap, state.r2star)
        _step(signals, state, descent)
        if callback is not None and callback(state):
            break
        if iteration % tuned.STEPS_BETWEEN_CHECKS == 0 or iteration == max_iterations:
            moved = steps.movement(before, (state.fieldmap, state.r2star), signals.energy)
            furthest, value = read(xp.max(moved), state.objective[-1])
            if not np.isfinite([furthest, value]).all():
                raise ValueError("The descent diverged; pass a smaller step, or none.")
            state.converged = furthest <= tolerance
            if state.converged:
                break
    if descent.field_terms and axes_of(signals.energy):
        state.fieldmap = enforce(state.fieldmap, signals.energy, descent.field_terms)
    return state


def history(state: DescentState) -> np.ndarray:
    if not state.objective:
        return np.zeros(0)
    xp = array_namespace(state.fieldmap)
    return to_host(xp.stack([xp.asarray(value) for value in state.objective])).astype(float)


def largest_violation(fieldmap: Array, energy: Array, terms: Sequence[Term]) -> Array:
    """Find it in each item."""
    if not terms or not axes_of(fieldmap):
        return find_largest(statistics.fill(fieldmap, 0.0))
    return find_largest(projection.violation(fieldmap, energy, terms, axes_of(fieldmap)))


@functools.lru_cache(maxsize=16)
def squared_projector(model: SignalModel) -> Sequence[Sequence[float]]:
    projector = complement_projector(model.matrix[time_order(model)])
    return as_constants((np.abs(projector) ** 2).tolist())


def _step(signals: Signals, state: DescentState, descent: Descent) -> None:
    xp = array_namespace(signals.energy)
    axes = axes_of(signals.energy)
    duals = tuned.DUAL_ITERATIONS if descent.length is None else tuned.DUAL_ITERATIONS_IF_FIXED
    goal = for_tight_bounds(descent.goal) if descent.field_terms else descent.goal
    if descent.r2star_terms and axes:  # the projection then keeps R2* non-negative
        goal = goal._replace(least_r2star=-goal.largest_r2star)
    estimate = signals._replace(echoes=state.signal)
    step = steps.step(estimate, state.fieldmap, state.r2star, goal, length=descent.length)
    state.fieldmap = step.fieldmap
    state.r2star = step.r2star
    value = xp.sum(step.value)
    if descent.field_terms and axes:
        problem = Problem(step.fieldmap, step.inverse_curvature, descent.field_terms, axes)
        state.fieldmap, state.field_duals, _ = project(problem, state.field_duals, duals)
    if descent.r2star_terms and axes:
        smoothing = Problem(step.r2star, step.inverse_curvature, descent.r2star_terms, axes, True)
        state.r2star, state.r2star_duals, _ = project(
            smoothing, state.r2star_duals, tuned.DUAL_ITERATIONS
        )
    if (ball := descent.ball) is not None:
        state.signal, penalty = noise_ball.signal_step(
            signal=state.signal,
            measured=signals.echoes,
            radius=ball.radius,
            fieldmap=state.fieldmap,
            r2star=state.r2star,
            basis=descent.goal.basis,
            projector2=ball.projector2,
            regularization=ball.regularization,
        )
        value = value + xp.sum(penalty)
    state.objective.append(value)

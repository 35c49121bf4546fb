"""Descent steps on the field and R2* of every voxel."""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, fold, only_where
from csi_gpu.kernels.core.arithmetic import TINY, Complex, Vector, clamp, real_inner
from csi_gpu.kernels.core.basis import TWO_PI, Basis
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fit import common_phase, oblique, orthogonal
from csi_gpu.kernels.fit.oblique import Expansion
from csi_gpu.tuning import refine as tuned


class Objective(NamedTuple):
    basis: Basis
    residual: str  # "oblique", "orthogonal", "common_phase" or "magnitudes"
    unknowns: str  # "both", "fieldmap" or "r2star"
    damping: float  # curvature added per unit of objective, which shortens steps on a poor fit
    least_curvature: float
    largest_r2star: float
    least_r2star: float = 0.0


class Prior(NamedTuple):
    """Quadratic penalties on the distance from these values, weighted per Hz² like curvatures."""

    fieldmap: Plane
    field_weight: Plane
    r2star: Plane
    r2star_weight: Plane


class Step(NamedTuple):
    fieldmap: Plane
    r2star: Plane
    inverse_curvature: Plane  # the step length, which is also the metric that a projection must use
    value: Plane  # the objective before the step


def expand(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, goal: Objective
) -> Expansion:
    basis = goal.basis
    if goal.residual == "oblique":
        return oblique.expansion(xp, echoes, fieldmap, r2star, basis)
    if goal.residual == "orthogonal":
        return orthogonal.expansion(orthogonal.fit(xp, echoes, fieldmap, r2star, basis), basis)
    return common_phase.expansion(common_phase.fit(xp, echoes, fieldmap, r2star, basis)[0], basis)


def take_step(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, goal: Objective
) -> Step:
    return step_from(xp, expand(xp, echoes, fieldmap, r2star, goal), fieldmap, r2star, goal)


def step_from(
    xp: Namespace,
    here: Expansion,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    length: Plane | None = None,
    prior: Prior | None = None,
) -> Step:
    """Step to ξ − length·gradient.

    Without a length, each voxel takes its damped Gauss–Newton step.
    """
    if length is None:
        length = 1 / xp.maximum(here.curvature + goal.damping * here.value, goal.least_curvature)
    inverse_curvature = length
    if goal.unknowns != "r2star":
        fieldmap = fieldmap - length * here.gradient.re
        if prior is not None:
            inverse_curvature = length / (1 + prior.field_weight * length)
            share = inverse_curvature * prior.field_weight
            fieldmap = fieldmap + share * (prior.fieldmap - fieldmap)
    if goal.unknowns != "fieldmap":
        r2star = r2star - TWO_PI * length * here.gradient.im
        if prior is not None:
            pull = prior.r2star_weight * length
            r2star = (r2star + pull * prior.r2star) / (1 + pull)
        r2star = clamp(xp, r2star, goal.least_r2star, goal.largest_r2star)
    return Step(fieldmap, r2star, inverse_curvature, here.value)


def predict_cost(here: Expansion, fieldmap: Plane, r2star: Plane, after: Step) -> Plane:
    """Return the squared residual after a step from that field and R2*, by the quadratic model."""
    move = Complex(after.fieldmap - fieldmap, (after.r2star - r2star) * (1 / TWO_PI))
    return 2 * (here.value + real_inner([here.gradient], [move])) + here.curvature * move.abs2()


@kernel
def step(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    length: Plane | None = None,
    prior: Prior | None = None,
    passive: Plane | None = None,
) -> Step:
    """Take one step.

    A voxel without signal stays, and yields to a projection only if `passive` > 0.
    """
    here = expand(xp, signals.echoes, fieldmap, r2star, goal)
    result = step_from(xp, here, fieldmap, r2star, goal=goal, length=length, prior=prior)
    least = goal.least_curvature
    yielding = 0.0 if passive is None else indicator(xp, passive > 0, passive) / least
    return only_where(xp, signals.energy > 0, result, (fieldmap, r2star, yielding, 0.0))


@kernel
def polish(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    repeats: Table,
    floor: float,
) -> Step:
    """Take one unbounded step for each row of `repeats`, until a voxel rests.

    One whose energy is not above `floor` would only wander, and takes a single step.
    """

    def advance(carry: tuple[Step, Plane], _: object) -> tuple[Step, Plane]:
        at, unrest = carry
        after = take_step(xp, signals.echoes, at.fieldmap, at.r2star, goal)
        left = clamp(xp, after.value * left_per_value, tuned.LEAST_STEP_REMAINDER, 1.0)
        scatter = tuned.AT_REST_VARIANCE_SHARE * after.value * after.inverse_curvature
        at_rest = tuned.AT_REST_HZ**2 + scatter / left
        beyond = _squared_distance(at[:2], after[:2]) - at_rest
        taken = (after, xp.where(signals.energy > floor, beyond, 0.0))
        return only_where(xp, unrest > 0, taken, carry)

    zero = xp.zeros_like(fieldmap)
    left_per_value = tuned.STEP_REMAINDER_FACTOR / (signals.energy + TINY)
    start = Step(fieldmap, r2star, zero, zero)
    end, _ = fold(xp, advance, (start, zero + 1), repeats)
    return only_where(xp, signals.energy > 0, end, start)


@kernel
def movement(xp: Namespace, before: Planes, after: Planes, energy: Plane) -> Plane:
    """Say how far (fieldmap, R2*) moved, in Hz, discounted where the signal is weak."""
    return xp.sqrt(_squared_distance(before, after) * xp.minimum(energy, 1.0))


def _squared_distance(before: Planes, after: Planes) -> Plane:
    field = after[0] - before[0]
    decay = (after[1] - before[1]) * (1 / TWO_PI)
    return field * field + decay * decay

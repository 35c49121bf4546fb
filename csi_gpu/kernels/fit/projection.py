"""A primal–dual iteration for  min ½ Σ (x − target)²/inverse_curvature + Σ terms(Kx).

A term bounds ‖Kx‖ in every voxel, or adds it as a penalty. With dual variables p the minimiser
is x = target − inverse_curvature·Kᵀp. A curvature of 1 and one gradient bound give the Euclidean
projection onto gradient-norm balls. A voxel whose inverse curvature is zero takes no part.

The method is Chambolle and Pock's, over-relaxed as by Condat. Its `pace` is the primal step, and
the dual step goes as its inverse. A slow pace gives the momentum that long chains of bounds need.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, shift, stack
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.core.arithmetic import TINY, total
from csi_gpu.kernels.core.differences import Axes, length
from csi_gpu.tuning import solvers as tuned

Duals = Sequence[Planes]  # one group of planes for each term
_UNBOUNDED = 1e15  # stands in for an infinite bound, which would give inf·0


class Term(NamedTuple):
    operator: str  # "gradient" or "laplacian"
    size: Any  # the bound, or the weight of the penalty: a plane or a number
    is_penalty: bool = False


class Problem(NamedTuple):
    target: Plane
    inverse_curvature: Any  # a plane, or None for 1 everywhere, which saves reading one
    terms: Sequence[Term]
    axes: Axes
    non_negative: bool = False


class PrimalDual(NamedTuple):
    """None stands for zero duals, and for the `x` that the duals imply."""

    x: Any = None
    duals: Duals | None = None


@kernel
def advance(xp: Namespace, problem: Problem, at: PrimalDual, pace: float) -> PrimalDual:
    problem = _in_full(xp, problem)
    x, nearer = _primal_step(xp, problem, at, pace)
    steps = [_dual_step(xp, problem, term) * (1 / pace) for term in problem.terms]
    duals = _duals_of(problem, at)
    raised = _ascend(xp, problem, duals, 2 * nearer - x, steps)
    relaxed = [list(map(_relax, *pair)) for pair in zip(duals, raised, strict=True)]
    return PrimalDual(_relax(x, nearer), relaxed)


@kernel
def primal(xp: Namespace, problem: Problem, at: PrimalDual, pace: float) -> Plane:
    """Return the next `x` alone, and not over-relaxed."""
    return _primal_step(xp, _in_full(xp, problem), at, pace)[1]


@kernel
def errors(
    xp: Namespace, problem: Problem, at: PrimalDual, before: Plane, eps: float, jitter: float
) -> Plane:
    """Return two residuals that make `x` exact, and how far it is from `before`.

    `x` is the exact solution if each voxel's ball is moved by the first and its target by the
    second. That holds for unit curvature. Neither counts rounding: `eps` is the relative one, and
    `jitter` what the last step made of it in the duals.
    """
    problem = _in_full(xp, problem)
    duals = _duals_of(problem, at)
    exact = _ascend(xp, problem, duals, at.x, [1] * len(duals))
    gaps = [p - q for pair in zip(duals, exact, strict=True) for p, q in zip(*pair, strict=True)]
    force = length(xp, [p for dual in duals for p in dual])
    residuals = (
        length(xp, gaps) - eps * (xp.abs(at.x) + force),
        xp.abs(at.x - _implied(xp, problem, exact))
        - tuned.DUAL_ROUNDING_GAIN * (jitter + eps * force),
    )
    return stack(xp, [*(xp.maximum(r, 0.0) for r in residuals), xp.abs(at.x - before)])


@kernel
def within(xp: Namespace, duals: Planes, problem: Problem) -> Planes:
    """Return the duals of a gradient, without those of differences that do not exist."""
    links = differences.links(xp, _in_full(xp, problem).inverse_curvature, problem.axes)
    return [xp.where(link, p, 0.0) for link, p in zip(links, duals, strict=True)]


@kernel
def violation(xp: Namespace, x: Plane, present: Plane, terms: Sequence[Term], axes: Axes) -> Plane:
    """Say by how much `x` exceeds the bounds in each voxel; zero where it obeys them."""
    problem = Problem(x, present, terms, axes)
    excess = (length(xp, _apply(xp, t, x, problem)) - t.size for t in terms if not t.is_penalty)
    return functools.reduce(xp.maximum, excess, xp.zeros_like(x))


def _in_full(xp: Namespace, problem: Problem) -> Problem:
    """Put planes in place of what is uniform."""
    ones = xp.ones_like(problem.target)
    return problem._replace(
        inverse_curvature=ones if problem.inverse_curvature is None else problem.inverse_curvature,
        terms=[term._replace(size=ones * term.size) for term in problem.terms],
    )


def _apply(xp: Namespace, term: Term, x: Plane, problem: Problem) -> Planes:
    if term.operator == "gradient":
        return differences.gradient(xp, x, problem.inverse_curvature, problem.axes)
    return [differences.laplacian(xp, x, problem.inverse_curvature, problem.axes)]


def _duals_of(problem: Problem, at: PrimalDual) -> Any:
    counts = (len(problem.axes) if t.operator == "gradient" else 1 for t in problem.terms)
    return at.duals or [[0] * count for count in counts]


def _primal_step(
    xp: Namespace, problem: Problem, at: PrimalDual, pace: float
) -> tuple[Plane, Plane]:
    """Return `x` before and after."""
    free = problem.target if at.duals is None else _unclip(xp, problem, at.duals)
    x = _clip(xp, problem, free) if at.x is None else at.x
    return x, _clip(xp, problem, x + (free - x) * (pace / (1 + pace)))


def _dual_step(xp: Namespace, problem: Problem, term: Term) -> Plane:
    """Return a safe step at unit pace, by diagonal dominance: 1/(4·ndim) for a uniform gradient."""
    inverse_curvature = problem.inverse_curvature
    axes = problem.axes
    column_sum = total((2 if t.operator == "gradient" else 4) * len(axes) for t in problem.terms)
    if term.operator == "gradient":
        ahead = (shift(xp, inverse_curvature, axis, 1) for axis in axes)
        row_sum = inverse_curvature + functools.reduce(xp.maximum, ahead)
    else:
        around = total(differences.neighbours(xp, inverse_curvature, axes))
        row_sum = 2 * len(axes) * inverse_curvature + around
    return xp.where(inverse_curvature > 0, 1 / (column_sum * row_sum + TINY), 0.0)


def _ascend(xp: Namespace, problem: Problem, duals: Duals, x: Plane, steps: Any) -> Duals:
    result = []
    for term, step, dual in zip(problem.terms, steps, duals, strict=True):
        moved = [p + step * k for p, k in zip(dual, _apply(xp, term, x, problem), strict=True)]
        size = xp.minimum(term.size, _UNBOUNDED)
        inverse_length = 1 / (length(xp, moved) + TINY)
        if term.is_penalty:  # project onto the ball of the weight
            factor = xp.minimum(size * inverse_length, 1.0)
        else:  # shrink the group by the bound
            factor = xp.maximum(1 - step * size * inverse_length, 0.0)
        result.append([p * factor for p in moved])
    return result


def _relax(old: Plane, new: Plane) -> Plane:
    return old + tuned.OVER_RELAXATION * (new - old)


def _implied(xp: Namespace, problem: Problem, duals: Duals) -> Plane:
    return _clip(xp, problem, _unclip(xp, problem, duals))


def _unclip(xp: Namespace, problem: Problem, duals: Duals) -> Plane:
    force = total(
        differences.gradient_adjoint(xp, dual, problem.axes)
        if term.operator == "gradient"
        else differences.laplacian_adjoint(xp, dual[0], problem.axes)
        for term, dual in zip(problem.terms, duals, strict=True)
    )
    return problem.target - problem.inverse_curvature * force


def _clip(xp: Namespace, problem: Problem, x: Plane) -> Plane:
    return xp.maximum(x, 0.0) if problem.non_negative else x

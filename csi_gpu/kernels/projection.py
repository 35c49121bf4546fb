"""Accelerated dual ascent for  min ½ Σ (x − target)²/compliance + Σ terms(Kx).

A term bounds ‖Kx‖ in every voxel, or adds it as a penalty. With dual variables p the minimiser
is x = target − compliance·Kᵀp. Unit compliance and one gradient bound give the Euclidean
projection onto gradient-norm balls. A voxel of zero compliance takes no part.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, Planes, kernel, shift
from csi_gpu.kernels import differences
from csi_gpu.kernels.arithmetic import TINY, total
from csi_gpu.kernels.differences import Axes, length

Duals = Sequence[Planes]  # one group of planes for each term
_UNBOUNDED = 1e15  # stands in for an infinite bound, which would give inf·0


class Term(NamedTuple):
    operator: str  # "gradient" or "laplacian"
    size: Plane  # the bound, or the weight of the penalty
    is_penalty: bool = False


class Problem(NamedTuple):
    target: Plane
    compliance: Plane
    terms: Sequence[Term]
    axes: Axes
    non_negative: bool = False


@kernel
def step_lengths(
    xp: Namespace, compliance: Plane, operators: Sequence[str], axes: Axes
) -> list[Plane]:
    """A safe dual step for each voxel and term, by diagonal dominance: 1/(4·ndim) if uniform."""
    column_sum = total((2 if name == "gradient" else 4) * len(axes) for name in operators)

    def row_sum(name: str) -> Plane:
        if name == "gradient":
            ahead = (shift(xp, compliance, axis, 1) for axis in axes)
            return compliance + functools.reduce(xp.maximum, ahead)
        return 2 * len(axes) * compliance + total(differences.neighbours(xp, compliance, axes))

    return [
        xp.where(compliance > 0, 1 / (column_sum * row_sum(name) + TINY), 0.0) for name in operators
    ]


@kernel
def ascend(
    xp: Namespace, problem: Problem, steps: Planes, duals: Duals, earlier: Duals, momentum: float
) -> Duals:
    ahead = [
        [p + momentum * (p - q) for p, q in zip(now, before, strict=True)]
        for now, before in zip(duals, earlier, strict=True)
    ]
    x = _primal(xp, problem, ahead)
    result = []
    for term, step, dual in zip(problem.terms, steps, ahead, strict=True):
        moved = [p + step * k for p, k in zip(dual, _apply(xp, term, x, problem), strict=True)]
        inverse_length = 1 / (length(xp, moved) + TINY)
        size = xp.minimum(term.size, _UNBOUNDED)
        if term.is_penalty:  # project onto the ball of the weight
            factor = xp.minimum(size * inverse_length, 1.0)
        else:  # shrink the group by the bound
            factor = xp.maximum(1 - step * size * inverse_length, 0.0)
        result.append([p * factor for p in moved])
    return result


@kernel
def primal(xp: Namespace, problem: Problem, duals: Duals) -> Plane:
    return _primal(xp, problem, duals)


@kernel
def violation(xp: Namespace, x: Plane, present: Plane, terms: Sequence[Term], axes: Axes) -> Plane:
    """By how much `x` exceeds the bounds in each voxel; zero where it obeys them."""
    problem = Problem(x, present, terms, axes)
    excess = (length(xp, _apply(xp, t, x, problem)) - t.size for t in terms if not t.is_penalty)
    return functools.reduce(xp.maximum, excess, xp.zeros_like(x))


def _apply(xp: Namespace, term: Term, x: Plane, problem: Problem) -> Planes:
    if term.operator == "gradient":
        return differences.gradient(xp, x, problem.compliance, problem.axes)
    return [differences.laplacian(xp, x, problem.compliance, problem.axes)]


def _primal(xp: Namespace, problem: Problem, duals: Duals) -> Plane:
    force = total(
        differences.gradient_adjoint(xp, dual, problem.axes)
        if term.operator == "gradient"
        else differences.laplacian_adjoint(xp, dual[0], problem.axes)
        for term, dual in zip(problem.terms, duals, strict=True)
    )
    x = problem.target - problem.compliance * force
    return xp.maximum(x, 0.0) if problem.non_negative else x

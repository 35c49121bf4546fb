"""Drive the dual ascent of the projection, for a set number of iterations or to convergence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import projection, statistics
from csi_gpu.kernels.projection import Duals, Problem, Term
from csi_gpu.solvers.sampling import axes_of, largest

_FIRST_BLOCK = 16
_ENFORCED = 0.01  # Hz by which a caller's bound may be exceeded
_MOST_ENFORCING = 8192


class Projection(NamedTuple):
    x: Array
    duals: Duals  # warm-start the next projection with these
    gap: float = float("nan")  # the larger of the violation and the last movement, if measured


def project(problem: Problem, duals: Duals | None, iterations: int) -> Projection:
    """A set number of iterations, which never waits for the device."""
    duals = _zeros(problem) if duals is None else duals
    steps = projection.step_lengths(
        problem.compliance, [t.operator for t in problem.terms], problem.axes
    )
    earlier = duals
    for k in range(iterations):
        earlier, duals = duals, projection.ascend(problem, steps, duals, earlier, k / (k + 3))
    return Projection(projection.primal(problem, duals), duals)


def project_fully(
    problem: Problem, tolerance: float, most: int, until_rest: bool = True
) -> Projection:
    """Restart with twice the iterations until the bounds hold and `x` rests, to `tolerance`.

    Each item keeps the `x` that it has when it gets there.
    """
    xp, gaps = array_namespace(problem.target), np.full(problem.target.shape[0], np.inf)
    result, block, spent = project(problem, None, 0), _FIRST_BLOCK, 0
    while gaps.max() > tolerance and spent < most:
        before, block, is_open = result.x, min(block, most - spent), gaps > tolerance
        result, spent = project(problem, result.duals, block), spent + block
        excess = projection.violation(result.x, problem.compliance, problem.terms, problem.axes)
        violation, movement = to_host(
            xp.stack([largest(excess), largest(xp.abs(result.x - before))])
        )
        gaps[is_open] = np.maximum(violation, movement * until_rest)[is_open]
        if not is_open.all():
            (x,) = statistics.either(per_item(1.0 * is_open), [result.x], [before])
            result = result._replace(x=x)
        block *= 2
    return result._replace(gap=float(gaps.max()))


def enforce(x: Array, energy: Array, bounds: Sequence[Term]) -> Array:
    """A nearby point that obeys the bounds, for an `x` that inexact projections left close."""
    xp = array_namespace(x)
    problem = Problem(x, xp.astype(energy > 0, x.dtype), bounds, axes_of(x))
    return project_fully(problem, _ENFORCED, _MOST_ENFORCING, until_rest=False).x


def _zeros(problem: Problem) -> Duals:
    zero = array_namespace(problem.target).zeros_like(problem.target)
    return [[zero] * (len(problem.axes) if t.operator == "gradient" else 1) for t in problem.terms]

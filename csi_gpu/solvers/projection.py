"""Drive the projection, for a set number of iterations or to convergence.

Each voxel has its own step. Inside a descent the projection uses the steps' own metric, and its
dual variables carry over from step to step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import read, to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import find_largest
from csi_gpu.data.sampling import axes_of
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fit import projection
from csi_gpu.kernels.fit.projection import Duals, PrimalDual, Problem, Term
from csi_gpu.tuning import solvers as tuned


class Projection(NamedTuple):
    x: Array
    duals: Duals | None  # warm-start the next projection with these
    gap: float = float("nan")  # the largest of the errors, if measured


def project(problem: Problem, duals: Duals | None, iterations: int) -> Projection:
    """Take a set number of iterations, without waiting for the device."""
    at = PrimalDual(None, duals)
    del duals
    for age in range(iterations):
        at = projection.advance(problem, at, _pace(age))
    return Projection(projection.primal(problem, at, 1.0), at.duals)


def project_fully(
    problem: Problem, tolerance: float, most: int, duals: Duals | None = None
) -> Projection:
    """Iterate until `x` is exact for balls and a target within `tolerance` of the given ones.

    Along a chain of active bounds the balls' errors add up, so their sum along every line must be
    small too. And `x` must have come to rest: the last block of iterations may move no voxel by
    more than the tolerance, and less in a long run.
    """
    xp = array_namespace(problem.target)
    at = PrimalDual(None, duals)
    gap = np.inf
    before = projection.primal(problem, at, 1.0)
    age = 0
    eps = float(xp.finfo(before.dtype).eps)
    (size,) = read(xp.max(xp.abs(before)))
    while gap > tolerance and age < most:
        for _ in range(min(_block_after(age), most - age)):
            at = projection.advance(problem, at, _pace(age))
            age = age + 1
        errors = projection.errors(problem, at, before, eps, eps * size / (2 * _pace(age)))
        balls, target, moved = to_host(xp.max(xp.reshape(errors, (3, -1)), axis=1)).tolist()
        moved *= min(max(age / tuned.QUICK_RUN_ITERATIONS, 1), tuned.MOST_REMAINDER_RATIO)
        before = at.x
        gap = max(balls, target, moved)
        if gap <= tolerance:
            gap = max(gap, _chain(errors[0, ...], problem.axes))
        del errors
    return Projection(before, at.duals, gap)


def enforce(x: Array, energy: Array, bounds: Sequence[Term], aims: Sequence[Term] = ()) -> Array:
    """Find a nearby point that obeys the bounds, for an `x` that inexact projections left close.

    Each item keeps the first such point that it reaches, on its way to any tighter `aims`.
    """
    present = statistics.as_numbers(energy, statistics.is_positive(energy))
    problem = Problem(x, present, aims or bounds, axes_of(x))
    excess = _measure_excess(x, problem, bounds)
    at = PrimalDual()
    age = 0
    while age < tuned.MOST_ENFORCING_ITERATIONS:
        is_open = fetch(excess) > tuned.ENFORCED_HZ
        if not is_open.any():
            break
        handed = Handover([at.duals])
        at = at._replace(duals=None)
        at = _advance_block(problem, at.x, handed, age)
        x = at.x if is_open.all() else statistics.either(per_item(is_open), at.x, x)
        excess = _measure_excess(x, problem, bounds)
        age += _block_after(age)
    return x


@replayed
def _advance_block(
    problem: Problem, x: Array | None, duals: Handover[Duals | None], first_age: int
) -> PrimalDual:
    at = PrimalDual(x, duals.pop())
    for age in range(first_age, first_age + _block_after(first_age)):
        at = projection.advance(problem, at, _pace(age))
    return at


@replayed
def _measure_excess(x: Array, problem: Problem, bounds: Sequence[Term]) -> Array:
    return find_largest(projection.violation(x, problem.inverse_curvature, bounds, problem.axes))


def _chain(errors: Array, axes: Axes) -> float:
    """Find how far the ends of a line would move, if its differences all erred the same way."""
    xp = array_namespace(errors)
    return 0.5 * max(read(*(xp.max(xp.sum(errors, axis=axis)) for axis in axes)))


def _pace(age: int) -> float:
    return tuned.PACE_MEMORY / (age + 2 * tuned.PACE_MEMORY)


def _block_after(age: int) -> int:
    """Count the iterations until the next wait. The waits grow as the iterations' logarithm."""
    return max(tuned.FEWEST_ITERATIONS_BETWEEN_CHECKS, age // 4)

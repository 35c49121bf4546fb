"""Drive the projection, for a set number of iterations or to convergence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import read, to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.sampling import axes_of, fetched, largest
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fit import projection
from csi_gpu.kernels.fit.projection import Duals, PrimalDual, Problem, Term

_MEMORY = 4.0  # the pace falls as this over the iterations; 3 to 5 need about as many
_SHORTEST_BLOCK = 8
# Against exact answers, a run this quick has less left to go than its last block moved.
_QUICK, _MOST_CAUTION = 128, 4
_ENFORCED = 0.01  # Hz by which a caller's bound may be exceeded
_MOST_ENFORCING = 8192


class Projection(NamedTuple):
    x: Array
    duals: Duals | None  # warm-start the next projection with these
    gap: float = float("nan")  # the largest of the errors, if measured


def project(problem: Problem, duals: Duals | None, iterations: int) -> Projection:
    """A set number of iterations, which never waits for the device."""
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
    xp, at, gap = array_namespace(problem.target), PrimalDual(None, duals), np.inf
    before, age = projection.primal(problem, at, 1.0), 0
    eps, (size,) = float(xp.finfo(before.dtype).eps), read(xp.max(xp.abs(before)))
    while gap > tolerance and age < most:
        for _ in range(min(_block_after(age), most - age)):
            at, age = projection.advance(problem, at, _pace(age)), age + 1
        errors = projection.errors(problem, at, before, eps, eps * size / (2 * _pace(age)))
        balls, target, moved = to_host(xp.max(xp.reshape(errors, (3, -1)), axis=1)).tolist()
        moved *= min(max(age / _QUICK, 1), _MOST_CAUTION)
        before, gap = at.x, max(balls, target, moved)
        if gap <= tolerance:
            gap = max(gap, _chained(errors[0, ...], problem.axes))
        del errors
    return Projection(before, at.duals, gap)


def enforce(x: Array, energy: Array, bounds: Sequence[Term], aims: Sequence[Term] = ()) -> Array:
    """A nearby point that obeys the bounds, for an `x` that inexact projections left close.

    Each item keeps the first such point that it reaches, on its way to any tighter `aims`.
    """
    xp, axes = array_namespace(x), axes_of(x)
    problem = Problem(x, xp.astype(energy > 0, x.dtype), aims or bounds, axes)
    at, age = PrimalDual(), 0
    while age < _MOST_ENFORCING:
        is_open = fetched(largest(projection.violation(x, energy, bounds, axes))) > _ENFORCED
        if not is_open.any():
            break
        for _ in range(_block_after(age)):
            at, age = projection.advance(problem, at, _pace(age)), age + 1
        x = at.x if is_open.all() else statistics.either(per_item(1.0 * is_open), [at.x], [x])[0]
    return x


def _chained(errors: Array, axes: Axes) -> float:
    """How far the ends of a line would move, if its differences all erred the same way."""
    xp = array_namespace(errors)
    return 0.5 * max(read(*(xp.max(xp.sum(errors, axis=axis)) for axis in axes)))


def _pace(age: int) -> float:
    return _MEMORY / (age + 2 * _MEMORY)


def _block_after(age: int) -> int:
    """Iterations until the next wait for the device. The waits grow as their logarithm."""
    return max(_SHORTEST_BLOCK, age // 4)

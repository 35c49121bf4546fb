"""Gradients through a fit, by the implicit function theorem.

At the solution the objective's gradient g(s, ξ) is zero, so dξ = −H⁻¹·(∂g/∂s)·ds. H is the exact
Hessian in the field and R2*, plus the prior_precision of whatever holds them.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.derivatives import Linearised, parts_of, stacked
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, shift, stack
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.core.arithmetic import Complex, Vector, minus, scale_each, split
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit.echo_errors import Errors, inverse_factors
from csi_gpu.kernels.fit.maps import voxel_maps
from csi_gpu.kernels.fit.steps import Objective, expand
from csi_gpu.tuning.solvers import ENFORCED_HZ

_HELD = float("inf")
_AT_BOUND = 2 * ENFORCED_HZ
_DEFINITE = 1e-4  # the least determinant of a Hessian with unit diagonal that is inverted


class Reading(NamedTuple):
    """How the caller's echoes became the signals that were fitted."""

    order: Sequence[int]
    scale: float
    sign: float
    errors: Errors | None


class Solution(NamedTuple):
    fieldmap: Plane
    r2star: Plane
    mask: Plane
    prior_precision: Planes | None  # the curvature per Hz² that is added to the field and to R2*


class Cotangents(NamedTuple):
    concentrations: Planes | None
    pdff: Plane | None
    fieldmap: Plane | None
    r2star: Plane | None


@kernel
def prior_precision(xp: Namespace, fitted: Plane, weights: Planes | None) -> Plane:
    """Return both planes of `weights` where the energy `fitted` is positive. Air is held."""
    planes = weights or [xp.zeros_like(fitted)] * 2
    return stack(xp, [xp.where(fitted > 0, x, _HELD) for x in planes])


@kernel
def held_by_bound(
    xp: Namespace, fieldmap: Plane, energy: Plane, bound: Plane, axes: Axes
) -> Planes:
    """Give the field an infinite weight at both ends of a difference that rests on its bound."""
    steepness = differences.length(xp, differences.gradient(xp, fieldmap, energy, axes))
    excess = xp.where(energy > 0, _AT_BOUND + steepness - bound, 0.0)
    tests = (x > 0 for x in (excess, *(shift(xp, excess, axis, -1) for axis in axes)))
    zero = xp.zeros_like(energy)
    return [xp.where(functools.reduce(operator.or_, tests), _HELD, zero), zero]


@kernel
def gradient(
    xp: Namespace,
    echoes: Planes,
    reading: Reading,
    solution: Solution,
    goal: Objective,
    cotangents: Cotangents,
) -> Plane:
    """Return the gradient of Σ cotangents·maps by the echoes.

    It is zero in voxels that were not fitted.
    """
    order, scale, sign, errors = reading
    s = [_apply_sign(split(xp, echoes[k]), sign) * scale for k in order]
    factors = errors and inverse_factors(xp, solution.fieldmap, errors)
    fitted = scale_each(s, factors) if factors else s
    pulled = _through_fit(xp, fitted, solution, goal, given=cotangents, unit=1 / scale)
    pulled = scale_each(pulled, (factor.conj() for factor in factors)) if factors else pulled
    found = dict(zip(order, (_apply_sign(z, sign) * scale for z in pulled), strict=True))
    masked = [tuple(xp.where(solution.mask, x, 0.0) for x in found[k]) for k in sorted(found)]
    return stacked(xp, masked)


def _through_fit(
    xp: Namespace, s: Vector, solution: Solution, goal: Objective, given: Cotangents, unit: float
) -> list[Complex]:
    point = ([part for z in s for part in z], solution.fieldmap, solution.r2star)
    maps = Linearised(xp, _maps, point, goal, unit)
    slopes = Linearised(xp, _slopes, point, goal)
    nothing: Any = [None] * len(goal.basis.columns)
    planes = [*(given.concentrations or nothing), *given[1:]]
    *direct, (field,), (decay,) = maps.pull([x if x is None else parts_of(xp, x) for x in planes])
    weights = _solve(xp, slopes, (field, TWO_PI * decay), solution, goal)
    *indirect, _, _ = slopes.pull([(weight,) for weight in weights])
    return minus(_vector([x for (x,) in direct]), _vector([x for (x,) in indirect]))


def _solve(
    xp: Namespace, slopes: Linearised, right: Planes, solution: Solution, goal: Objective
) -> Planes:
    """Return H⁻¹·right in the unknowns that are free, and zero in the others. All is in Hz."""
    one = xp.ones_like(solution.fieldmap)
    still = [None] * (2 * len(goal.basis.times))
    (a,), (b,) = slopes.push([*still, (one,), None])
    _, (c,) = slopes.push([*still, None, (TWO_PI * one,)])
    if solution.prior_precision is not None:
        a = a + solution.prior_precision[0]
        c = c + solution.prior_precision[1]
    is_inside = (solution.r2star > goal.least_r2star) & (solution.r2star < goal.largest_r2star)
    # With the inverses of the diagonal, a held unknown is simply one whose inverse is zero.
    p = xp.where(a > 0, 1 / a, 0.0) if goal.unknowns != "r2star" else xp.zeros_like(one)
    q = (
        xp.where(is_inside & (c > 0), 1 / c, 0.0)
        if goal.unknowns != "fieldmap"
        else xp.zeros_like(one)
    )
    determinant = 1 - (b * p) * (b * q)
    steps = (p * (right[0] - b * q * right[1]), q * (right[1] - b * p * right[0]))
    return [xp.where(determinant > _DEFINITE, step / determinant, 0.0) for step in steps]


def _maps(
    xp: Namespace, parts: Planes, fieldmap: Plane, r2star: Plane, goal: Objective, unit: float
) -> Any:
    signals = Signals(_vector(parts), xp.ones_like(fieldmap))
    found = voxel_maps(xp, signals, fieldmap, r2star, goal, unit=unit)
    return found.concentrations, found.pdff, found.fieldmap, found.r2star


def _slopes(xp: Namespace, parts: Planes, fieldmap: Plane, r2star: Plane, goal: Objective) -> Any:
    return expand(xp, _vector(parts), fieldmap, r2star, goal).gradient


def _vector(parts: Planes) -> list[Complex]:
    return list(map(Complex, parts[::2], parts[1::2]))


def _apply_sign(z: Complex, sign: float) -> Complex:
    return Complex(z.re, z.im * sign)

"""The maps of a result, from each voxel's final field and R2*."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where, pack, stack
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    ZERO,
    Complex,
    Vector,
    clamp,
    minus,
    norm2,
    reciprocal,
    scaled,
    total,
)
from csi_gpu.kernels.core.basis import TWO_PI, evolution
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import common_phase, oblique, orthogonal
from csi_gpu.kernels.fit.steps import Objective, expand
from csi_gpu.model.signal_model import dof_among

# PDFF is not clipped to [0, 1], which would bias it there. Only pure noise reaches these limits.
_LEAST_PDFF, _MOST_PDFF = -0.5, 1.5
_ROUNDING = 1e-12  # the share of the energy that single precision may leave unfitted


class Maps(NamedTuple):
    """The images of a result. The kernel leaves those after `mask` to its caller."""

    concentrations: Plane  # species first
    pdff: Plane | None
    fieldmap: Any  # None for a fit of magnitudes
    r2star: Plane
    residual: Plane
    pdff_std: Plane | None
    r2star_std: Plane | None
    noise_map: Plane | None
    misfit: Plane | None
    mask: Plane
    gradient_bound: Plane | None = None
    swap_confidence: Plane | None = None
    pdff_valid: Plane | None = None
    r2star_valid: Plane | None = None
    composition: Plane | None = None  # a stack of its quantities, and then their deviations
    # No result holds the rest.
    prior_precision: Plane | None = None  # for gradients; see `implicit.Solution`
    fast_decay: Plane | None = None  # for warnings, as is the next; see `validity`
    silicone: Plane | None = None


INTERNAL = ("composition", "prior_precision", "fast_decay", "silicone")


def fat_fraction(c: Vector, is_fat: Sequence[int]) -> tuple[Complex, list[Complex]]:
    """fat/total, whose real part is the PDFF, and its derivatives by each concentration."""
    inverse = reciprocal(total(c))
    ratio = total([ZERO, *(x for x, fat in zip(c, is_fat, strict=True) if fat)]) * inverse
    return ratio, [(Complex(fat, 0) - ratio) * inverse for fat in is_fat]


def limited(xp: Namespace, pdff: Plane) -> Plane:
    return clamp(xp, pdff, _LEAST_PDFF, _MOST_PDFF)


class Amounts(NamedTuple):
    concentrations: Vector  # at the first echo
    error: Vector
    pdff: Plane
    variance: Any  # of PDFF, under unit noise; None for the oblique fit


def fit_amounts(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, goal: Objective, known: Any
) -> Amounts:
    """`known` is the precision that other voxels add to the field and to R2*."""
    basis = goal.basis
    if goal.residual == "oblique":
        c = oblique.concentrations(xp, echoes, fieldmap, r2star, basis)
        model = scaled(orthogonal.synthesize(c, basis), evolution(xp, fieldmap, r2star, basis))
        return Amounts(c, minus(echoes, model), fat_fraction(c, basis.is_fat)[0].re, None)
    if goal.residual == "orthogonal":
        fitted = orthogonal.fit(xp, echoes, fieldmap, r2star, basis)
        ratio, slopes = fat_fraction(fitted.concentrations, basis.is_fat)
        variance = orthogonal.variance(xp, fitted, slopes, basis, goal.unknowns == "both", known)
        return Amounts(fitted.concentrations, fitted.error, ratio.re, variance)
    fitted, phase = common_phase.fit(xp, echoes, fieldmap, r2star, basis)
    ratio, slopes = fat_fraction(fitted.concentrations, basis.is_fat)
    variance = common_phase.variance(fitted, slopes, basis)
    return Amounts([c * phase for c in fitted.concentrations], fitted.error, ratio.re, variance)


def voxel_maps(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    unit: float,
    noise: Plane | None = None,
    weights: Planes | None = None,
) -> Maps:
    """All maps, with the signal scaled back by `unit`. Voxels without signal are zero in each.

    `noise` is σ², and `weights` the precision that other voxels add to the field and to R2*.
    """
    (echoes, energy), basis = signals, goal.basis
    known: Any = weights or (0, 0)
    pdff_std = r2star_std = sigma = misfit = None
    c, error, pdff, variance = fit_amounts(xp, echoes, fieldmap, r2star, goal, known)

    if noise is not None:
        sigma, pdff_std = xp.sqrt(noise) * unit, xp.minimum(xp.sqrt(noise * variance), 1.0)
    if noise is not None and (dof := dof_among(len(echoes), len(c))) > 0:
        misfit = xp.sqrt(norm2(error) / (dof * noise + _ROUNDING * energy + TINY))
    if noise is not None and goal.unknowns == "both":
        precision = expand(xp, echoes, fieldmap, r2star, goal).curvature
        precision = xp.maximum(precision + known[1], 1e-30)
        r2star_std = xp.minimum(TWO_PI * xp.sqrt(noise / precision), goal.largest_r2star)
    zero = Complex(xp.zeros_like(energy), xp.zeros_like(energy))
    c = [x * unit + zero for x in orthogonal.at_time_zero(xp, c, fieldmap, r2star, basis)]
    planes = (limited(xp, pdff + zero.re), fieldmap, r2star, xp.sqrt(norm2(error)) * unit)
    kept: Any = only_where(xp, energy > 0, (c, planes, (pdff_std, r2star_std, sigma, misfit)))
    amounts = stack(xp, [pack(xp, x) for x in kept[0]])
    return Maps(*[amounts, *kept[1], *kept[2], energy > 0])


maps = kernel(voxel_maps)

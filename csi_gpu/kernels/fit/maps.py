"""The maps of a result, from each voxel's final field and R2*."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Array, Namespace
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
    scale_each,
    total,
)
from csi_gpu.kernels.core.basis import TWO_PI, evolution
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import common_phase, oblique, orthogonal
from csi_gpu.kernels.fit.steps import Objective, expand
from csi_gpu.model.signal_model import dof_among

# PDFF is not clipped to [0, 1], which would bias it there. Only pure noise reaches these limits.
_LEAST_PDFF = -0.5
_MOST_PDFF = 1.5
_UNFITTED_SHARE = 1e-12  # the share of the energy that single precision may leave unfitted


class Maps(NamedTuple):
    """The images of a result, each of which is declared as a field of `Result`.

    `voxel_maps` leaves those after `mask` to the pipeline. A map that a fit lacks is None.
    """

    concentrations: Array  # species first
    pdff: Array
    fieldmap: Array
    r2star: Array
    residual: Array
    pdff_std: Array | None
    r2star_std: Array | None
    noise_map: Array | None
    misfit: Array | None
    mask: Array
    gradient_bound: Array | None = None
    swap_confidence: Array | None = None
    pdff_valid: Array | None = None
    r2star_valid: Array | None = None
    # These two are stacks, which no result holds as they are.
    composition: Array | None = None  # its quantities, and then their deviations
    prior_precision: Array | None = None  # for gradients; see `implicit.Solution`


NO_MAPS = Maps(**dict.fromkeys(Maps._fields))  # a start for fits that make only some
STACKS = ("composition", "prior_precision")


def fat_fraction(c: Vector, is_fat: Sequence[int]) -> tuple[Complex, list[Complex]]:
    """Return fat/total, whose real part is the PDFF, and its derivatives by each concentration."""
    inverse = reciprocal(total(c))
    ratio = total([ZERO, *(x for x, fat in zip(c, is_fat, strict=True) if fat)]) * inverse
    return ratio, [(Complex(fat, 0) - ratio) * inverse for fat in is_fat]


def limit_pdff(xp: Namespace, pdff: Plane) -> Plane:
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
        model = scale_each(orthogonal.synthesize(c, basis), evolution(xp, fieldmap, r2star, basis))
        return Amounts(c, minus(echoes, model), fat_fraction(c, basis.is_fat)[0].re, None)
    if goal.residual == "orthogonal":
        fitted = orthogonal.fit(xp, echoes, fieldmap, r2star, basis)
        ratio, slopes = fat_fraction(fitted.concentrations, basis.is_fat)
        variance = orthogonal.variance(
            xp, fitted, slopes, basis, free_r2star=goal.unknowns == "both", known=known
        )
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
    """Compute all maps, with the signal scaled back by `unit`. They are zero without signal.

    `noise` is σ², and `weights` the precision that other voxels add to the field and to R2*.
    """
    echoes, energy = signals
    basis = goal.basis
    known: Any = weights or (0, 0)
    fitted = fit_amounts(xp, echoes, fieldmap, r2star, goal=goal, known=known)
    squared_error = norm2(fitted.error)
    dof = dof_among(len(echoes), len(fitted.concentrations))

    pdff_std = r2star_std = sigma = misfit = None
    if noise is not None:
        sigma = xp.sqrt(noise) * unit
        pdff_std = xp.minimum(xp.sqrt(noise * fitted.variance), 1.0)
    if noise is not None and dof > 0:
        misfit = xp.sqrt(squared_error / (dof * noise + _UNFITTED_SHARE * energy + TINY))
    if noise is not None and goal.unknowns == "both":
        precision = expand(xp, echoes, fieldmap, r2star, goal).curvature
        precision = xp.maximum(precision + known[1], TINY)
        r2star_std = xp.minimum(TWO_PI * xp.sqrt(noise / precision), goal.largest_r2star)

    zero = Complex(xp.zeros_like(energy), xp.zeros_like(energy))
    amounts = orthogonal.at_time_zero(xp, fitted.concentrations, fieldmap, r2star, basis)
    everywhere = Maps(
        concentrations=[amount * unit + zero for amount in amounts],
        pdff=limit_pdff(xp, fitted.pdff + zero.re),
        fieldmap=fieldmap,
        r2star=r2star,
        residual=xp.sqrt(squared_error) * unit,
        pdff_std=pdff_std,
        r2star_std=r2star_std,
        noise_map=sigma,
        misfit=misfit,
        mask=None,
    )
    kept = only_where(xp, energy > 0, everywhere)
    concentrations = stack(xp, [pack(xp, amount) for amount in kept.concentrations])
    return kept._replace(concentrations=concentrations, mask=energy > 0)


make_maps = kernel(voxel_maps)

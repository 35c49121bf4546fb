"""Pool the field and R2* over a window, where decay is too fast for a voxel to know its own.

The lines of water and fat then merge, and any field between them fits. Only the continuity of the
field tells the species apart.
"""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes
from csi_gpu.kernels.core.arithmetic import TINY, Complex, clamp, phasor, ramp, unit
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.maps import fat_fraction
from csi_gpu.kernels.fit.steps import Objective, Prior, take_step
from csi_gpu.tuning import refine as tuned


class Ballot(NamedTuple):
    """What a voxel adds to the sums of its window."""

    cosine: Plane
    sine: Plane
    weight: Plane
    r2star: Plane


@kernel
def unsure(
    xp: Namespace,
    r2star: Plane,
    inverse_curvature: Plane,
    energy: Plane,
    noise2: Plane,
    swap: float,
) -> Planes:
    """How unsure the field is, from 0 to 1; then the voxel's weight in R2*, and that times R2*.

    The weight starts far sooner, or it would pick the voxels whose R2* came out high.
    """
    deviation = xp.where(energy > 0, xp.sqrt(noise2 * inverse_curvature) / swap, 0.0)
    weight = ramp(xp, deviation, tuned.UNSURE / 4, tuned.UNSURE / 2)
    return ramp(xp, deviation, tuned.UNSURE, tuned.MORE_UNSURE), weight, weight * r2star


@kernel
def looseness(xp: Namespace, share: Plane, weights: Plane, rates: Plane, is_wanted: float) -> Plane:
    """From 0, for a voxel that can be left to itself, to 1. The sums are its window's."""
    return is_wanted * share * ramp(xp, rates / (weights + TINY), tuned.FAST, tuned.FASTER)


@kernel
def ballot(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    loose: Plane,
    noise2: Plane,
    goal: Objective,
    period: float,
    lean: float,
) -> Ballot:
    """Where the voxel's own next step would end, less `lean` Hz for all that seems to be fat.

    Iron settles in tissues of water.
    """
    own = take_step(xp, signals.echoes, fieldmap, r2star, goal)
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, goal.basis)
    fat = fat_fraction(fitted.concentrations, goal.basis.is_fat)[0].re + xp.zeros_like(loose)
    fat = clamp(xp, fat, 0.0, 1.0)
    variance = noise2 * own.inverse_curvature + tuned.EVEN_WEIGHT**2
    precision = xp.where(signals.energy > 0, 1 / variance, 0.0)
    turn = phasor(xp, (own.fieldmap - lean * loose * fat) * (TWO_PI / period)) * precision
    weight = loose * signals.energy
    return Ballot(turn.re, turn.im, weight, weight * own.r2star)


@kernel
def pooled_prior(
    xp: Namespace,
    sums: Ballot,
    prior: Prior,
    fieldmap: Plane,
    loose: Plane,
    noise2: Plane,
    period: float,
) -> Prior:
    """`prior`, with the window's field and R2* in the loose voxels."""
    rest = unit(xp, Complex(sums.cosine, sums.sine) * phasor(xp, fieldmap * (-TWO_PI / period)))
    field = fieldmap + _angle(xp, rest) * (period / TWO_PI)
    r2star = sums.r2star / (sums.weight + TINY)
    spread = (tuned.R2STAR_IN_WINDOW / TWO_PI) * xp.maximum(r2star, tuned.FAST)
    pooled = Prior(field, noise2 * tuned.FIELD_IN_WINDOW**-2, r2star, noise2 / (spread * spread))
    return Prior._make(old + loose * (new - old) for old, new in zip(prior, pooled, strict=True))


@kernel
def followed(xp: Namespace, own: Planes, pooled: Planes, loose: Plane) -> Planes:
    return [old + loose * (new - old) for old, new in zip(own, pooled, strict=True)]


def _angle(xp: Namespace, z: Complex) -> Plane:
    """Of a unit number, to 0.01 rad: from its quarter's sine, by the series of the arcsine."""
    half_cosine = xp.sqrt(xp.maximum(0.5 + 0.5 * z.re, 0.0))
    sine = xp.sqrt(xp.maximum(0.5 - 0.5 * half_cosine, 0.0))
    size = 4 * sine * (1 + sine * sine * (1 / 6 + 0.11 * sine * sine))
    return xp.where(z.im < 0, -size, size)

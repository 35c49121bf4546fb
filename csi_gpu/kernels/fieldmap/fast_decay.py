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

# A voxel is loose from the first value to fully so at the second: by its window's R2* in
# 1/s, and by the deviation of its field, as a share of the fat shift.
_FAST, FASTER = 540.0, 640.0
UNSURE, _MORE_UNSURE = 0.04, 0.08
_FIELD_SPREAD = 10.0  # Hz by which a voxel's true field may differ from its window's
_EVEN_WEIGHT = 20.0  # Hz; more precise voxels count no more, or a window's mean would be its edge's
_R2STAR_SPREAD = 0.05  # as a share of the window's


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
    weight = ramp(xp, deviation, UNSURE / 4, UNSURE / 2)
    return ramp(xp, deviation, UNSURE, _MORE_UNSURE), weight, weight * r2star


@kernel
def looseness(xp: Namespace, share: Plane, weights: Plane, rates: Plane, is_wanted: float) -> Plane:
    """From 0, for a voxel that can be left to itself, to 1. The sums are its window's."""
    return is_wanted * share * ramp(xp, rates / (weights + TINY), _FAST, FASTER)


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
    precision = xp.where(
        signals.energy > 0, 1 / (noise2 * own.inverse_curvature + _EVEN_WEIGHT**2), 0.0
    )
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
    spread = (_R2STAR_SPREAD / TWO_PI) * xp.maximum(r2star, _FAST)
    pooled = Prior(field, noise2 * _FIELD_SPREAD**-2, r2star, noise2 / (spread * spread))
    return Prior._make(old + loose * (new - old) for old, new in zip(prior, pooled, strict=True))


def _angle(xp: Namespace, z: Complex) -> Plane:
    """Of a unit number, to 0.01 rad: from its quarter's sine, by the series of the arcsine."""
    half_cosine = xp.sqrt(xp.maximum(0.5 + 0.5 * z.re, 0.0))
    sine = xp.sqrt(xp.maximum(0.5 - 0.5 * half_cosine, 0.0))
    size = 4 * sine * (1 + sine * sine * (1 / 6 + 0.11 * sine * sine))
    return xp.where(z.im < 0, -size, size)

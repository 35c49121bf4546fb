"""From the caller's echoes to the scaled, finite planes that the other kernels take."""

import functools
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, pack, partial_sums, stack
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    clamp,
    inner,
    norm2,
    select,
    split,
    unit,
)
from csi_gpu.kernels.core.statistics import indicator

# Energies relative to bright tissue outside this range count as zero or infinite: their
# products would leave the range of float32.
_USABLE = (1e-20, 1e20)


class Signals(NamedTuple):
    """Echoes in order of time, about 1 in bright tissue. Left-out voxels have zero energy."""

    echoes: Vector
    energy: Plane  # ‖s‖²


class PartCounts(NamedTuple):
    """Counts of voxels."""

    usable: Any
    real: Any  # those with a real part
    imaginary: Any


@kernel
def peaks(xp: Namespace, echoes: Planes, mask: Plane | None, huge: float) -> tuple[Plane, Plane]:
    """Return the largest part of any echo, or `huge` if it is not usable; and the `PartCounts`."""
    parts = list(zip(*(split(xp, z) for z in echoes), strict=True))
    usable = functools.reduce(lambda a, b: a & b, (xp.isfinite(x) for p in parts for x in p))
    usable = usable if mask is None else usable & mask
    largest = (functools.reduce(xp.maximum, map(xp.abs, p)) for p in parts)
    real, imag = (xp.where(usable, x, 0.0) for x in largest)
    peak = xp.maximum(real, imag)
    counts = PartCounts(
        usable=indicator(xp, peak > 0, peak),
        real=indicator(xp, real > 0, peak),
        imaginary=indicator(xp, imag > 0, peak),
    )
    return stack(xp, [xp.where(peak > 0, peak, huge)]), partial_sums(xp, counts)


@kernel
def scale_for(xp: Namespace, peak: Plane, widest: int) -> Plane:
    """Return the power of two that brings `peak` to between ½ and 1.

    Its exponent stays within ±`widest`.
    """
    scale = xp.ones_like(peak)
    for factor in (2.0 ** (1 << n) for n in reversed(range(widest.bit_length()))):
        is_small = (peak > 0) & (peak < 1 / factor)
        step = xp.where(
            peak >= factor / 2, 1 / factor, xp.where(is_small, factor, xp.ones_like(peak))
        )
        peak = peak * step
        scale = scale * step
    return clamp(xp, scale, 2.0**-widest, 2.0**widest)


@kernel
def _unless_dark(xp: Namespace, energy: Plane, least: float) -> Plane:
    return xp.where(2 * energy > least, energy, 0.0)


def of_tissue(sample: Signals, least_tissue: float) -> Signals:
    """Kernels then skip the voxels that are too dark to count as evidence."""
    return sample._replace(energy=_unless_dark(sample.energy, least_tissue))


@kernel
def energies(xp: Namespace, signals: Signals, share: float, huge: float) -> Plane:
    """Return that share of all echoes' energy, and the first echo's energy.

    Both are `huge` in voxels that are left out.
    """
    planes = (share * signals.energy, signals.echoes[0].abs2())
    return stack(xp, [xp.where(signals.energy > 0, x, huge) for x in planes])


@kernel
def prepare(
    xp: Namespace, echoes: Planes, mask: Plane | None, scale: float, sign: float
) -> Signals:
    """Scale the echoes, conjugate them if `sign` is −1, and zero the unusable voxels."""
    planes = [Complex(xp.real(z) * scale, xp.imag(z) * (sign * scale)) for z in echoes]
    energy = norm2(planes)
    usable = (energy > _USABLE[0]) & (energy < _USABLE[1])
    usable = usable if mask is None else usable & mask
    blank = Complex(0.0, 0.0)
    return Signals([select(xp, usable, s, blank) for s in planes], xp.where(usable, energy, 0.0))


@kernel
def without_offset(xp: Namespace, signals: Signals, offset: Complex) -> Signals:
    present = indicator(xp, signals.energy > 0, signals.energy)
    echoes = [s - offset * present for s in signals.echoes]
    return Signals(echoes, norm2(echoes))


@kernel
def energy_of(xp: Namespace, echoes: Vector) -> Plane:
    return norm2(echoes)


@kernel
def double_phase(xp: Namespace, echoes: Vector) -> Vector:
    return [s * unit(xp, s) for s in echoes]


class CoilSums(NamedTuple):
    echoes: Vector  # Σ conj(weight)·echoes
    weights: Plane  # Σ |weight|²
    reference: Complex  # the weight of the reference coil


@kernel
def add_coil(
    xp: Namespace, sums: CoilSums, coil: Planes, guess: Vector, scale: float, is_reference: float
) -> CoilSums:
    """Add one coil, weighted by its match to `guess`. `is_reference` is 1 or 0."""
    echoes = [split(xp, z) * scale for z in coil]
    weight = inner(guess, echoes)
    combined = [old + s * weight.conj() for old, s in zip(sums.echoes, echoes, strict=True)]
    return CoilSums(combined, sums.weights + weight.abs2(), sums.reference + weight * is_reference)


@kernel
def normalise_coils(xp: Namespace, sums: CoilSums) -> Vector:
    """Return the combination under weights of unit length, with the phase of the reference coil."""
    factor = unit(xp, sums.reference) * (1 / (xp.sqrt(sums.weights) + TINY))
    return [s * factor for s in sums.echoes]


@kernel
def join(xp: Namespace, planes: Vector, scale: float) -> Plane:
    """Return one complex array from real and imaginary planes."""
    return stack(xp, [pack(xp, z * scale) for z in planes])

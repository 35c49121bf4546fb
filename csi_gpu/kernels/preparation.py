"""From the caller's echoes to the scaled, finite planes that the other kernels take."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, kernel, pack
from csi_gpu.kernels.arithmetic import (
    TINY,
    Complex,
    Vector,
    inner,
    norm2,
    select,
    split,
    unit,
)

# Energies relative to bright tissue outside this range count as zero or infinite: their
# products would leave the range of float32.
_USABLE = (1e-20, 1e20)


class Signals(NamedTuple):
    """Echoes in order of time, about 1 in bright tissue. Left-out voxels have zero energy."""

    echoes: Vector
    energy: Plane  # ‖s‖²


@kernel
def peaks(xp: Namespace, echoes: Sequence[Plane], mask: Plane | None) -> tuple[Plane, Plane]:
    """The largest real part and the largest imaginary part; zero if any echo is not finite."""
    parts = list(zip(*(split(xp, z) for z in echoes), strict=True))
    usable = functools.reduce(lambda a, b: a & b, (xp.isfinite(x) for p in parts for x in p))
    usable = usable if mask is None else usable & mask
    real, imag = (
        xp.where(usable, functools.reduce(xp.maximum, map(xp.abs, p)), 0.0) for p in parts
    )
    return real, imag


@kernel
def prepare(
    xp: Namespace, echoes: Sequence[Plane], mask: Plane | None, scale: float, sign: float
) -> Signals:
    """Scale the echoes, conjugate them if `sign` is −1, and zero the unusable voxels."""
    planes = [Complex(xp.real(z) * scale, xp.imag(z) * (sign * scale)) for z in echoes]
    energy = norm2(planes)
    usable = (energy > _USABLE[0]) & (energy < _USABLE[1])
    usable = usable if mask is None else usable & mask
    blank = Complex(0.0, 0.0)
    return Signals([select(xp, usable, s, blank) for s in planes], xp.where(usable, energy, 0.0))


@kernel
def add_coil(
    xp: Namespace, sums: tuple[Vector, Plane], coil: Sequence[Plane], guess: Vector, scale: float
) -> tuple[tuple[Vector, Plane], Complex]:
    """Add one coil to (Σ conj(weight)·echoes, Σ |weight|²), weighted by its match to `guess`."""
    echoes = [split(xp, z) * scale for z in coil]
    weight = inner(guess, echoes)
    combined = [old + s * weight.conj() for old, s in zip(sums[0], echoes, strict=True)]
    return (combined, sums[1] + weight.abs2()), weight


@kernel
def normalise_coils(xp: Namespace, sums: tuple[Vector, Plane], reference: Complex) -> Vector:
    """The combination under weights of unit length, with the phase of the reference coil."""
    factor = unit(xp, reference) * (1 / (xp.sqrt(sums[1]) + TINY))
    return [s * factor for s in sums[0]]


@kernel
def join(xp: Namespace, planes: Vector, scale: float) -> list[Plane]:
    """Complex arrays from real and imaginary planes."""
    return [pack(xp, z * scale) for z in planes]

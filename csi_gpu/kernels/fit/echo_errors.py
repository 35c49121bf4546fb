"""Errors exp(eₖ) of the echoes, each a log gain plus i times a phase: their evidence and removal.

To first order the squared residual of a voxel is ‖r‖² − 2·xᵀ·pull + xᵀ·weight·x in the scan's
unknowns x, once the voxel's own have taken up all that they can. Its species share one phase, as
in any gradient echo; that tells a phase error from fat.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where, partial_sums, position, stack
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    as_complex_numbers,
    clamp,
    norm2,
    phasor,
    real_inner,
    scale_each,
    total,
)
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.differences import Axes, neighbours
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit.in_phase import Fats, Fit, InPhase
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning.quality import EXACT_FIT_ENERGY_SHARE

Powers = Sequence[tuple[int, ...]]  # of z, y and x in each term of a polynomial
Pattern = Sequence[tuple[int, int]]  # the log gain and the phase that one unknown gives each echo


class Scales(NamedTuple):
    least_energy: float  # of tissue
    typical_misfit: float
    inverse_period: float  # of the field, or zero
    unsure_field: float  # Hz


@kernel
def evidence(
    xp: Namespace,
    signals: Signals,
    at: Fit,
    basis: Basis,
    fats: Fats,
    patterns: Sequence[Pattern],
    scales: Scales,
    axes: Axes,
) -> Plane:
    """Return all that is summed over a sample, as one stack.

    Its planes are 1 in tissue; the squared periods by which the field may be off; the equations for
    the fat's departure; and those for the departure and the patterns together.

    Equations are the lower triangle of the weight, and then the pull.
    """
    voxel = InPhase(xp, signals, at[:2], basis, fats)
    echoes = len(signals.echoes)
    factors = [as_complex_numbers(pattern) for pattern in patterns]
    by_fat = voxel.by_departure()
    relative = [*map(voxel.relative, by_fat), *(scale_each(f, voxel.power) for f in factors)]
    absorbed = [*map(voxel.absorbed, by_fat), *(voxel.absorbed(f, True) for f in factors)]

    def whole(i: int, j: int) -> Plane:
        fats = len(by_fat)
        return real_inner(
            *((by_fat[i], by_fat[j]) if i < fats else (factors[i - fats], relative[j]))
        )

    error = voxel.relative(voxel.fit.error)
    raw = [
        *(real_inner(x, voxel.fit.error) for x in by_fat),
        *(real_inner(f, error) for f in factors),
    ]

    def equations(gains: Sequence[Plane | int], trust: Plane) -> list[Plane]:
        def left(product: Plane, one: Planes, other: Planes) -> Plane:
            return product - total(map(operator.mul, one, other))

        weights = (
            left(whole(i, j), absorbed[i], absorbed[j]) * (gain * gains[j])
            for i, gain in enumerate(gains)
            for j in range(i + 1)
        )
        pulls = (left(raw[i], absorbed[i], voxel.pulls) * gain for i, gain in enumerate(gains))
        return [x * trust for x in (*weights, *pulls)]

    tissue = clamp(xp, 2 * signals.energy / (scales.least_energy + TINY) - 1, 0.0, 1.0)
    dof = 2 * echoes - len(voxel.pulls)
    variance = (voxel.misfit + scales.typical_misfit) * (0.5 / dof)
    variance = variance + EXACT_FIT_ENERGY_SHARE * signals.energy * (0.5 / echoes) + TINY
    model_error = tuned.FAT_MODEL_ERROR_SHARE**2 / echoes * voxel.energy_beyond_water()
    # A voxel whose field is unsure may be lean only by its noise.
    rise = scales.unsure_field * scales.unsure_field / voxel.gram.inverse_diagonal[-2]
    sure = rise / (rise + scales.typical_misfit * (1 / dof) + TINY)
    to_edge = (2 * scales.inverse_period * at.fieldmap) * (2 * scales.inverse_period * at.fieldmap)
    fatty, watery = voxel.richness(xp)  # only water beside it shows the fat's shift and phase
    flat = _flatness(xp, at.fat_share, signals.energy, axes)
    planes = [
        tissue,
        tissue * 10 * to_edge * to_edge,  # fields that fill the period are off by a square of 2
        *equations([watery, 1, 1, watery], tissue * fatty * fatty / variance),
        *equations([1] * len(absorbed), tissue * flat * sure * sure / (variance + model_error)),
    ]
    return stack(xp, only_where(xp, tissue > 0, planes))


def _flatness(xp: Namespace, fat_share: Plane, energy: Plane, axes: Axes) -> Plane:
    """Give nearly 1 inside a tissue, and nearly 0 at an edge between water and fat.

    Fat there is displaced, rings, and has another field than the water, which passes for an error.
    """
    around = zip(neighbours(xp, fat_share, axes), neighbours(xp, energy, axes), strict=True)
    steps = (xp.where(present > 0, other - fat_share, 0.0) for other, present in around)
    roughness = total([xp.zeros_like(energy), *(step * step for step in steps)])
    return 1 / (1 + roughness * tuned.EDGE_FAT_FRACTION_STEP**-2)


@kernel
def harmonics(xp: Namespace, costs: Planes) -> tuple[list[Complex], Plane]:
    """Return the first two harmonics of costs over one period, and then their sizes.

    Each has the phase of its minimum.
    """
    angles = [2 * math.pi * k / len(costs) for k in range(len(costs))]
    waves = [
        total(scale_each((Complex(-math.cos(n * a), -math.sin(n * a)) for a in angles), costs))
        for n in (1, 2)
    ]
    return waves, partial_sums(xp, [xp.sqrt(wave.abs2()) for wave in waves])


class Errors(NamedTuple):
    """A polynomial in z, y and x for each echo."""

    axes: Sequence[tuple[float, ...]]  # the first voxel's coordinate, and the step to the next
    powers: Powers
    coefficients: Sequence[Sequence[tuple[float, float]]]  # real and imaginary, by echo and term


@kernel
def remove(xp: Namespace, echoes: Vector, errors: Errors) -> Signals:
    fixed = scale_each(echoes, inverse_factors(xp, echoes[0].re, errors))
    return Signals(fixed, norm2(fixed))


def inverse_factors(xp: Namespace, like: Plane, errors: Errors) -> list[Complex]:
    """Return exp(−e) for each echo."""
    axes, powers, coefficients = errors
    place = [first + step * position(xp, like, axis) for axis, (first, step) in enumerate(axes, -3)]
    terms = [math.prod(x for x, n in zip(place, t, strict=True) for _ in range(n)) for t in powers]
    factors = []
    for row in coefficients:
        error = total(scale_each(as_complex_numbers(row), terms))
        log_gain = clamp(xp, -error.re, -tuned.LARGEST_LOG_GAIN, tuned.LARGEST_LOG_GAIN)
        factors.append(phasor(xp, -error.im) * xp.exp(log_gain))
    return factors


@kernel
def phase_steps(xp: Namespace, ahead: Complex, behind: Complex) -> Complex:
    return ahead * behind.conj()


@kernel
def phase_equations(xp: Namespace, wave: Complex) -> Plane:
    """Stack the weight and the pull for a small phase of `wave`."""
    return stack(xp, [xp.sqrt(wave.abs2()), wave.im])

"""Errors exp(eₖ) of the echoes, each a log gain plus i times a phase: their evidence and removal.

To first order the squared residual of a voxel is ‖r‖² − 2·Re(eᴴ·pull) + eᴴ·weight·e, once its
own concentrations, field and R2* have taken up all that they can.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, kernel, position, stack
from csi_gpu.kernels import orthogonal
from csi_gpu.kernels.arithmetic import (
    TINY,
    Complex,
    Vector,
    clamp,
    inner,
    minus,
    norm2,
    phasor,
    scaled,
    total,
)
from csi_gpu.kernels.basis import Basis
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.statistics import indicator

Powers = Sequence[tuple[int, ...]]  # of z, y and x in each term of a polynomial

_LARGEST_LOG_GAIN = 0.7  # a polynomial runs wild outside the tissue that it was fitted to
# The share of their signal by which real scans miss the model: tissue at large, and fat, whose
# spectrum varies. It keeps bright fat from deciding for the water beside it.
_TISSUE_ERROR, _FAT_ERROR = 0.003, 0.04


class Evidence(NamedTuple):
    """Each is weighted by how far the voxel can be trusted."""

    # One stack: the real parts of the weight's lower triangle and of the pull, their imaginary
    # parts, and 1 in tissue.
    planes: Plane
    errors: Vector  # the aligned residual
    misfit: Plane
    energy: Plane
    cancelled: Plane  # the energy, times how far the species are from being in phase


@kernel
def evidence(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    basis: Basis,
    groups: Sequence[Sequence[int]],
    least_energy: float,
    typical_misfit: float,
) -> Evidence:
    """The evidence on one error for each group of echoes."""
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    tangents = orthogonal.tangents(xp, fitted, basis)
    left = inner(tangents[-1], fitted.error)  # where R2* rests on a limit
    fitted = fitted._replace(error=minus(fitted.error, [z * left for z in tangents[-1]]))
    signal, misfit = fitted.signal, norm2(fitted.error)
    fats = (
        c.abs2() for c, is_fat in zip(fitted.concentrations, basis.is_fat, strict=True) if is_fat
    )
    fat = total([0, *fats]) * total(d * d for d in fitted.decay)
    expected = typical_misfit + _TISSUE_ERROR**2 * signals.energy + _FAT_ERROR**2 * fat
    tissue = indicator(xp, signals.energy > least_energy, misfit)
    trust = tissue / (misfit + expected + TINY)

    def by_group(vector: Vector) -> list[Complex]:
        return [inner([signal[k] for k in group], [vector[k] for k in group]) for group in groups]

    absorbed = [by_group(direction) for direction in tangents]
    own, rows = by_group(signal), list(zip(*absorbed, strict=True))
    triangle = [
        ((own[j] if j == k else Complex(0, 0)) - inner(rows[k], rows[j])) * trust
        for j in range(len(groups))
        for k in range(j + 1)
    ]
    values = [*triangle, *(z * trust for z in by_group(fitted.error))]
    return Evidence(
        planes=stack(xp, [*(z.re for z in values), *(z.im for z in values), tissue]),
        errors=[r * xp.sqrt(trust) for r in orthogonal.aligned_error(xp, fitted)],
        misfit=misfit * trust,
        energy=signals.energy * trust,
        cancelled=signals.energy * trust * orthogonal.incoherence(xp, fitted.concentrations),
    )


class Errors(NamedTuple):
    """A polynomial in z, y and x for each echo."""

    axes: Sequence[tuple[float, ...]]  # the first voxel's coordinate, and the step to the next
    powers: Powers
    coefficients: Sequence[Sequence[tuple[float, float]]]  # real and imaginary, by echo and term


@kernel
def remove(xp: Namespace, echoes: Vector, errors: Errors) -> Signals:
    fixed = scaled(echoes, inverse_factors(xp, echoes[0].re, errors))
    return Signals(fixed, norm2(fixed))


def inverse_factors(xp: Namespace, like: Plane, errors: Errors) -> list[Complex]:
    """exp(−e) for each echo."""
    axes, powers, coefficients = errors
    place = [first + step * position(xp, like, axis) for axis, (first, step) in enumerate(axes, -3)]
    terms = [
        functools.reduce(
            operator.mul, (x for x, n in zip(place, term, strict=True) for _ in range(n)), 1
        )
        for term in powers
    ]
    return [
        phasor(xp, -e.im) * xp.exp(clamp(xp, -e.re, -_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN))
        for e in (total(scaled(map(Complex._make, row), terms)) for row in coefficients)
    ]

"""The fit for two echoes: real concentrations that share one phase, with R2* held fixed.

With b = Mᴴs and G = Re(MᴴM), the best phase is half the argument of bᵀG⁻¹b.
"""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    dot,
    factorize,
    minus,
    norm2,
    real_inner,
    scale_each,
    select,
    unit,
)
from csi_gpu.kernels.core.basis import TWO_PI, Basis, decays, rotations
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.oblique import Expansion
from csi_gpu.kernels.fit.orthogonal import Fit, correlate


class _Change(NamedTuple):
    """A change of the signal, split into what the amplitudes absorb and what they leave."""

    absorbed: list[Complex]
    left: list[Complex]


def fit(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> tuple[Fit, Complex]:
    """Return the fit with the common phase taken out, and that phase."""
    turned = scale_each(echoes, rotations(xp, -fieldmap, basis))
    decay = decays(xp, r2star, basis)
    gram = factorize(xp, [_real(row) for row in orthogonal.gram_triangle(decay, basis)])
    b = correlate(turned, decay, basis)
    phase = _half_angle(xp, unit(xp, dot(b, gram.solve(b))))
    amplitudes = gram.solve(_real([x * phase.conj() for x in b]))
    aligned = [u * phase.conj() for u in turned]
    return orthogonal.fit_with(amplitudes, aligned, decay, gram, basis), phase


def expansion(fitted: Fit, basis: Basis) -> Expansion:
    """Do as the orthogonal expansion, with the amplitudes and the phase eliminated."""
    free = orthogonal.expansion(fitted, basis)
    return free._replace(curvature=norm2(_nuisances(fitted, basis)[1].left))


def variance(fitted: Fit, weights: Vector, basis: Basis) -> Plane:
    """Return the Cramér–Rao variance of Σ weights·amplitudes under unit noise."""
    weights = _real(weights)
    result = fitted.gram.quadratic(weights)
    for direction in _nuisances(fitted, basis):
        drift = real_inner(weights, direction.absorbed)
        result = result + drift * drift / (norm2(direction.left) + TINY)
    return result


def _nuisances(fitted: Fit, basis: Basis) -> tuple[_Change, _Change]:
    """Return the direction of the phase, and that of the field made orthogonal to it."""

    def direction(change: list[Complex]) -> _Change:
        absorbed = fitted.gram.solve(_real(correlate(change, fitted.decay, basis)))
        rest = orthogonal.fit_with(absorbed, change, fitted.decay, fitted.gram, basis)
        return _Change(absorbed, rest.error)

    turn = [m.times_i() for m in fitted.signal]
    phase = direction(turn)
    field = direction([z * TWO_PI for z in scale_each(turn, basis.times)])
    overlap = real_inner(phase.left, field.left) / (norm2(phase.left) + TINY)
    parts = (
        minus(own, [z * overlap for z in other]) for own, other in zip(field, phase, strict=True)
    )
    return phase, _Change(*parts)


def _real(values: Vector) -> list[Complex]:
    return [Complex(z.re, 0) for z in values]


def _half_angle(xp: Namespace, z: Complex) -> Complex:
    """Return a square root of the unit number z, by whichever form does not cancel."""
    return unit(xp, select(xp, z.re > 0, Complex(1 + z.re, z.im), Complex(z.im, 1 - z.re)))

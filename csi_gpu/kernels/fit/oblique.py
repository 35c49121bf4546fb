"""The paper's oblique residual f(ξ) = ½‖R(ξ)s‖² and its Wirtinger derivatives.

R(ξ) = W(ξ)·P·W(−ξ), where P projects onto the complement of range(Φ) and ξ = φ + i·R2*/2π.
Each derivative of R is a commutator with T = diag(t): R⁽ⁿ⁺¹⁾ = 2πi·[T, R⁽ⁿ⁾].
"""

import itertools
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import (
    Complex,
    Vector,
    dot,
    inner,
    minus,
    real_inner,
    scale_each,
)
from csi_gpu.kernels.core.basis import TWO_PI, Basis, decays, evolution


class Expansion(NamedTuple):
    """The objective of one voxel to second order, in Hz."""

    value: Plane  # ½‖Rs‖²
    gradient: Complex  # ∂f/∂φ + i·∂f/∂r, for r = R2*/2π: (R′s)ᴴ(Rs)
    curvature: Plane  # ‖R′s‖²


class Derivatives(NamedTuple):
    """R⁽ⁿ⁾s = (2πi)ⁿ·W·terms[n], and `weights` is |W|², which is all that norms need of W."""

    terms: list[list[Complex]]
    weights: list[Plane]

    def product(self, m: int, n: int) -> Complex:
        """Return (R⁽ᵐ⁾s)ᴴ(R⁽ⁿ⁾s)"""
        z = inner(self.terms[m], scale_each(self.terms[n], self.weights))
        for _ in range((n - m) % 4):
            z = z.times_i()
        return z * TWO_PI ** (m + n)

    def norm2(self, n: int) -> Plane:
        """Return ‖R⁽ⁿ⁾s‖²"""
        return real_inner(self.terms[n], scale_each(self.terms[n], self.weights)) * TWO_PI ** (
            2 * n
        )


def complement(u: Vector, basis: Basis) -> list[Complex]:
    """Return P·u = u − QQᴴu"""
    weights = [inner(column, u).negated() for column in basis.orthonormal]
    return [dot(row, weights, x) for x, *row in zip(u, *basis.orthonormal, strict=True)]


def derivatives(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis, order: int
) -> Derivatives:
    """Return Rs and its derivatives up to `order`."""
    powers = [scale_each(echoes, evolution(xp, -fieldmap, -r2star, basis))]  # Tⁿ·W(−ξ)s
    for _ in range(order):
        powers.append(scale_each(powers[-1], basis.times))
    # Each pass turns [A·Tⁿu] into [(TA − AT)·Tⁿu].
    row = [complement(u, basis) for u in powers]
    terms = [row[0]]
    for _ in range(order):
        row = [minus(scale_each(a, basis.times), b) for a, b in itertools.pairwise(row)]
        terms.append(row[0])
    return Derivatives(terms, decays(xp, 2 * r2star, basis))


def expansion(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> Expansion:
    d = derivatives(xp, echoes, fieldmap, r2star, basis, order=1)
    return Expansion(0.5 * d.norm2(0), d.product(0, 1).conj(), d.norm2(1))


def concentrations(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> list[Complex]:
    """Return Φ⁺W(−ξ)s, at the time of the first echo."""
    undone = scale_each(echoes, evolution(xp, -fieldmap, -r2star, basis))
    return [dot(row, undone) for row in basis.pseudoinverse]


def signal_gradient(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> list[Complex]:
    """Return RᴴRs, the gradient of f with respect to the signal."""
    d = derivatives(xp, echoes, fieldmap, r2star, basis, order=0)
    inverse = evolution(xp, -fieldmap, -r2star, basis)
    return scale_each(
        complement(scale_each(d.terms[0], d.weights), basis), (w.conj() for w in inverse)
    )

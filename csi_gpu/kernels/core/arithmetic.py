"""Complex numbers and small linear systems, in real arithmetic."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane

TINY = 1e-30  # added to a denominator that may be zero; signals are scaled to about 1


class Complex(NamedTuple):
    """A complex number or image. Real factors go on the right: `z * x`."""

    re: Any
    im: Any

    def __add__(self, other: Complex) -> Complex:  # type: ignore[override]
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return add_product(ZERO, self, other)
        return Complex(self.re * other, self.im * other)

    def conj(self) -> Complex:
        return Complex(self.re, -self.im)

    def negated(self) -> Complex:
        return Complex(-self.re, -self.im)

    def times_i(self) -> Complex:
        return Complex(-self.im, self.re)

    def abs2(self) -> Any:
        return self.re * self.re + self.im * self.im


ZERO = Complex(0, 0)
ONE = Complex(1, 0)
Vector = Sequence[Complex]


def split(xp: Namespace, z: Plane) -> Complex:
    return Complex(xp.real(z), xp.imag(z))


def phasor(xp: Namespace, angle: Plane) -> Complex:
    return Complex(xp.cos(angle), xp.sin(angle))


def reciprocal(z: Complex) -> Complex:
    return z.conj() * (1 / (z.abs2() + TINY))


def unit(xp: Namespace, z: Complex) -> Complex:
    """Return z/|z|, or 1 where z is zero."""
    length = xp.sqrt(z.abs2())
    return select(xp, length > 0, z * (1 / (length + TINY)), Complex(1.0, 0.0))


def select(xp: Namespace, condition: Plane, chosen: Complex, other: Complex) -> Complex:
    return Complex(*(xp.where(condition, a, b) for a, b in zip(chosen, other, strict=True)))


def total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def add_product(start: Complex, a: Complex, b: Complex) -> Complex:
    """Return start + a·b, in the order that compiles to four fused multiply-adds."""
    return Complex(start.re + a.re * b.re - a.im * b.im, start.im + a.re * b.im + a.im * b.re)


def dot(a: Iterable[Complex], b: Iterable[Complex], start: Complex = ZERO) -> Complex:
    """Return start + Σ a·b"""
    for x, y in zip(a, b, strict=True):
        start = add_product(start, x, y)
    return start


def inner(a: Iterable[Complex], b: Iterable[Complex]) -> Complex:
    """Return aᴴb"""
    return dot((x.conj() for x in a), b)


def real_inner(a: Iterable[Complex], b: Iterable[Complex]) -> Any:
    """Return Re(aᴴb)"""
    return total(p * q for x, y in zip(a, b, strict=True) for p, q in zip(x, y, strict=True))


def norm2(a: Vector) -> Any:
    return real_inner(a, a)


def as_complex_numbers(pairs: Iterable[tuple[Any, Any]]) -> list[Complex]:
    return [Complex(re=re, im=im) for re, im in pairs]


def scale_each(a: Iterable[Complex], factors: Iterable[Any]) -> list[Complex]:
    return [x * factor for x, factor in zip(a, factors, strict=True)]


def minus(a: Vector, b: Vector) -> list[Complex]:
    return [x - y for x, y in zip(a, b, strict=True)]


def clamp(xp: Namespace, x: Plane, low: Any, high: Any) -> Plane:
    """Do as `clip`, which waits for the device on CuPy."""
    return xp.minimum(xp.maximum(x, low), high)


def wrap(xp: Namespace, x: Plane, period: Any, inverse_period: Any) -> Plane:
    """Return `x` reduced to ±period/2. With both set to zero, `x` itself."""
    return x - period * xp.round(x * inverse_period)


class Factors(NamedTuple):
    """A Hermitian matrix as L·D·Lᴴ: the rows of L below its unit diagonal, and 1/D."""

    lower: list[list[Complex]]
    inverse_diagonal: list[Any]

    def forward(self, b: Vector) -> list[Complex]:
        """Return L⁻¹b"""
        y: list[Complex] = []
        for row, value in zip(self.lower, b, strict=True):
            y.append(dot((entry.negated() for entry in row), y, value))
        return y

    def solve(self, b: Vector) -> list[Complex]:
        x = scale_each(self.forward(b), self.inverse_diagonal)
        for i in reversed(range(len(x))):
            below = (row[i].conj().negated() for row in self.lower[i + 1 :])
            x[i] = dot(below, x[i + 1 :], x[i])
        return x

    def quadratic(self, b: Vector) -> Any:
        """Return bᴴ(LDLᴴ)⁻¹b"""
        return total(map(operator.mul, map(Complex.abs2, self.forward(b)), self.inverse_diagonal))


def factorize(xp: Namespace, triangle: Sequence[Vector]) -> Factors:
    """Factor the positive definite matrix with this lower triangle, diagonal included."""
    factors = Factors([], [])
    for *off_diagonal, diagonal in triangle:
        column = [entry.conj() for entry in off_diagonal]
        pivot = diagonal.re - factors.quadratic(column) if column else diagonal.re
        row = scale_each(map(Complex.conj, factors.forward(column)), factors.inverse_diagonal)
        factors.lower.append(row)
        # Rounding can leave nothing of a pivot when decay has erased all but the first echoes.
        factors.inverse_diagonal.append(1 / xp.maximum(pivot, 1e-7 * diagonal.re + TINY))
    return factors


def ramp(xp: Namespace, x: Plane, low: float, high: float) -> Plane:
    """Give 0 up to `low`, rising to 1 at `high`."""
    return clamp(xp, (x - low) * (1 / (high - low)), 0.0, 1.0)


def angle(xp: Namespace, z: Complex) -> Plane:
    """Find the angle of a unit number to 0.01 rad, by the arcsine's series for a quarter of it."""
    half_cosine = xp.sqrt(xp.maximum(0.5 + 0.5 * z.re, 0.0))
    sine = xp.sqrt(xp.maximum(0.5 - 0.5 * half_cosine, 0.0))
    size = 4 * sine * (1 + sine * sine * (1 / 6 + 0.11 * sine * sine))
    return xp.where(z.im < 0, -size, size)


def logarithm(xp: Namespace, x: Plane) -> Plane:
    """Take the logarithm from the eighth root.

    Its size is never too large, and within 3% up to 5.
    """
    root = xp.sqrt(xp.sqrt(xp.sqrt(x)))
    return 16 * (root - 1) / (root + 1)

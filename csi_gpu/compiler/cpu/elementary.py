"""Sine, cosine and exponential as polynomials, which a CPU can evaluate in vector registers."""

import math
from collections.abc import Callable
from typing import NamedTuple

from csi_gpu.compiler.base.symbolic import Recorder, Symbol


class _Accuracy(NamedTuple):
    trigonometric_terms: int
    exponential_terms: int
    largest_exponent: float


# Enough Taylor terms to reach rounding error on |x| ≤ π/2 and on |x| ≤ ln(2)/2.
_ACCURACY = {32: _Accuracy(7, 8, 87.0), 64: _Accuracy(11, 14, 708.0)}
# π and ln 2 as a head with few bits, whose whole multiples are exact, and the remainder.
_PI = (3.140625, 9.67653589793238462643e-4)
_LN2 = (0.693359375, -2.12194440054690582768e-4)


def expansions(bits: int) -> dict[str, Callable[..., Symbol]]:
    """Return replacements for `sin`, `cos` and `exp` at this precision."""
    accuracy = _ACCURACY[bits]

    def alternating(first_power: int) -> list[float]:
        terms = range(accuracy.trigonometric_terms)
        return [(-1) ** k / math.factorial(2 * k + first_power) for k in terms]

    def sin(xp: Recorder, x: Symbol) -> Symbol:
        angle, sign = _half_turns(xp, x)
        return sign * angle * _horner(alternating(1), angle * angle)

    def cos(xp: Recorder, x: Symbol) -> Symbol:
        angle, sign = _half_turns(xp, x)
        return sign * _horner(alternating(0), angle * angle)

    def exp(xp: Recorder, x: Symbol) -> Symbol:
        limit = accuracy.largest_exponent
        x = xp.where(x > limit, limit, xp.where(x < -limit, -limit, x))
        doublings = xp.round(x * (1 / math.log(2)))
        rest = x - doublings * _LN2[0] - doublings * _LN2[1]
        series = [1 / math.factorial(k) for k in range(accuracy.exponential_terms)]
        return _horner(series, rest) * xp.apply("exp2", doublings)

    return {"sin": sin, "cos": cos, "exp": exp}


def _half_turns(xp: Recorder, x: Symbol) -> tuple[Symbol, Symbol]:
    """Write x = angle + nπ and return (angle, (−1)ⁿ)."""
    n = xp.round(x * (1 / math.pi))
    odd = n - 2 * xp.round(0.5 * n)
    return x - n * _PI[0] - n * _PI[1], 1 - 2 * (odd * odd)


def _horner(coefficients: list[float], x: Symbol) -> Symbol:
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value

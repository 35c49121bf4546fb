"""Conjugate gradients for (AᴴA + μ)x = b. They never wait for the device."""

from collections.abc import Callable
from typing import NamedTuple

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.tuning import reconstruction as tuned


class Estimate(NamedTuple):
    """With both at hand, a solver can go on from here without applying the operator."""

    x: Array
    normal_x: Array  # AᴴAx


def fit_plainly(normal: Callable[[Array], Array], b: Array) -> Estimate:
    """Start from zero, with only a slight penalty on the size of x."""
    zero = array_namespace(b).zeros_like(b)
    return improve(Estimate(zero, zero), normal, b, tuned.FIRST_PENALTY_SHARE, tuned.FIRST_STEPS)


def improve(
    start: Estimate, normal: Callable[[Array], Array], b: Array, mu: float, steps: int
) -> Estimate:
    x, normal_x = start
    rest = b - normal_x - mu * x
    size = _real_inner(rest, rest)
    direction = rest
    for _ in range(steps):
        image = normal(direction)
        change = image + mu * direction
        length = size / (_real_inner(direction, change) + TINY)
        x = x + length * direction
        normal_x = normal_x + length * image
        rest = rest - length * change
        before = size
        size = _real_inner(rest, rest)
        direction = rest + size / (before + TINY) * direction
    return Estimate(x, normal_x)


def inner(a: Array, b: Array) -> Array:
    """Return aᴴb, on the device."""
    xp = array_namespace(a)
    return xp.sum(xp.conj(a) * b)


def _real_inner(a: Array, b: Array) -> Array:
    return array_namespace(a).real(inner(a, b))

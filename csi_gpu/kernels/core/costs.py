"""Compare the costs of two fits of a sample."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums
from csi_gpu.kernels.core.statistics import indicator, scarcity
from csi_gpu.tuning import echo_errors as tuned

ROUNDING = 1e-4  # share of the energy that an exact fit may leave


@kernel
def paired_sums(xp: Namespace, costs: Planes, energy: Plane, floor: float) -> Plane:
    """The sums over tissue of both costs, of their squared difference, and of 1."""
    first, second = (xp.where(energy > floor, cost + ROUNDING * energy, 0.0) for cost in costs)
    square = (first - second) * (first - second)
    return partial_sums(xp, [first, second, square, indicator(xp, energy > floor, energy)])


@kernel
def vote(xp: Namespace, sums: Planes, clear: float, voxels: float, sign: float) -> Planes:
    """+1 if the first of the `paired_sums` is clearly less, −1 if more; doubled if decisively.

    Also `sign`, turned by a vote below zero.
    """
    first, second, scatter, tissue = sums
    ratio = xp.maximum(first, second) / (xp.minimum(first, second) + 1e-30)
    is_significant = xp.abs(first - second) > tuned.SIGNIFICANT * xp.sqrt(scatter)
    is_clear = ratio - 1 > (clear - 1) * scarcity(xp, tissue, voxels)
    strength = 1 + indicator(xp, ratio > tuned.DECISIVE, ratio)
    found = xp.where(is_significant & is_clear, xp.where(first < second, strength, -strength), 0.0)
    return found, sign * (1 - 2 * indicator(xp, found < 0, found))

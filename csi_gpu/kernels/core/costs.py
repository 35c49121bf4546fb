"""Compare the costs of two fits of a sample."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.kernels.core.statistics import indicator, scarcity
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning.quality import EXACT_FIT_ENERGY_SHARE


@kernel
def sum_pairs(xp: Namespace, costs: Planes, energy: Plane, floor: float) -> Plane:
    """Return the sums over tissue of both costs, of their squared difference, and of 1."""
    first, second = (
        xp.where(energy > floor, cost + EXACT_FIT_ENERGY_SHARE * energy, 0.0) for cost in costs
    )
    square = (first - second) * (first - second)
    return partial_sums(xp, [first, second, square, indicator(xp, energy > floor, energy)])


@kernel
def vote(xp: Namespace, sums: Planes, clear: float, voxels: float) -> Plane:
    """Give +1 if the first of `sum_pairs` is clearly less, −1 if more; twice if decisively."""
    first, second, scatter, tissue = sums
    ratio = xp.maximum(first, second) / (xp.minimum(first, second) + TINY)
    is_significant = xp.abs(first - second) > tuned.SIGN_STANDARD_ERRORS * xp.sqrt(scatter)
    is_clear = ratio - 1 > (clear - 1) * scarcity(xp, tissue, voxels)
    strength = 1 + indicator(xp, ratio > tuned.DECISIVE_SIGN_RATIO, ratio)
    return xp.where(is_significant & is_clear, xp.where(first < second, strength, -strength), 0.0)

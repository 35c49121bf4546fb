"""Compare the costs of two fits of a sample."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums
from csi_gpu.kernels.core.statistics import indicator

ROUNDING = 1e-4  # share of the energy that an exact fit may leave


@kernel
def paired_sums(xp: Namespace, costs: Planes, energy: Plane, floor: float) -> Plane:
    """The sums over tissue of both costs, of their squared difference, and of 1."""
    first, second = (xp.where(energy > floor, cost + ROUNDING * energy, 0.0) for cost in costs)
    square = (first - second) * (first - second)
    return partial_sums(xp, [first, second, square, indicator(xp, energy > floor, energy)])

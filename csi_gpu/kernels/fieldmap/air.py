"""Tell air, which is not worth fitting, from everything that may hold some signal."""

import math
from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, shift
from csi_gpu.kernels.core.arithmetic import total
from csi_gpu.tuning import start as tuned


def noise_ceiling(echoes: int, coils: int = 1) -> float:
    """Return the ‖s‖²/σ² that pure noise exceeds in about one voxel in a thousand.

    Combining coils keeps the largest singular value of the noise, which grows with their number.
    """
    return 2 * (math.sqrt(echoes) + math.sqrt(coils - 1)) ** 2 + 8 * math.sqrt(echoes) + 2


@kernel
def without_air(
    xp: Namespace,
    energy: Plane,
    noise2: float,
    tissue: float,
    echoes: int,
    axes: Sequence[int],
    plane: Sequence[int],
) -> Plane:
    """Give zero where a voxel is darker than `tissue`, and it and its surroundings are noise."""
    reaches = {axis: tuned.AIR_REACH_VOXELS if axis in plane else 1 for axis in axes}
    steps = [(a, s) for a, reach in reaches.items() for s in range(-reach, reach + 1) if s]
    around = [energy, *(shift(xp, energy, axis, step) for axis, step in steps)]
    level = 2 * echoes * tuned.AIR_ENERGY_OVER_NOISE * noise2
    excess = total(xp.where(x > 0, x - level, 0.0) for x in around)
    stands_out = (energy > noise_ceiling(echoes) * noise2) | (energy > tissue)
    return xp.where((excess > 0) | stands_out, energy, 0.0)

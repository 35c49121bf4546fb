"""The noise level of an image, from its own fit."""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.solvers.sampling import is_tissue, quantile

_CHI2_MEDIAN_OF_ONE = 0.4549
_DIMMEST_TISSUE = 4e-4  # energy relative to bright tissue; ghosts and ringing lie below it


class Noise(NamedTuple):
    sigma: float  # of each real component
    threshold: float  # the energy ‖s‖² above which a voxel counts as tissue


def noise_from(squares: Array, energy: Array, freedom: int) -> float:
    """σ of each real component, from values that follow σ²·χ² in tissue. Negatives are skipped.

    The median ignores the minority of voxels that the model does not describe.
    """
    xp = array_namespace(squares)
    median = read(quantile(xp.abs(squares), is_tissue(energy) & (squares >= 0), 0.5))[0]
    expected = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return math.sqrt(median / expected)


def tissue_threshold(noise: float, echoes: int, coils: int) -> float:
    """The energy ‖s‖² that pure noise exceeds in about one voxel in a thousand.

    Combining coils keeps the largest singular value of the noise, which grows with their number.
    """
    mean = 2 * (math.sqrt(echoes) + math.sqrt(coils - 1)) ** 2
    return max(noise**2 * (mean + 8 * math.sqrt(echoes) + 2), _DIMMEST_TISSUE * echoes)

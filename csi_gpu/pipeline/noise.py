"""Measure the noise of an image."""

import math
from typing import NamedTuple

from csi_gpu.kernels import weak_signal
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline.locate import VoxelFits
from csi_gpu.pipeline.neighbourhood import Neighbourhood
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import noise_from

_DIMMEST_TISSUE = 4e-4  # energy relative to bright tissue; ghosts and ringing lie below it


class Noise(NamedTuple):
    sigma: float  # of each real component
    threshold: float  # the energy ‖s‖² above which a voxel counts as tissue


def measure_noise(
    reader: EchoReader, fits: VoxelFits, around: Neighbourhood, settings: Settings
) -> Noise:
    if settings.noise is None:
        sigma = _from_fit(reader, fits, around, settings.fitting)
    else:
        sigma = settings.noise * reader.scale
    return Noise(sigma, _tissue_threshold(sigma, len(reader.echoes), settings.coils))


def _from_fit(
    reader: EchoReader, fits: VoxelFits, around: Neighbourhood, fitting: Fitting
) -> float:
    """From the residual, or if the fit leaves none, from the roughness of the field."""
    sample, freedom = reader.sample(), spare_values(fitting.model)
    if freedom:
        return noise_from(2 * fits.own.value[sample], fits.energy[sample], freedom)
    axis = next(iter(around.couplings), -1)
    bends = weak_signal.roughness(fits.own, fits.energy, fitting.search.ruler, axis)
    return noise_from(bends[sample], fits.energy[sample], 1)


def _tissue_threshold(noise: float, echoes: int, coils: int) -> float:
    """The energy ‖s‖² that pure noise exceeds in about one voxel in a thousand.

    Combining coils keeps the largest singular value of the noise, which grows with their number.
    """
    mean = 2 * (math.sqrt(echoes) + math.sqrt(coils - 1)) ** 2
    return max(noise**2 * (mean + 8 * math.sqrt(echoes) + 2), _DIMMEST_TISSUE * echoes)

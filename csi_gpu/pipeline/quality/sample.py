"""The regular sample of a volume on which its fit is judged."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.sampling import SAMPLE_SIZE, Index, part, plane_axes, summed
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.kernels.quality import counting
from csi_gpu.kernels.quality.silicone import Shifts
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA, PRESETS, fat_shift
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import SlabReader


class Counts(NamedTuple):
    """Of the visible voxels in each item."""

    visible: np.ndarray
    misfitting: np.ndarray
    mildly_misfitting: np.ndarray
    doubtful: np.ndarray
    beside_silicone: np.ndarray


class Sample(NamedTuple):
    where: Index
    visible: Array  # what a viewer would call tissue in the first echo, however fast it decays
    doubtful: Array


def shifts_at(tesla: float) -> Shifts:
    return Shifts(
        fat_shift(tesla), -PRESETS["silicone"].shifts_ppm[0] * HZ_PER_PPM_AND_TESLA * tesla
    )


def take_sample(
    slabs: SlabReader, fits: VoxelFits, confidence: Array, noise: Noise, fitting: Fitting
) -> tuple[Sample, Array]:
    """Also its `Counts`, on the device."""
    is_large = slabs.reader.sample(2 * SAMPLE_SIZE)  # or else all voxels are quicker
    index = slabs.reader.sample() if is_large else ()
    visible, doubtful, counts = counting.counts_of(
        slabs.read(index),
        Step._make(part(x, index) for x in fits.own),
        part(confidence, index),
        noise._replace(variance=part(noise.variance, index)),
        slabs.reader.bright_first_echo,
        shifts_at(fitting.field_strength),
        fitting.search.wrapping,
        plane_axes(fits.energy),
        residual_dof(fitting.model),
    )
    return Sample(index, visible, doubtful), summed(counts)

"""The regular sample of a volume on which its fit is judged."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import Index, part, plane_axes
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import counting
from csi_gpu.kernels.quality.silicone import Shifts
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA, PRESETS, fat_shift
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.tuning.samples import USUAL_SAMPLE_VOXELS


class Sample(NamedTuple):
    where: Index
    visible: Array  # what a viewer would call tissue in the first echo, however fast it decays
    doubtful: Array


def shifts_at(tesla: float) -> Shifts:
    silicone = -PRESETS["silicone"].shifts_ppm[0] * HZ_PER_PPM_AND_TESLA * tesla
    return Shifts(fat=fat_shift(tesla), silicone=silicone)


def take_sample(
    group: Group, fits: VoxelFits, confidence: Array, noise: Noise
) -> tuple[Sample, Array]:
    """Also return a stack of its `counting.Counts`, on the device."""
    reader = group.reader
    is_large = reader.sample(2 * USUAL_SAMPLE_VOXELS)  # or else all voxels are quicker
    index = reader.sample() if is_large else ()
    visible, doubtful, counts = counting.count_doubts(
        group.slabs.read(index),
        own=part(fits.own, index),
        confidence=part(confidence, index),
        noise=part(noise, index),
        bright=reader.bright_first_echo,
        shifts=shifts_at(group.fitting.field_strength),
        wrapping=group.fitting.search.wrapping,
        axes=plane_axes(fits.energy),
        dof=residual_dof(group.fitting.model),
    )
    return Sample(where=index, visible=visible, doubtful=doubtful), finish_sums(counts)

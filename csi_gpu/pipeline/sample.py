"""The regular sample of a volume on which its fit is judged."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.solvers.echoes import EchoReader, Index
from csi_gpu.solvers.sampling import quantile

_VISIBLE = 0.15**2  # of the first echo's energy in bright tissue; lungs and ghosts lie below it
_ABOVE_NOISE = 9.0  # times σ²; one voxel of air in a hundred exceeds it


class Sample(NamedTuple):
    where: Index
    visible: Array  # what a viewer would call tissue in the first echo, however fast it decays


def take_sample(reader: EchoReader, noise: Noise) -> Sample:
    index = reader.sample()
    signals = reader.read(index)
    first = signals.echoes[0].abs2()
    is_bright = first > _VISIBLE * quantile(first, signals.energy > 0, 0.99)
    return Sample(index, is_bright & (first > _ABOVE_NOISE * noise.variance[index]))

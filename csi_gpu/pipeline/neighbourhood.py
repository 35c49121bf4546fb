"""How far a voxel can rely on its neighbours along each axis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csi_gpu.kernels import search
from csi_gpu.kernels.search import Pooling
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import axes_of, noise_from

Couplings = Mapping[int, float]  # by axis

_SAMPLE_SIZE = 2048
_ALIKE = 2.0  # slices may differ this much more than neighbours in the plane, by anatomy alone
_FLOOR = 1e-4  # a variance, relative to bright tissue, that counts as no difference


class Neighbourhood(NamedTuple):
    couplings: Couplings
    pooling: Pooling


def finest_axes(couplings: Couplings) -> tuple[int, ...]:
    """The two axes of the imaging plane."""
    return tuple(sorted(sorted(couplings, key=lambda axis: -couplings[axis])[:2], reverse=True))


def measure_neighbourhood(reader: EchoReader, voxel_size: Sequence[float] | None) -> Neighbourhood:
    """A squared field step grows with the squared distance, so coupling falls with it.

    It falls further between slices that differ more than neighbours in the plane, as do slices
    with gaps or of unknown thickness. The least difference is an upper estimate of the noise.
    """
    axes, sizes = axes_of(reader.echoes[0]), voxel_size or (1.0, 1.0, 1.0)
    variances = {axis: _variance_between_neighbours(reader, axis) for axis in axes}
    finest = min((sizes[axis] for axis in axes), default=1.0)
    couplings = {axis: (finest / sizes[axis]) ** 2 for axis in axes}
    if len(axes) == 3:
        in_plane = max(variances[-1], variances[-2])
        couplings[-3] = min(couplings[-3], _ALIKE * (in_plane + _FLOOR) / (variances[-3] + _FLOOR))
    pooling = Pooling(finest_axes(couplings), min(variances.values(), default=0.0))
    return Neighbourhood(couplings, pooling)


def _variance_between_neighbours(reader: EchoReader, axis: int) -> float:
    here, ahead = list(reader.sample(_SAMPLE_SIZE)), list(reader.sample(_SAMPLE_SIZE))
    start, stop, step = here[axis].indices(reader.shape[axis])
    start = min(start, stop - 2)
    here[axis], ahead[axis] = slice(start, stop - 1, step), slice(start + 1, stop, step)
    sample = reader.read(tuple(here))
    squares = search.dissimilarity(sample, reader.read(tuple(ahead)))
    return noise_from(squares, sample.energy > reader.least_tissue, 2 * len(reader.echoes) - 2) ** 2

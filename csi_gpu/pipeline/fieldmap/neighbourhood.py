"""How far a voxel can rely on its neighbours along each axis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import largest_number
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.items import alike
from csi_gpu.data.sampling import axes_in, in_three, quantiles_of, variance_from
from csi_gpu.kernels.fieldmap import search
from csi_gpu.kernels.fieldmap.search import Pooling
from csi_gpu.tuning import start as tuned

Couplings = Mapping[int, np.ndarray]  # by axis, for each item

_SAMPLE_SIZE = 2048


class Neighbourhood(NamedTuple):
    couplings: Couplings
    pooling: Pooling
    air_variance: np.ndarray  # a low estimate of σ², from the dark voxels; zero without any


def measure_neighbourhoods(
    reader: EchoReader, voxel_size: Sequence[float] | None
) -> Iterator[tuple[EchoReader, Neighbourhood]]:
    """The items that have the same imaging plane, and their neighbourhood.

    A squared field step grows with the squared distance, so coupling falls with it. It falls
    further between slices that differ more than neighbours in the plane, as do slices with gaps or
    of unknown thickness. The least difference is an upper estimate of the noise.
    """
    axes, sizes, count = axes_in(reader.shape), voxel_size or (1.0, 1.0, 1.0), len(reader.items)
    raw = reader._replace(errors=None)  # neighbours share those
    found = {axis: _variances_between_neighbours(raw, axis) for axis in axes}
    variances = {axis: in_tissue for axis, (in_tissue, _) in found.items()}
    finest = min((sizes[axis] for axis in axes), default=1.0)
    couplings = {axis: np.full(count, (finest / sizes[axis]) ** 2) for axis in axes}
    if len(axes) == 3:
        in_plane = np.maximum(variances[-1], variances[-2])
        floor = tuned.NO_DIFFERENCE
        likeness = tuned.ALIKE * (in_plane + floor) / (variances[-3] + floor)
        couplings[-3] = np.minimum(couplings[-3], likeness)
    noise2, in_dark = np.min(list(found.values()) or np.zeros((1, 2, count)), axis=0)
    # Part of a voxel of pure noise passes for a multiple of its neighbour.
    in_air = np.minimum(noise2, in_dark * (1 + 1 / len(reader.echoes.order)))
    for plane, which in alike(_finest_axes(couplings, item) for item in range(count)).items():
        own = {axis: coupling[which] for axis, coupling in couplings.items()}
        pooling = Pooling(plane, per_item(noise2[which]))
        yield reader.select(which), Neighbourhood(own, pooling, in_air[which])


def _finest_axes(couplings: Couplings, item: int) -> tuple[int, ...]:
    finest = sorted(couplings, key=lambda axis: -couplings[axis][item])[:2]
    return tuple(sorted(finest, reverse=True))


def _variances_between_neighbours(reader: EchoReader, axis: int) -> np.ndarray:
    """In tissue, and in the darker rest; zero if there is none."""
    here = list(in_three(reader.sample(_SAMPLE_SIZE)))
    start, stop, step = here[axis].indices(reader.shape[axis])
    start, ahead = min(start, stop - 2), here.copy()
    here[axis], ahead[axis] = slice(start, stop - 1, step), slice(start + 1, stop, step)
    a, b = reader.read(tuple(here)), reader.read(tuple(ahead))
    squares = search.dissimilarity(a, b, per_item(reader.least_tissue), largest_number(a.energy))
    return variance_from(quantiles_of(squares, 0.5), 2 * len(a.echoes) - 2)

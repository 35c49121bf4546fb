"""How far a voxel can rely on its neighbours along each axis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import largest_number
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item, spread
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.items import take_numbers
from csi_gpu.data.reductions import find_quantiles, planes_in, variance_from
from csi_gpu.data.sampling import axes_in, in_three
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fieldmap import neighbours
from csi_gpu.tuning.samples import NEIGHBOUR_SAMPLE_VOXELS

Couplings = Mapping[int, EachItem]  # by axis

_TIE_MARGIN = 1e-6  # keeps ties for x and y, whatever the precision of the coupling along z


class Neighbourhood(NamedTuple):
    """See `neighbours.Levels` for the numbers."""

    couplings: Couplings
    plane: Axes  # the two axes that are coupled most
    noise2: EachItem
    air_variance: EachItem
    air_ceiling: EachItem

    def select(self, which: np.ndarray, plane: Axes) -> "Neighbourhood":
        """Take the items at those places, which have that imaging plane."""
        return Neighbourhood(
            couplings={axis: take_numbers(x, which) for axis, x in self.couplings.items()},
            plane=plane,
            noise2=take_numbers(self.noise2, which),
            air_variance=take_numbers(self.air_variance, which),
            air_ceiling=take_numbers(self.air_ceiling, which),
        )


@replayed
def measure_neighbourhood(reader: EchoReader, voxel_size: Sequence[float] | None) -> Neighbourhood:
    """A squared field step grows with the squared distance, so coupling falls with it.

    It falls further between slices that differ more than neighbours in the plane, as do slices with
    gaps or of unknown thickness. The least difference is an upper estimate of the noise.
    """
    axes = axes_in(reader.shape)
    sizes = voxel_size or (1.0, 1.0, 1.0)
    echoes = len(reader.echoes.order)
    finest = min((sizes[axis] for axis in axes), default=1.0)
    by_distance = {axis: (finest / sizes[axis]) ** 2 for axis in axes}

    medians = [_compare_neighbours(reader, axis) for axis in axes]
    if not medians:
        zero = statistics.fill(reader.least_tissue.array, 0.0)
        medians = [[zero, zero]]
    per_median = variance_from(1.0, 2 * echoes - 2)
    levels = neighbours.levels(medians, per_median, by_distance.get(-3, 1.0), echoes)

    couplings = {axis: per_item(np.full(len(reader.items), x)) for axis, x in by_distance.items()}
    if len(axes) == 3:
        couplings[-3] = spread(levels.through_slices)
    return Neighbourhood(
        couplings=couplings,
        plane=_find_most_coupled(by_distance),
        noise2=spread(levels.noise2),
        air_variance=spread(levels.air_variance),
        air_ceiling=spread(levels.air_ceiling),
    )


def find_imaging_planes(around: Neighbourhood, items: int) -> list[Axes]:
    """Each item of a volume has its own, since its slices may be unlike one another."""
    if len(around.couplings) < 3:
        return [around.plane] * items
    in_plane = {axis: around.couplings[axis].values.item(0) for axis in (-1, -2)}
    through_slices = fetch(around.couplings[-3].array).tolist()
    return [_find_most_coupled(in_plane | {-3: coupling}) for coupling in through_slices]


def _find_most_coupled(couplings: Mapping[int, float]) -> Axes:
    ranked = sorted(couplings, key=lambda axis: -couplings[axis] * (1 + _TIE_MARGIN * axis))
    return tuple(sorted(ranked[:2], reverse=True))


def _compare_neighbours(reader: EchoReader, axis: int) -> list[Array]:
    """Return their median difference in tissue, and in the darker rest; zero if there is none."""
    here = list(in_three(reader.sample(NEIGHBOUR_SAMPLE_VOXELS)))
    ahead = here.copy()
    start, stop, step = here[axis].indices(reader.shape[axis])
    start = min(start, stop - 2)
    here[axis] = slice(start, stop - 1, step)
    ahead[axis] = slice(start + 1, stop, step)
    own = reader.read(tuple(here))
    other = reader.read(tuple(ahead))
    squares = neighbours.dissimilarity(own, other, reader.least_tissue, largest_number(own.energy))
    return planes_in(find_quantiles(squares, 0.5))

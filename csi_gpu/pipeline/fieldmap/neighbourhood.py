"""How far a voxel can rely on its neighbours along each axis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.devices import largest_number
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.items import alike, picked
from csi_gpu.data.sampling import axes_in, fetched, in_three, planes_in, quantiles_of, variance_from
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.fieldmap import neighbours

Couplings = Mapping[int, Any]  # by axis, for each item

_SAMPLE_SIZE = 2048


class Neighbourhood(NamedTuple):
    """The numbers are for each item; see `neighbours.Levels`."""

    couplings: Couplings
    plane: tuple[int, ...]  # the two axes that are coupled most
    noise2: Any
    air_variance: Any
    air_ceiling: Any

    def select(self, which: np.ndarray) -> "Neighbourhood":
        couplings = {axis: picked(x, which) for axis, x in self.couplings.items()}
        return Neighbourhood(couplings, self.plane, *(picked(x, which) for x in self[2:]))


class Comparison:
    """Of each voxel with its neighbours. Making one does not wait for the device."""

    def __init__(self, reader: EchoReader, voxel_size: Sequence[float] | None) -> None:
        self._around = _measured(reader, voxel_size)
        couplings = self._around.couplings
        self._through_slices = Later(couplings[-3].array) if len(couplings) == 3 else None

    def groups(self, count: int, alone: bool) -> Iterator[tuple[np.ndarray, Neighbourhood]]:
        """Of that many items, those that have the same imaging plane; or each one `alone`."""
        around, planes = self._around, [self._around.plane] * count
        if self._through_slices:
            in_plane = {axis: around.couplings[axis].values.item(0) for axis in (-1, -2)}
            planes = [_finest(in_plane | {-3: z}) for z in fetched(self._through_slices).tolist()]
        for (plane, _), which in alike((x, item * alone) for item, x in enumerate(planes)).items():
            own = around if len(which) == count else around.select(which)
            yield which, own._replace(plane=plane)


@replayed
def _measured(reader: EchoReader, voxel_size: Sequence[float] | None) -> Neighbourhood:
    """A squared field step grows with the squared distance, so coupling falls with it.

    It falls further between slices that differ more than neighbours in the plane, as do slices with
    gaps or of unknown thickness. The least difference is an upper estimate of the noise.
    """
    axes, sizes, echoes = axes_in(reader.shape), voxel_size or (1.0,) * 3, len(reader.echoes.order)
    finest = min((sizes[axis] for axis in axes), default=1.0)
    by_distance = {axis: (finest / sizes[axis]) ** 2 for axis in axes}
    medians = [_medians_between_neighbours(reader, axis) for axis in axes]
    medians = medians or [[statistics.filled(reader.scale.array, 0.0)] * 2]
    per_median = variance_from(1.0, 2 * echoes - 2)
    levels = neighbours.levels(medians, per_median, by_distance.get(-3, 1.0), echoes)
    couplings = {axis: per_item(np.full(len(reader.items), x)) for axis, x in by_distance.items()}
    if len(axes) == 3:
        couplings[-3] = spread(levels.through_slices)
    return Neighbourhood(couplings, _finest(by_distance), *map(spread, levels[:3]))


def _finest(couplings: Mapping[int, float]) -> tuple[int, ...]:
    """The margin keeps ties for x and y, whatever the precision of the coupling along z."""
    finest = sorted(couplings, key=lambda axis: -couplings[axis] * (1 + 1e-6 * axis))[:2]
    return tuple(sorted(finest, reverse=True))


def _medians_between_neighbours(reader: EchoReader, axis: int) -> list[Array]:
    """In tissue, and in the darker rest; zero if there is none."""
    here = list(in_three(reader.sample(_SAMPLE_SIZE)))
    start, stop, step = here[axis].indices(reader.shape[axis])
    start, ahead = min(start, stop - 2), here.copy()
    here[axis], ahead[axis] = slice(start, stop - 1, step), slice(start + 1, stop, step)
    a, b = reader.read(tuple(here)), reader.read(tuple(ahead))
    squares = neighbours.dissimilarity(a, b, reader.least_tissue, largest_number(a.energy))
    return planes_in(quantiles_of(squares, 0.5))

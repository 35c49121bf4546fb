"""How a scan's slices are shown: as radiologists do, without air, and with any regions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.data.sampling import sample_index
from csi_gpu.files.common.text import printable
from csi_gpu.files.reading.labels import Region, paint
from csi_gpu.files.reading.regions import Space
from csi_gpu.separation.result import Result

_VISIBLE = 6.0  # noise deviations of signal below which a voxel's other maps are left blank
_SAMPLE_VOXELS = 300_000


class View(NamedTuple):
    is_transposed: bool = False
    flips: tuple[int, ...] = ()  # the axes of (slice, down, across), after transposing
    slices_rise: bool = False  # whether later slices lie nearer the head
    regions: np.ndarray | None = None  # see `labels.paint`
    names: Sequence[str] = ()  # of those regions

    def turn(self, slices: np.ndarray) -> np.ndarray:
        return np.flip(slices.swapaxes(1, 2) if self.is_transposed else slices, self.flips)

    def sizes(self, result: Result) -> tuple[float, float, float]:
        """Return a voxel's thickness, height and width, as it is shown."""
        z, y, x = (1.0, 1.0, 1.0, *(result.voxel_size or ()))[-3:]
        return (z, x, y) if self.is_transposed else (z, y, x)


def view_of(space: Space, file_format: str, regions: Sequence[Region] = ()) -> View:
    view = View(is_transposed=file_format.startswith("MATLAB"))
    if space.affine is not None:
        across, down, through = space.affine[:3, :3].T
        is_transposed = bool(np.abs(across).argmax() > np.abs(down).argmax())
        steps = (across, down) if is_transposed else (down, across)
        flips = tuple(axis for axis, v in enumerate(steps, 1) if v[np.abs(v).argmax()] > 0)
        view = View(is_transposed=is_transposed, flips=flips, slices_rise=bool(through[2] > 0))
    shown = [region for region in regions if region.voxels.size]
    if not shown:
        return view
    names = [printable(region.name or region.label)[:32] for region in shown]
    return view._replace(regions=paint(shown, space.shape), names=names)


def as_slices(values: object) -> np.ndarray:
    array = to_host(values)
    return array.reshape(-1, *array.shape[-2:])


def find_tissue(result: Result, slices: list[int] | slice) -> tuple[np.ndarray, float]:
    """Return where those slices have signal, and the signal of bright tissue."""
    total = sum(np.abs(as_slices(result[name])[slices]) for name in result.species)
    assert isinstance(total, np.ndarray)
    sample = total[sample_index(total.shape, _SAMPLE_VOXELS)]
    bright = percentile(sample[sample > 0], 99)
    noise = 0.0 if result.noise_std is None else np.max(result.noise_std)
    if result.noise_map is not None:
        noise = as_slices(result.noise_map)[slices]
    return total > np.clip(_VISIBLE * noise, 0.02 * bright, 0.3 * bright), bright


def percentile(values: np.ndarray, rank: float) -> float:
    values = values[np.isfinite(values)]
    return (float(np.percentile(values, rank)) if values.size else 0.0) or 1.0

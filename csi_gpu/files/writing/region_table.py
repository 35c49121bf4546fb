"""The statistics of labelled regions."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.kernels.composition import QUANTITIES
from csi_gpu.separation.result import Result

Rows = list[list[object]]

_MAPS = ("pdff", "r2star", "fieldmap", "swap_confidence", *QUANTITIES)
_STATISTICS = ("mean", "median", "std")


def region_tables(labels: np.ndarray, result: Result) -> tuple[Rows, Rows]:
    """For the whole volume and for each slice: a header, and a row for each label but 0."""
    maps = {name: to_host(x) for name in _MAPS if (x := getattr(result, name)) is not None}
    fitted, millilitres = to_host(result.mask), math.prod(result.voxel_size or [math.nan]) / 1000
    columns = (f"{name}_{kind}" for name in maps for kind in _STATISTICS)
    header: list[object] = ["label", "voxels", *columns, "volume_ml", "fat_volume_ml"]
    by_slice = [
        [z + 1, *row]
        for z, plane in enumerate(labels)
        for row in _rows(plane, fitted[z], {name: x[z] for name, x in maps.items()}, millilitres)
    ]
    return [header, *_rows(labels, fitted, maps, millilitres)], [["slice", *header], *by_slice]


def _rows(
    labels: np.ndarray, fitted: np.ndarray, maps: Mapping[str, np.ndarray], millilitres: float
) -> Iterator[list[object]]:
    """Over each region's fitted voxels. What is unknown stays empty."""
    inside = labels != 0
    labels, fitted, maps = labels[inside], fitted[inside], {n: x[inside] for n, x in maps.items()}
    for label in np.unique(labels):
        chosen = (labels == label) & fitted
        samples = {name: values[chosen].astype(float) for name, values in maps.items()}
        known = [x[np.isfinite(x)] for x in samples.values()]
        cells = [getattr(np, f)(x) if x.size else math.nan for x in known for f in _STATISTICS]
        cells += [millilitres * chosen.sum(), millilitres * np.sum(samples.get("pdff", math.nan))]
        yield [int(label), int(chosen.sum()), *("" if math.isnan(x) else float(x) for x in cells)]

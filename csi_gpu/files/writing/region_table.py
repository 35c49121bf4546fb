"""The statistics of labelled regions."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.files.writing.result_formats import VALID
from csi_gpu.kernels.measures.composition import QUANTITIES
from csi_gpu.separation.iron import liver_iron
from csi_gpu.separation.result import Result

Rows = list[list[object]]

_MAPS = ("pdff", "r2star", "fieldmap", "swap_confidence", *QUANTITIES)
_STATISTICS = ("mean", "median", "std")


def region_tables(labels: np.ndarray, result: Result, with_iron: bool = False) -> tuple[Rows, Rows]:
    """Make, for the whole volume and for each slice, a header, and a row for each label but 0."""
    names = (*_MAPS, *VALID.values())
    maps = {name: to_host(x) for name in names if (x := getattr(result, name)) is not None}
    fitted = to_host(result.mask)
    millilitres = math.prod(result.voxel_size or [math.nan]) / 1000

    def cells(chosen: Mapping[str, np.ndarray]) -> dict[str, float]:
        found = _statistics(chosen, millilitres) | valid_figures(chosen)
        if with_iron:
            mean = found.get("r2star_valid_mean", math.nan)
            found["liver_iron_mg_per_g"] = liver_iron(mean, result.field_strength or 0)
        return found

    def rows(z: int | slice) -> Iterator[list[object]]:
        """Take statistics over each region's fitted voxels. What is unknown stays empty."""
        inside = labels[z] != 0
        own = labels[z][inside]
        is_fitted = fitted[z][inside]
        values = {name: x[z][inside] for name, x in maps.items()}
        for label in np.unique(own):
            chosen = (own == label) & is_fitted
            found = cells({name: x[chosen] for name, x in values.items()}).values()
            yield [int(label), int(chosen.sum()), *("" if math.isnan(x) else x for x in found)]

    header: list[object] = ["label", "voxels", *cells({n: x.ravel()[:0] for n, x in maps.items()})]
    by_slice = [[z + 1, *row] for z in range(len(labels)) for row in rows(z)]
    return [header, *rows(slice(None))], [["slice", *header], *by_slice]


def valid_figures(voxels: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the share of these voxels that is valid, and the mean over those."""
    figures = {}
    for name, flags in VALID.items():
        if name in voxels and flags in voxels:
            figures[f"{flags}_share"] = _over(np.mean, voxels[flags])
            figures[f"{flags}_mean"] = _over(np.mean, voxels[name][voxels[flags]])
    return figures


def _statistics(voxels: Mapping[str, np.ndarray], millilitres: float) -> dict[str, float]:
    figures = {
        f"{name}_{kind}": _over(getattr(np, kind), voxels[name])
        for name in _MAPS
        if name in voxels
        for kind in _STATISTICS
    }
    fat = float(np.sum(voxels.get("pdff", math.nan), dtype=float))
    volumes = {"volume_ml": len(voxels["r2star"]), "fat_volume_ml": fat}
    return figures | {name: millilitres * count for name, count in volumes.items()}


def _over(statistic: Callable[[np.ndarray], Any], values: np.ndarray) -> float:
    known = values[np.isfinite(values)].astype(float)
    return float(statistic(known)) if known.size else math.nan

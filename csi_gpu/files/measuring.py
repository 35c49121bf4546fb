"""Measure regions in a result, without fitting again."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends import checks
from csi_gpu.backends.devices import to_host
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array
from csi_gpu.files.reading.completion import NO_THICKNESS
from csi_gpu.files.reading.labels import Region, erode, load_regions, regions_in
from csi_gpu.files.reading.loading import PathLike
from csi_gpu.files.reading.regions import Space
from csi_gpu.files.writing import region_table
from csi_gpu.files.writing.results import Saved, load_saved
from csi_gpu.separation.result import Result


def measure_regions(
    result: Result | PathLike,
    labels: Array | Mapping[str, Array] | PathLike,
    *,
    affine: np.ndarray | None = None,
    erode_mm: float = 0.0,
    liver_iron: bool = False,
) -> list[dict[str, Any]]:
    """Take each labelled region's statistics, as `csi-gpu measure` does.

    Args:
        result: A `Result`, or the path of one that any release saved.
        labels: Whole numbers on the maps' grid, with 0 for none, or a mask for each name. Or the
            path of a NIfTI, NRRD or .npy file, or of a folder of masks, on any grid.
        affine: The scan's, which places a file of labels on a `Result`. A saved one has its own.
        erode_mm: Leave out the voxels within so many millimetres of a region's outside.
        liver_iron: Add each region's iron, in mg/g.

    Returns:
        A dict for each label, with the columns of `regions.csv`. A figure that is unknown, or known
        to be wrong, is None, and `note` says why.

    Raises:
        ValueError: The labels miss the scan or cannot be read, or an option lacks what it needs.
        TypeError: `result` is neither a `Result` nor a path.

    Example:
        >>> import csi_gpu
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> result = csi_gpu.separate(echoes, times, 3.0)
        >>> (liver,) = csi_gpu.measure_regions(result, {"liver": body.labels == 4})
        >>> print(f"{liver['region']}: {liver['pdff_valid_mean']:.0%}")
        liver: 15%
    """
    erode_mm = checks.number(erode_mm, "erode_mm", "millimetres")
    if not isinstance(result, Result | str | os.PathLike):
        raise TypeError(f"result is a {type(result).__name__}; pass a Result, or the path of one.")
    saved = Saved(result, sidecar={}) if isinstance(result, Result) else load_saved(result)
    space = space_of(saved)
    if affine is not None:
        if np.shape(affine) != (4, 4):
            raise ValueError(f"affine has the shape {np.shape(affine)}; pass the scan's, 4 × 4.")
        space = space._replace(affine=np.asarray(affine, float))
    source = region_table.prepare(saved.result, space, liver_iron)
    if isinstance(labels, str | os.PathLike):
        regions = load_regions(Path(labels), space)
    else:
        regions = regions_in(_on_host(labels), tuple(saved.result.r2star.shape))
    eroded = erode_all(regions, space, erode_mm)
    return [region_table.measure_region(region, source) for region in eroded]


def space_of(saved: Saved) -> Space:
    shape: tuple[int, ...] = (1, 1, *saved.result.r2star.shape)
    affine = saved.sidecar.get("affine")
    sizes = saved.result.voxel_size
    if sizes and NO_THICKNESS in saved.sidecar.get("input", {}).get("notes", ()):
        sizes = sizes[-2:]
    return Space(
        shape=(math.prod(shape[:-2]), *shape[-2:]),
        affine=None if affine is None else np.array(affine),
        voxel_size=sizes,
        is_resized=saved.sidecar.get("settings", {}).get("voxel_size") is not None,
    )


def erode_all(regions: Sequence[Region], space: Space, millimetres: float | None) -> list[Region]:
    return [erode(region, space, millimetres) if millimetres else region for region in regions]


def _on_host(labels: Any) -> Any:
    if isinstance(labels, Mapping):
        return {name: _on_host(mask) for name, mask in labels.items()}
    return to_host(as_array(labels))

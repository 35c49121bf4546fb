"""Read an image that lies on a scan's grid, such as a mask."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.images import Grid
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.arrays import load_npy
from csi_gpu.files.reading.label_files import require_image
from csi_gpu.files.scan import FileError, reading


class Space(NamedTuple):
    """Where a scan and its maps lie."""

    shape: tuple[int, ...]  # (z, y, x)
    affine: np.ndarray | None
    voxel_size: tuple[float, ...] | None
    is_resized: bool = False  # by the user, so that other images may have the files' voxel size


def load_map(path: Path, space: Space) -> np.ndarray:
    """Load a NIfTI or .npy image as (z, y, x). Flipped or swapped axes of a NIfTI are turned."""
    require_image(path, "NIfTI or .npy")
    is_npy = path.suffix.lower() == ".npy"
    values = load_npy(path, Request()) if is_npy else _from_nifti(path, space)
    if values.dtype.kind not in "biuf":
        raise FileError(path, f"it holds {values.dtype} values", "Save a real image")
    if (1, *values.shape)[-3:] != space.shape or values.size != np.prod(space.shape):
        raise FileError(
            path,
            f"its grid is {values.shape}, but the scan's is {space.shape} along z, y and x",
            "Resample it to the scan",
        )
    return values.reshape(space.shape)


def turn_onto(space: Space, values: np.ndarray, affine: np.ndarray) -> np.ndarray | None:
    """Flip and swap the axes of an image (z, y, x) onto the scan's grid, if that is enough."""
    with forks.postponed():
        from nibabel import orientations

    assert space.affine is not None
    turn = orientations.io_orientation(np.linalg.inv(space.affine) @ affine)
    affine = affine @ orientations.inv_ornt_aff(turn, values.T.shape)
    turned = np.asarray(orientations.apply_orientation(values.T, turn)).T
    if space.is_resized:
        wanted, own = (np.linalg.norm(x[:3, :3], axis=0) for x in (space.affine, affine))
        affine = affine * [*(wanted / own), 1]
    return turned if Grid(turned.shape, affine).matches(Grid(space.shape, space.affine)) else None


def _from_nifti(path: Path, space: Space) -> np.ndarray:
    with forks.postponed():
        from csi_gpu.files.formats.nifti_volumes import open_volume

    image, affine = open_volume(path, Request())
    if np.prod(image.shape[3:]) > 1:
        raise FileError(path, f"it has the shape {image.shape}", "Save one volume")
    with reading(path):
        values = np.asarray(image.dataobj)
    values = values.reshape((*values.shape, 1, 1)[:3]).T
    if space.affine is None or sorted(values.shape) != sorted(space.shape):
        return values
    turned = turn_onto(space, values, affine)
    if turned is None:
        raise FileError(
            path,
            "its grid lies elsewhere in space than the scan's",
            "Resample it to the scan, or draw it on one of the maps",
        )
    return turned

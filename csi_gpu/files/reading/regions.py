"""Masks and label images on a scan's grid."""

from pathlib import Path

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.images import Grid
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.arrays import load_npy
from csi_gpu.files.scan import FileError, Scan, reading

_MOST_REGIONS = 10_000


def load_map(path: Path, scan: Scan, is_resized: bool = False) -> np.ndarray:
    """Load a NIfTI or .npy image as (z, y, x). A NIfTI whose axes are flipped or swapped is turned.

    If the scan `is_resized`, the image may still have the voxel size of its files.
    """
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
    shape = scan.echoes.shape[-3:]
    is_npy = path.suffix.lower() == ".npy"
    values = load_npy(path, Request()) if is_npy else _from_nifti(path, scan, is_resized)
    if values.dtype.kind not in "biuf":
        raise FileError(path, f"it holds {values.dtype} values", "Save a real image")
    if (1, *values.shape)[-3:] != shape or values.size != np.prod(shape):
        raise FileError(
            path,
            f"its grid is {values.shape}, but the scan's is {shape} along z, y and x",
            "Resample it to the scan",
        )
    return values.reshape(shape)


def load_labels(path: Path, scan: Scan, is_resized: bool = False) -> np.ndarray:
    values = np.nan_to_num(load_map(path, scan, is_resized).astype(float))
    labels = np.round(values).astype(np.int64)
    if np.abs(values - labels).max() > 1e-3 or len(np.unique(labels)) > _MOST_REGIONS:
        raise FileError(
            path,
            "it is not a label image",
            f"Save whole numbers for up to {_MOST_REGIONS} regions, with 0 for none",
        )
    return labels


def _from_nifti(path: Path, scan: Scan, is_resized: bool) -> np.ndarray:
    with forks.postponed():
        from nibabel import orientations

        from csi_gpu.files.formats.nifti_volumes import open_volume

    image, affine = open_volume(path, Request())
    with reading(path):
        values = np.asarray(image.dataobj)
        values = values.reshape((*values.shape, 1)[:3])
    if scan.affine is None:
        return values.T
    turn = orientations.io_orientation(np.linalg.inv(scan.affine) @ affine)
    affine = affine @ orientations.inv_ornt_aff(turn, values.shape)
    values = orientations.apply_orientation(values, turn).T
    if is_resized:
        wanted, own = (np.linalg.norm(x[:3, :3], axis=0) for x in (scan.affine, affine))
        affine = affine * [*(wanted / own), 1]
    if not Grid(values.shape, affine).matches(Grid(values.shape, scan.affine)):
        raise FileError(
            path,
            "its grid lies elsewhere in space than the scan's",
            "Resample it to the scan, or draw it on one of the maps",
        )
    return np.asarray(values)

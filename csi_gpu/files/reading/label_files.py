"""Read segmentations as programs save them, each on its own grid."""

import bz2
import gzip
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.arrays import load_npy
from csi_gpu.files.scan import FileError, reading

_NIFTI = re.compile(r"\.(nii(\.gz|\.bz2)?|hdr|img|mg[hz]|mnc)$", re.IGNORECASE)
_NRRD = re.compile(r"(\.seg)?\.nrrd$", re.IGNORECASE)
_OTHER_FORMATS = {
    "MetaImage": (".mha", ".mhd"),
    "DICOM, such as a SEG or an RTSTRUCT": (".dcm", ".ima"),
    "NRRD with a detached header": (".nhdr",),
    "a picture": (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp"),
    "MATLAB": (".mat",),
    "a surface mesh": (".stl", ".obj", ".vtk", ".vtp"),
    "an archive": (".zip", ".npz", ".mrb"),
}
_TO_RAS = {"right-anterior-superior": (1, 1), "left-anterior-superior": (-1, 1)}
_TO_RAS |= {"left-posterior-superior": (-1, -1), "ras": (1, 1), "las": (-1, 1), "lps": (-1, -1)}
_UNPACKERS: dict[str, Callable[[Any], Any]] = {"gz": gzip.open, "bz": bz2.open}
_ROUNDING = 1e-3
_MOST_REGIONS = 1000


class Layer(NamedTuple):
    """Segments that do not overlap."""

    values: np.ndarray  # whole numbers as (z, y, x), with 0 for none
    affine: np.ndarray | None  # None for a bare array
    names: Mapping[int, str]  # of the values that have one


def read_layers(path: Path) -> Iterator[Layer]:
    """Read a file, or a folder with one for each structure, a layer at a time."""
    if path.is_dir():
        return _from_folder(path)
    if _NRRD.search(path.name) and path.is_file():
        return _from_nrrd(path)
    require_image(path, "NIfTI, NRRD or .npy")
    return _from_array(path) if path.suffix.lower() == ".npy" else _from_nifti(path)


def require_image(path: Path, readable: str) -> None:
    """Refuse, by its name, a file that is neither .npy nor of NIfTI's family."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
    suffix = path.suffix.lower()
    if suffix != ".npy" and not _NIFTI.search(path.name):
        known = (name for name, suffixes in _OTHER_FORMATS.items() if suffix in suffixes)
        kind = next(known, suffix or "that of a file without a suffix")
        raise FileError(path, f"its format ({kind}) is not read here", f"Save it as {readable}")


def to_whole_numbers(source: object, values: np.ndarray, step: float = 0.0) -> np.ndarray:
    """`step` is that of stored integers which were rescaled, and so are off by up to half of it."""
    if values.dtype.kind not in "biuf":
        raise FileError(source, f"it holds {values.dtype} values", "Save whole numbers")
    whole = values
    is_whole = True
    if values.dtype.kind == "f":
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        whole = np.round(finite).astype(np.int64)
        is_whole = np.abs(finite - whole).max(initial=0) <= _ROUNDING + step / 2
    if not is_whole or len(np.unique(whole[whole != 0])) > _MOST_REGIONS:
        remedy = f"Save whole numbers for up to {_MOST_REGIONS} regions, with 0 for none"
        raise FileError(source, "it is not a label image", remedy)
    return whole.view(np.uint8) if whole.dtype == bool else whole


def _from_folder(folder: Path) -> Iterator[Layer]:
    stems = {path: _NRRD.sub("", _NIFTI.sub("", path.name)) for path in sorted(folder.iterdir())}
    files = [
        path
        for path, stem in stems.items()
        if stem != path.name and not stem.startswith(".") and path.suffix.lower() != ".img"
    ]
    if not files:
        remedy = "Pass a folder with a NIfTI mask for each structure, as TotalSegmentator writes"
        raise FileError(folder, "it holds no NIfTI or NRRD masks", remedy)
    for path in files:
        for layer in read_layers(path):
            present = np.unique(layer.values[layer.values != 0]).tolist()
            names = {value: f"{stems[path]} {value}" for value in present}
            if len(present) == 1:
                names = {present[0]: stems[path]}
            yield layer._replace(names=names | dict(layer.names))


def _from_array(path: Path) -> Iterator[Layer]:
    values = to_whole_numbers(path, load_npy(path, Request()))
    for volume in values.reshape(-1, *(1, 1, 1, *values.shape)[-3:]):
        yield Layer(values=volume, affine=None, names={})


def _from_nifti(path: Path) -> Iterator[Layer]:
    with forks.postponed():
        from csi_gpu.files.formats.nifti_volumes import open_volume

    image, affine = open_volume(path, Request())
    with reading(path):
        values = np.asarray(image.dataobj).T
    slope = abs(getattr(image.dataobj, "slope", 1.0))
    is_rescaled = image.get_data_dtype().kind in "iu" and slope < 1
    for volume in values.reshape(-1, *(1, 1, 1, *values.shape)[-3:]):
        whole = to_whole_numbers(path, volume, step=slope if is_rescaled else 0.0)
        yield Layer(values=whole, affine=affine, names={})


def _from_nrrd(path: Path) -> Iterator[Layer]:
    with forks.postponed():
        import nrrd

    with reading(path), path.open("rb") as file:
        header = nrrd.read_header(line.decode(errors="replace") for line in file)
        if {"data file", "datafile"} & header.keys():
            raise FileError(path, "its data lie in another file", "Save it as one .nrrd file")
        Request().allow(path, tuple(header["sizes"].tolist()), 8)
        _require_claimed_size(path, file, header)
        values = nrrd.read_data(header, file, str(path))
        affine, is_spatial = _geometry_of(path, header)
        segments = list(_segments_in(header))
    others = np.flatnonzero(~is_spatial).tolist()
    values = np.moveaxis(values, others, range(-len(others), 0)).T
    for number, volume in enumerate(values.reshape(-1, *values.shape[-3:])):
        names = {value: name for layer, value, name in segments if layer == number}
        yield Layer(values=to_whole_numbers(path, volume), affine=affine, names=names)


def _require_claimed_size(path: Path, file: IO[bytes], header: Mapping[str, Any]) -> None:
    """pynrrd unpacks all that a file holds, whatever its header says."""
    if unpack := _UNPACKERS.get(header["encoding"][:2]):
        start = file.tell()
        with unpack(file) as content:
            content.seek(8 * math.prod(header["sizes"].tolist()))  # in pieces, which it discards
            if content.read(1):
                raise FileError(path, "it holds more data than its header claims", "Save it again")
        file.seek(start)


def _geometry_of(path: Path, header: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the affine to RAS, and which of the file's axes are those of space."""
    directions = np.array(header.get("space directions", [[np.nan]]), float)
    is_spatial = np.isfinite(directions).all(axis=1)
    signs = _TO_RAS.get(header.get("space", "").lower())
    if signs is None or directions[is_spatial].shape != (3, 3):
        cause = "it does not say where it lies in the patient"
        raise FileError(path, cause, "Save it from 3D Slicer, or as NIfTI")
    affine = np.eye(4)
    affine[:3, :3] = directions[is_spatial].T
    affine[:3, 3] = header.get("space origin", 0)
    return np.diag([*signs, 1, 1]) @ affine, is_spatial


def _segments_in(header: Mapping[str, Any]) -> Iterator[tuple[int, int, str]]:
    """Yield each segment's layer, value and name. Before 4.11, 3D Slicer gave each a layer."""
    for key, name in header.items():
        if found := re.fullmatch(r"Segment(\d+)_Name", key):
            layer = header.get(f"Segment{found[1]}_Layer", found[1])
            value = header.get(f"Segment{found[1]}_LabelValue", 1)
            yield int(layer), int(value), name

"""Open a NIfTI file, and tell what its fourth and fifth axes hold."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.plausibility import are_signed
from csi_gpu.files.common.request import BEST_COMPRESSION, Request, require_room
from csi_gpu.files.scan import FileError, reading

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the code of the unit: metres and microns
_UNIT_OF_SPACE = 0b111
_PARTS_AGREE = 0.1  # of the magnitude, which a scanner may filter


class Clues(NamedTuple):
    """From the names and sidecars of a file and of those beside it."""

    times: int  # how many it states
    is_one_echo: bool
    has_both_parts: bool
    may_have_coils: bool


def open_volume(path: Path, request: Request) -> tuple[Any, np.ndarray]:
    """Return the image and its affine in millimetres. Its size is checked, and its data unread."""
    with forks.postponed():
        import nibabel

    with reading(path):
        image = nibabel.load(path, mmap=False)
        request.allow(path, image.shape, max(8, image.get_data_dtype().itemsize))
        data = Path(image.file_map["image"].filename)
        room = data.stat().st_size * (BEST_COMPRESSION if data.suffix.lower() == ".gz" else 1)
        require_room(path, image.shape, image.get_data_dtype().itemsize, room)
        affine = np.array(image.affine, float)
        if isinstance(image.header, nibabel.Nifti1Header):  # Analyze has no units
            affine[:3] *= _MILLIMETRES.get(int(image.header["xyzt_units"]) & _UNIT_OF_SPACE, 1.0)
    return image, affine


def read_values(path: Path, volume: Any, dtype: Any = None) -> np.ndarray:
    """Read an opened volume, as (x, y, z, ...). ISA-L unpacks it sooner than NiBabel's gzip."""
    with forks.postponed():
        from isal import igzip
        from nibabel.arrayproxy import ArrayProxy

    stored = volume.dataobj
    with reading(path):
        if not path.name.lower().endswith(".nii.gz"):
            return np.asarray(stored, dtype)
        layout = (stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter)
        with igzip.open(path) as file:
            return np.asarray(ArrayProxy(file, layout, mmap=False), dtype)


def find_cartesian_parts(path: Path, volume: Any) -> tuple[int, int] | None:
    """Find the real and imaginary ones among the volumes of one echo, by a third's magnitude.

    GE's come in that order. In the other, only the sign of the phase would differ.
    """
    if len(volume.shape) != 4 or volume.shape[3] > 4 or volume.get_data_dtype().kind == "c":
        return None
    parts = np.nan_to_num(read_values(path, volume, np.float32)).T
    signed = np.flatnonzero(are_signed(parts, (1, 2, 3))).tolist()
    for (real, imaginary), size in itertools.product(itertools.combinations(signed, 2), parts):
        error = np.hypot(parts[real], parts[imaginary]) - size
        if np.linalg.norm(error) < _PARTS_AGREE * np.linalg.norm(size):
            return real, imaginary
    return None


def axes_of(path: Path, volume: Any, clues: Clues, request: Request) -> tuple[int, int]:
    """Find the axes of the echoes and of the coils.

    Nothing in a header tells coils from repetitions.
    """
    sizes = (*volume.shape, 1, 1, 1)[:5]
    counts = {clues.times, request.count_given_times()}
    is_odd = clues.is_one_echo or sizes[3] / 2 in counts
    if sizes[3] > 1 and (clues.has_both_parts or (is_odd and _share_signed(path, volume) == 0.5)):
        cause = f"its {sizes[3]} volumes are magnitudes and phases, merged into one file"
        raise FileError(path, cause, "Split them, or convert the scan again with dcm2niix -m n")
    if request.echo_axis is not None or request.coil_axis is not None:
        return _named_axes(path, sizes, request)
    if clues.is_one_echo and sizes[3] > 1:
        cause = f"it is one echo, but holds {sizes[3]} volumes, as repetitions of a scan do"
        remedy = "Split them, and keep one repetition of each echo in a folder"
        if sizes[3] <= 4 and _share_signed(path, volume) * sizes[3] >= 2:
            cause = f"it is one echo in {sizes[3]} volumes, which may be real and imaginary parts"
            remedy = "Split them into files that end in _real and _imaginary, or into repetitions"
        if clues.may_have_coils or volume.get_data_dtype().kind == "c":
            remedy += ". If they are coils instead, pass coil_axis (--coil-axis 3)"
        raise FileError(path, cause, remedy)
    if sizes[3] > 1:
        has_echoes_last = sizes[3] not in counts and sizes[4] in counts
    else:
        has_echoes_last = not clues.is_one_echo
    return (4, 3) if has_echoes_last and sizes[4] > 1 else (3, 4)


def _share_signed(path: Path, volume: Any) -> float:
    """Return the share of the volumes that are real, and have large negative values."""
    if volume.get_data_dtype().kind == "c":
        return 0.0
    return float(np.mean(are_signed(read_values(path, volume), (0, 1, 2))))


def _named_axes(path: Path, sizes: Sequence[int], request: Request) -> tuple[int, int]:
    ndim = 5 if sizes[4] > 1 else 4
    named = [None if x is None else x % ndim for x in (request.echo_axis, request.coil_axis)]
    if not {*named} <= {None, 3, 4} or named[0] == named[1]:
        raise FileError(path, "its echoes and coils lie on axes 3 and 4", "Name one of those")
    return (4, 3) if named[0] == 4 or named[1] == 3 else (3, 4)

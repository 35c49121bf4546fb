"""Open a NIfTI file, and tell what its fourth and fifth axes hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.plausibility import are_signed
from csi_gpu.files.common.request import BEST_COMPRESSION, Request, require_room
from csi_gpu.files.scan import FileError, reading

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


class Clues(NamedTuple):
    """From the names and sidecars of a file and of those beside it."""

    times: int  # how many it states
    is_one_echo: bool
    has_both_parts: bool
    may_have_coils: bool


def open_volume(path: Path, request: Request) -> tuple[Any, np.ndarray]:
    """Return the image, with its size checked but its data unread, and its affine in
    millimetres.
    """
    with forks.postponed():
        import nibabel

    with reading(path):
        image = nibabel.load(path, mmap=False)
        request.allow(path, image.shape, max(8, image.get_data_dtype().itemsize))
        data = Path(image.file_map["image"].filename)
        room = data.stat().st_size * (BEST_COMPRESSION if data.suffix.lower() == ".gz" else 1)
        require_room(path, image.shape, image.get_data_dtype().itemsize, room)
        affine = np.array(image.affine, float)
        if hasattr(image.header, "get_xyzt_units"):  # Analyze has none
            affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    return image, affine


def axes_of(path: Path, volume: Any, clues: Clues, request: Request) -> tuple[int, int]:
    """Find the axes of the echoes and of the coils.

    Nothing in a header tells coils from repetitions.
    """
    sizes = (*volume.shape, 1, 1, 1)[:5]
    counts = {clues.times, 0 if request.echo_times is None else len(request.echo_times)}
    is_odd = clues.is_one_echo or sizes[3] / 2 in counts
    if sizes[3] > 1 and (clues.has_both_parts or (is_odd and _has_both_parts(path, volume))):
        cause = f"its {sizes[3]} volumes are magnitudes and phases, merged into one file"
        raise FileError(path, cause, "Split them, or convert the scan again with dcm2niix -m n")
    if request.echo_axis is not None or request.coil_axis is not None:
        return _named_axes(path, sizes, request)
    if clues.is_one_echo and sizes[3] > 1:
        cause = f"it is one echo, but holds {sizes[3]} volumes, as repetitions of a scan do"
        remedy = "Split them, and keep one repetition of each echo in a folder"
        if clues.may_have_coils or volume.get_data_dtype().kind == "c":
            remedy += ". If they are coils instead, pass coil_axis (--coil-axis 3)"
        raise FileError(path, cause, remedy)
    is_last = (
        sizes[3] not in counts and sizes[4] in counts if sizes[3] > 1 else not clues.is_one_echo
    )
    return (4, 3) if is_last and sizes[4] > 1 else (3, 4)


def _has_both_parts(path: Path, volume: Any) -> bool:
    with reading(path):
        is_real = volume.get_data_dtype().kind != "c"
        return is_real and np.mean(are_signed(np.asarray(volume.dataobj), (0, 1, 2))) == 0.5


def _named_axes(path: Path, sizes: Sequence[int], request: Request) -> tuple[int, int]:
    ndim = 5 if sizes[4] > 1 else 4
    named = [None if x is None else x % ndim for x in (request.echo_axis, request.coil_axis)]
    if not {*named} <= {None, 3, 4} or named[0] == named[1]:
        raise FileError(path, "its echoes and coils lie on axes 3 and 4", "Name one of those")
    return (4, 3) if named[0] == 4 or named[1] == 3 else (3, 4)

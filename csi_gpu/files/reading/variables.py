"""Make a scan of named arrays, which is what MATLAB, HDF5 and NumPy files hold."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.files.reading.request import Contents, Request
from csi_gpu.files.scan import FileError

_IMAGES = ("images", "multiecho", "echoes", "data", "signal")
_ECHO_TIMES = ("te", "te_s", "echo_times", "echotimes", "tes")
_FIELD = ("fieldstrength", "fieldstrength_t", "field_strength", "tesla")
_VOXEL_SIZE = ("voxel_size", "voxelsize", "voxelsize_mm")


class Variable(NamedTuple):
    ndim: int
    is_complex: bool
    read: Callable[[], np.ndarray]

    @staticmethod
    def of(value: object) -> "Variable":
        array = np.asarray(value)
        return Variable(array.ndim, array.dtype.kind == "c", lambda: array)


def from_variables(
    kind: str, path: Path, variables: Mapping[str, Variable], request: Request, x_first: bool
) -> Contents:
    """With `x_first`, images are (x, y, [z, [coil,]] echo); otherwise (echo, [z,] y, x)."""
    named = {name.lower(): variable for name, variable in variables.items()}

    def small(names: Sequence[str]) -> np.ndarray | None:
        value = next((named[name].read() for name in names if name in named), None)
        return None if value is None or value.size == 0 else np.asarray(value, float)

    images = _images(path, named, request)
    if images.dtype.kind != "c":
        raise FileError(
            path,
            "its images are real, so the scan is magnitude-only",
            "Save complex images, with their phase",
        )
    times, field, sizes, flag = map(
        small, (_ECHO_TIMES, _FIELD, _VOXEL_SIZE, ["precessionisclockwise"])
    )
    known = times if request.echo_times is None else request.echo_times
    contents = Contents(
        format=kind,
        echoes=_arranged(path, images, request, x_first, None if known is None else known.size),
        echo_times=None if times is None else times.ravel(),
        field_strength=None if field is None else float(field.ravel()[0]),
        voxel_size=None if sizes is None else sizes.ravel()[:: -1 if x_first else 1].tolist(),
        affine=None if x_first else small(["affine"]),
        sign_stated=flag is not None,
    )
    if flag is not None and flag.ravel()[0] <= 0:
        contents.echoes = contents.echoes.conj()
        contents.notes.append("Conjugated, as PrecessionIsClockwise asks.")
    if "mask" in named:
        mask, shape = named["mask"].read(), contents.echoes.shape[2:]
        mask = mask.T if x_first else mask
        if np.squeeze(mask).shape == tuple(n for n in shape if n > 1):
            contents.mask = mask.reshape(shape) != 0
    return contents


def _images(path: Path, named: Mapping[str, Variable], request: Request) -> np.ndarray:
    if request.variable is not None:
        found = [name for name in named if name == request.variable.lower()]
    else:
        stacks = [name for name, variable in named.items() if variable.ndim >= 3]
        usual = [name for name in _IMAGES if name in stacks]
        complex_ones = [name for name in stacks if named[name].is_complex]
        found = [name for name in usual if name in complex_ones][:1] or complex_ones or usual[:1]
    if len(found) != 1:
        amount = "several arrays that could be" if found else "no array that looks like"
        names = ", ".join(list(found or named)[:10]) or "none"
        raise FileError(
            path,
            f"it holds {amount} the echoes (variables: {names})",
            "Name the complex images with variable (--variable)",
        )
    return named[found[0]].read()


def _arranged(
    path: Path, images: np.ndarray, request: Request, x_first: bool, count: int | None
) -> np.ndarray:
    """The images with the axes (echo, coil, z, y, x)."""
    ndim = images.ndim
    echo = (-1 if x_first else 0) if request.echo_axis is None else request.echo_axis
    coil = 3 if request.coil_axis is None and x_first and ndim == 5 else request.coil_axis
    if coil is None and ndim == 5 and echo == 0 and images.shape[1] == 1:
        coil = 1
    named = [echo] if coil is None else [echo, coil]
    if (
        not all(-ndim <= axis < ndim for axis in named)
        or len({axis % ndim for axis in named}) < len(named)
        or not 2 <= ndim - len(named) <= 3
    ):
        raise FileError(
            path,
            f"its images have the shape {images.shape}",
            "Store two or three spatial axes, and name the others with echo_axis and coil_axis "
            "(--echo-axis, --coil-axis)",
        )
    if count is not None and images.shape[echo] != count:
        raise FileError(
            path,
            f"its images have the shape {images.shape}, with {images.shape[echo]} echoes for "
            f"{count} echo times",
            "Check the echo times, or name the axis with echo_axis (--echo-axis)",
        )
    space = [axis for axis in range(ndim) if axis not in [a % ndim for a in named]]
    images = images.transpose(*named, *space[:: -1 if x_first else 1])
    return images.reshape(
        len(images), -1 if coil is not None else 1, *(1, *images.shape[len(named) :])[-3:]
    )

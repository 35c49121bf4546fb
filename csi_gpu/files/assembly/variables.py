"""Make a scan of named arrays, which is what MATLAB, HDF5 and NumPy files hold."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.files.assembly import phase
from csi_gpu.files.assembly.images import group_by
from csi_gpu.files.assembly.parts import read_parts
from csi_gpu.files.assembly.series import MAGNITUDE_ONLY
from csi_gpu.files.common.request import Acquisition, Contents, Request
from csi_gpu.files.scan import FileError

Name = tuple[str, ...]  # the structs or groups that hold a variable, and then its own name
DEEPEST = 8

# Names are compared in lower case and without underscores. Each setting has its factor to our unit.
_IMAGES = ("images", "multiecho", "echoes", "data", "signal")
_MAGNITUDES = ("mag", "magn", "magnitude", "magnitudes", "abs")
_PAIRS = {
    "phase": (_MAGNITUDES, ("phase", "phases", "pha", "ph", "phs", "angle")),
    "imaginary": (("real", "re"), ("imag", "imaginary", "im")),
}
_ECHO_TIMES = {"te": 1, "tes": 1, "echotimes": 1, "echotime": 1, "tems": 1e-3, "echotimesms": 1e-3}
_MEGAHERTZ = {"centerfreqhz": 1e-6, "imagingfrequency": 1}
_TESLA = {"fieldstrength": 1, "fieldstrengtht": 1, "tesla": 1, "magneticfieldstrength": 1, "b0": 1}
_REPETITION = {"tr": 1, "trs": 1, "repetitiontime": 1, "trms": 1e-3}
_FLIP = {"flipangle": 1, "flipangledeg": 1, "fa": 1}
_VOXEL_SIZE = {"voxelsize": 1, "voxelsizemm": 1}
_MOST_NUMBERS = 1000  # in a setting; a variable of its name with more is a map


class Variable(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @staticmethod
    def of(value: object) -> "Variable":
        array = np.asarray(value)
        return Variable(array.shape, array.dtype.kind == "c", lambda: array)


class _Images(NamedTuple):
    """One array, or a pair and the kind of its second."""

    names: tuple[Name, ...]
    second: str | None = None

    @property
    def scope(self) -> Name:
        return self.names[0][:-1]

    def __str__(self) -> str:
        return ".".join(self.names[0])


def from_variables(
    kind: str, path: Path, variables: Mapping[Name, Variable], request: Request, x_first: bool
) -> Contents:
    """With `x_first`, images are (x, y, [z, [coil,]] echo); otherwise (echo, [z,] y, x)."""
    images, others = _choose(path, variables, request)
    nearest = _by_distance(variables, images, others)

    def setting(units: Mapping[str, float], is_needed: bool = True) -> np.ndarray | None:
        return _setting(path, variables, nearest, units, is_needed)

    def number(units: Mapping[str, float], is_needed: bool) -> float | None:
        values = setting(units, is_needed)
        return float(values[0]) if values is not None and np.ptp(values) == 0 else None

    times = setting(_ECHO_TIMES, request.echo_times is None)
    flag = number({"precessionisclockwise": 1}, True)
    known = times if request.echo_times is None else request.echo_times
    count = None if known is None else known.size
    parts = [
        _arrange(path, _numeric(path, name, variables[name]), request, x_first, count)
        for name in images.names
    ]
    echoes, notes = _join(path, parts, images, request)
    sizes = setting(_VOXEL_SIZE, False)
    affine = None if x_first else setting({"affine": 1})
    contents = Contents(
        format=kind,
        echoes=echoes,
        echo_times=times,
        acquisition=Acquisition(
            megahertz=number(_MEGAHERTZ, False),
            tesla=number(_TESLA, False),
            repetition_time=number(_REPETITION, False),
            flip_angle=number(_FLIP, False),
        ),
        voxel_size=None if sizes is None else sizes[:: -1 if x_first else 1].tolist(),
        affine=affine.reshape(4, 4) if affine is not None and affine.size == 16 else affine,
        sign_stated=flag is not None,
        notes=notes,
    )
    if flag is not None and flag <= 0:
        contents.echoes = contents.echoes.conj()
        contents.notes.append("Conjugated, as PrecessionIsClockwise asks.")
    for name in [name for names in nearest for name in names if _plain(name) == "mask"][:1]:
        mask = variables[name].read()
        shape = contents.echoes.shape[2:]
        mask = mask.T if x_first else mask
        if np.squeeze(mask).shape == tuple(n for n in shape if n > 1):
            contents.mask = mask.reshape(shape) != 0
    return contents


def _plain(name: Name) -> str:
    return name[-1].lower().replace("_", "")


def _choose(
    path: Path, variables: Mapping[Name, Variable], request: Request
) -> tuple[_Images, list[_Images]]:
    """Return the images, and all others that could be those of a scan."""
    stacks = [name for name, variable in variables.items() if variable.ndim >= 3]
    pairs = [
        _Images((a, b), second)
        for second, (firsts, seconds) in _PAIRS.items()
        for a in stacks
        if _plain(a) in firsts
        for b in stacks
        if _plain(b) in seconds and a[:-1] == b[:-1]
    ]
    whole = [_Images((name,)) for name in stacks if variables[name].is_complex]
    counts = {n[:-1]: math.prod(x.shape) for n, x in variables.items() if _plain(n) in _ECHO_TIMES}
    timed = [f for f in whole + pairs if counts.get(f.scope) in variables[f.names[0]].shape]
    usual = [found for found in whole if _plain(found.names[0]) in _IMAGES]
    taken = {found.scope for found in usual}
    # A struct with echo times of its own is a scan, whatever its images are called.
    likely = usual + [found for found in timed if found.scope not in taken]
    real = [_Images((name,)) for name in stacks if _plain(name) in (*_IMAGES, *_MAGNITUDES)]
    candidates = (
        likely
        or whole + pairs
        or real
        or [_Images((name,)) for name in stacks if request.magnitude_only]
    )
    found = candidates
    if request.variable is not None:
        everything = [*pairs, *(_Images((name,)) for name in variables)]
        found = _find_by_name(everything, candidates, request.variable.lower())
    if len(found) != 1:
        amount = "several arrays that could be" if found else "no array that looks like"
        names = ", ".join(
            list(map(str, found or (_Images((name,)) for name in stacks or variables)))[:10]
        )
        remedy = (
            "Name the images with variable (--variable)" if stacks else "Save them as one array"
        )
        raise FileError(
            path, f"it holds {amount} the echoes (variables: {names or 'none'})", remedy
        )
    return found[0], [other for other in candidates if other != found[0]]


def _find_by_name(
    everything: list[_Images], candidates: list[_Images], wanted: str
) -> list[_Images]:
    """Find a variable by its full name, by that of its struct, or by its own."""
    in_full = [found for found in everything if str(found).lower() == wanted][:1]
    by_scope = [found for found in candidates if ".".join(found.scope).lower() == wanted]
    by_own = {
        found.names[0]: found for found in everything[::-1] if found.names[0][-1].lower() == wanted
    }
    return in_full or by_scope or list(by_own.values())[::-1]


def _by_distance(
    names: Collection[Name], images: _Images, others: list[_Images]
) -> list[list[Name]]:
    """Return the variables that may describe `images`, nearest first.

    Those of other scans may not.
    """
    foreign = {other.scope for other in others} - {images.scope}

    def distance(name: Name) -> tuple[int, int]:
        shared = next(n for n in range(len(name), -1, -1) if name[:n] == images.names[0][:n])
        return -shared, len(name)

    def is_foreign(name: Name) -> bool:
        owners = (name[:n] for n in range(len(name) - 1, -1, -1))
        return (
            next((scope for scope in owners if scope in foreign or scope == images.scope), None)
            in foreign
        )

    return group_by(
        sorted((name for name in names if not is_foreign(name)), key=distance), distance
    )


def _setting(
    path: Path,
    variables: Mapping[Name, Variable],
    nearest: list[list[Name]],
    units: Mapping[str, float],
    is_needed: bool,
) -> np.ndarray | None:
    """Return the nearest numbers of that meaning. Equally near ones that disagree give nothing."""
    for names in nearest:
        read = (
            (n, variables[n].read()) for n in names if _plain(n) in units and variables[n].ndim < 3
        )
        found = {
            ".".join(name): x.astype(float).ravel() * units[_plain(name)]
            for name, x in read
            if 0 < x.size <= _MOST_NUMBERS and x.dtype.kind in "biuf"
        }
        first = next(iter(found.values()), None)
        if first is None:
            continue
        if all(x.shape == first.shape and np.allclose(x, first, 1e-4, 0) for x in found.values()):
            return first
        if is_needed:
            remedy = (
                "Pass echo_times (--echo-times-ms)"
                if units is _ECHO_TIMES
                else "Keep only the right one"
            )
            raise FileError(path, f"its {' and '.join(found)} disagree", remedy)
        break
    return None


def _numeric(path: Path, name: Name, variable: Variable) -> np.ndarray:
    values = variable.read()
    if values.dtype.kind not in "iufc":
        raise FileError(
            path,
            f"its {'.'.join(name)} holds no numbers",
            "Name the images with variable (--variable)",
        )
    return values if values.dtype.kind in "fc" else values.astype(np.float32)


def _join(
    path: Path, parts: list[np.ndarray], images: _Images, request: Request
) -> tuple[np.ndarray, list[str]]:
    if images.second is None:
        if parts[0].dtype.kind != "c" and not request.magnitude_only:
            cause = "its images are real, so the scan is magnitude-only"
            raise FileError(path, cause, f"Save complex images, with their phase, {MAGNITUDE_ONLY}")
        return parts[0], []
    first, second = (part.real for part in parts)
    if first.shape != second.shape:
        raise FileError(
            path, f"its {images} and their {images.second} differ in shape", "Save them again"
        )
    if images.second == "imaginary":
        return first + 1j * second, ["Read from real and imaginary images."]
    if request.magnitude_only:
        return first, []
    readers = [(a.view, b.view) for a, b in zip(first, second, strict=True)]
    polar = read_parts(readers, first.shape[1:], progress=False)
    note = phase.to_complex(polar, path, request.phase_scale)
    return polar.values, ["Read from magnitude and phase images.", note]


def _arrange(
    path: Path, images: np.ndarray, request: Request, x_first: bool, count: int | None
) -> np.ndarray:
    """Return the images with the axes (echo, coil, z, y, x)."""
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
            f"{count} echo times{request.times_source}",
            "Check the echo times, or name the axis with echo_axis (--echo-axis)",
        )
    if 0 in images.shape:
        raise FileError(path, "its images are empty", "Export the scan again")
    space = [axis for axis in range(ndim) if axis not in [a % ndim for a in named]]
    images = images.transpose(*named, *space[:: -1 if x_first else 1])
    return images.reshape(
        len(images), -1 if coil is not None else 1, *(1, *images.shape[len(named) :])[-3:]
    )

"""Read NumPy and BART array files. Nothing is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from csi_gpu.files.assembly.plausibility import require_plausible_times
from csi_gpu.files.assembly.variables import Name, Variable, from_variables
from csi_gpu.files.common.request import Contents, Request, require_room
from csi_gpu.files.common.text import read_text
from csi_gpu.files.scan import FileError, reading

_BART_COIL = 3
_BART_ECHO = 5
_BART_SLICE = 13
_BART_TIMES = ("{}_te", "{}_echo_times", "te", "echo_times")


def read_npy(path: Path, request: Request) -> Contents:
    return from_variables(
        "NumPy", path, {("echoes",): Variable.of(load_npy(path, request))}, request, x_first=False
    )


def read_npz(path: Path, request: Request) -> Contents:
    with reading(path), zipfile.ZipFile(path) as archive:
        named = npz_variables(archive, path, request).items()
        variables: dict[Name, Variable] = {(name,): x for name, x in named}
        return from_variables("NumPy", path, variables, request, x_first=False)


def load_npy(path: Path, request: Request) -> np.ndarray:
    with reading(path), path.open("rb") as file:
        return _array(file, path.stat().st_size, path, request)


def npz_variables(archive: zipfile.ZipFile, path: Path, request: Request) -> dict[str, Variable]:
    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(member) as file:
            return _array(file, member.file_size, path, request)

    variables = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                shape, dtype = _header(file)
            # An array of objects is offered as images so that reading it explains the refusal.
            shape = (1, 1, 1) if dtype.hasobject else shape
            variables[member.filename[:-4]] = Variable(
                shape, dtype.kind == "c", functools.partial(read, member)
            )
    return variables


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    reader = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    return shape, dtype


def _array(file: IO[bytes], size: int, path: Path, request: Request) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise FileError(
            path,
            "it holds pickled Python objects, which are unsafe to load",
            "Save plain numeric arrays",
        )
    request.allow(path, shape, dtype.itemsize)
    require_room(path, shape, dtype.itemsize, size)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def bart_file(base: Path, suffix: str) -> Path | None:
    """Return the .cfl or .hdr file of a BART array, named with either suffix or none."""
    name = (base.stem if base.suffix.lower() in (".cfl", ".hdr") else base.name) + suffix
    siblings = sorted(base.parent.iterdir()) if base.parent.is_dir() else []
    found = [file for file in siblings if file.name.casefold() == name.casefold()]
    return next((file for file in found if file.stem == name[:-4]), found[0] if found else None)


def load_cfl(path: Path, request: Request) -> np.ndarray:
    """Return a BART array with all 16 dimensions."""
    header = bart_file(path, ".hdr")
    data = bart_file(path, ".cfl")
    if header is None or data is None:
        raise FileError(
            path,
            f"its {'.cfl' if header else '.hdr'} file is missing",
            "Keep the .cfl and .hdr files together",
        )
    with reading(header):
        lines = [line.strip() for line in read_text(header).splitlines() if line.strip()]
        start = next(
            (i + 1 for i, line in enumerate(lines) if line.lower().strip("# ") == "dimensions"), 0
        )
        shape = [int(word) for word in lines[start].split()]
    if not 0 < len(shape) <= 16 or 0 in shape:
        raise FileError(header, "it is not a BART header", "Write the array again")
    request.allow(header, shape, 8)
    if data.stat().st_size != 8 * math.prod(shape):
        cause = (
            f"it holds {data.stat().st_size} bytes where its header claims "
            f"{8 * math.prod(shape)}, so it is truncated or mismatched"
        )
        raise FileError(data, cause, "Copy both files again")
    return np.fromfile(data, "<c8").reshape(shape + [1] * (16 - len(shape)), order="F")


def cfl_echo_times(path: Path, request: Request) -> np.ndarray:
    """Read seconds, from a BART array of milliseconds."""
    return load_cfl(path, request).real.ravel().astype(float) / 1000


def read_cfl(path: Path, request: Request) -> Contents:
    data = load_cfl(path, request)
    if data.shape[2] == 1:
        data = data.swapaxes(2, _BART_SLICE)
    echo = _BART_ECHO if request.echo_axis is None else request.echo_axis
    kept = [echo, _BART_COIL, 2, 1, 0]
    if others := [axis for axis, size in enumerate(data.shape) if size > 1 and axis not in kept]:
        cause = (
            f"it uses dimension {others[0]}, but echoes belong in {_BART_ECHO} and coils in "
            f"{_BART_COIL}"
        )
        raise FileError(
            path, cause, "Rearrange it with `bart transpose`, or pass echo_axis (--echo-axis)"
        )
    if not 3 < echo < 16:
        raise FileError(
            path, f"its echoes cannot be in dimension {echo}", "Move them with `bart transpose`"
        )
    contents = Contents(
        "BART", np.moveaxis(data, kept, range(5)).reshape([data.shape[axis] for axis in kept])
    )
    base = path.stem if path.suffix.lower() in (".cfl", ".hdr") else path.name
    beside = (bart_file(path.with_name(name.format(base) + ".cfl"), ".cfl") for name in _BART_TIMES)
    if request.echo_times is None and (times := next(filter(None, beside), None)):
        contents.echo_times = cfl_echo_times(times, request)
        require_plausible_times(times, contents.echo_times)
        contents.notes.append(
            "Echo times read, as milliseconds, from the BART array beside the images."
        )
    return contents

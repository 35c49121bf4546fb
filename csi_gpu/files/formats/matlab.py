"""Read MATLAB files of version 5."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.variables import DEEPEST, Name, Variable, from_variables
from csi_gpu.files.common.request import Contents, Request
from csi_gpu.files.scan import FileError, reading

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_matlab(path: Path, request: Request) -> Contents:
    with reading(path):
        variables = (
            v for name, x in load_version5(path, request).items() for v in _walk((name,), x)
        )
        return from_variables("MATLAB", path, dict(variables), request, x_first=True)


def _walk(name: Name, value: object) -> Iterator[tuple[Name, Variable]]:
    """Structs and cells are opened. Where there are several, they are numbered from 1."""
    if not isinstance(value, np.ndarray) or len(name) > DEEPEST:
        return
    if not value.dtype.hasobject:
        yield name, Variable.of(value)
        return
    for index, element in enumerate(value.ravel("F"), 1):
        own = (*name, str(index)) if value.size > 1 else name
        for key in value.dtype.names or ():
            yield from _walk((*own, key), element[key])
        yield from () if value.dtype.names else _walk(own, element)


def load_version5(path: Path, request: Request) -> dict[str, np.ndarray]:
    """Load all arrays of a MATLAB file, once their claimed sizes have passed."""
    with forks.postponed():
        from scipy.io import loadmat

    size = path.stat().st_size
    claimed = 0
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if kind == _COMPRESSED:
                length = struct.unpack(
                    f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8)
                )[1]
            claimed += length
            request.allow(path, [claimed], 1)
            if end > size:
                raise FileError(path, "it is truncated", "Copy or save it again")
            file.seek(end)
    return {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}

"""Read MATLAB files of version 5."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.variables import DEEPEST, Name, Variable, from_variables
from csi_gpu.files.common.request import Contents, Request, require_room
from csi_gpu.files.scan import reading

_HEADER_BYTES = 128
_TAG_BYTES = 8
_MATRIX = 14  # this and the next are types of elements
_COMPRESSED = 15
_WITHOUT_FULL_SHAPE = (5, 17)  # the classes of sparse matrices and of opaque objects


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

    plain = io.BytesIO()
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = "<" if header[-2:] == b"IM" else ">"
        plain.write(header)
        while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
            kind, length = struct.unpack(f"{order}II", tag)
            request.allow(path, [plain.tell() + length], 1)
            require_room(path, [length], 1, path.stat().st_size - file.tell())
            content = file.read(length)
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                tag = unpacker.decompress(content, _TAG_BYTES)
                length = struct.unpack(f"{order}II", tag)[1]
                request.allow(path, [plain.tell() + length], 1)
                # One byte more makes zlib reach its checksum.
                content = unpacker.decompress(unpacker.unconsumed_tail, length + 1)[:length]
            _check_shapes(path, memoryview(content), order)
            plain.writelines([tag, content])
            del content
    return {name: value for name, value in loadmat(plain).items() if isinstance(value, np.ndarray)}


def _check_shapes(path: Path, matrix: memoryview, order: str) -> None:
    """SciPy allocates what a shape claims, also in a cell. Each entry takes at least a byte."""
    parts = list(_split(matrix, order))
    if len(parts) < 2:
        return
    (_, flags), (_, dimensions) = parts[:2]
    if struct.unpack_from(f"{order}I", flags)[0] & 0xFF not in _WITHOUT_FULL_SHAPE:
        require_room(path, np.frombuffer(dimensions, f"{order}i4").tolist(), 1, len(matrix))
    for kind, content in parts:
        if kind == _MATRIX:
            _check_shapes(path, content, order)


def _split(matrix: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element inside."""
    start = 0
    while start + _TAG_BYTES <= len(matrix):
        kind, length = struct.unpack_from(f"{order}II", matrix, start)
        start += _TAG_BYTES
        if kind >> 16:  # a small element lies within its tag
            yield kind & 0xFFFF, matrix[start - 4 : start]
            continue
        yield kind, matrix[start : start + length]
        start += length + -length % _TAG_BYTES

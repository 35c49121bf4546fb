"""The variables of an HDF5 file, which is also what MATLAB 7.3 writes."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from csi_gpu.files.assembly.variables import DEEPEST, Name, Variable
from csi_gpu.files.common.request import BEST_COMPRESSION, Request, require_room
from csi_gpu.files.scan import FileError


def members(group: Any) -> dict[str, Any]:
    """Links to other files are not followed."""
    return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def variables_of(file: Any, path: Path, request: Request, is_matlab: bool) -> dict[Name, Variable]:
    seen = set()

    def walk(item: Any, name: Name) -> Iterator[tuple[Name, Variable]]:
        is_group = isinstance(item, h5py.Group)
        if not is_matlab:
            yield from (((*name, key), Variable.of(value)) for key, value in item.attrs.items())
        if is_group and item.id not in seen and len(name) < DEEPEST:
            seen.add(item.id)
            for key, member in members(item).items():
                yield from () if key.startswith("#") else walk(member, (*name, key))
        elif isinstance(item, h5py.Dataset) and item.dtype == h5py.ref_dtype and is_matlab:
            if item.id in seen:
                return
            seen.add(item.id)
            request.allow(path, item.shape, 1000)
            require_plausible(item, path, request)
            for index, reference in enumerate(np.ravel(item[()]), 1):  # cells and arrays of structs
                if reference and len(name) < DEEPEST:
                    is_cell = item.attrs.get("MATLAB_class") == b"cell"
                    inner = (*name, str(index)) if is_cell else (*name[:-1], str(index), name[-1])
                    yield from walk(file[reference], inner)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            is_complex = item.dtype.kind == "c" or len(item.dtype.names or ()) == 2
            yield (
                name,
                Variable(
                    item.shape,
                    is_complex,
                    functools.partial(_array, item, path, request, is_matlab),
                ),
            )

    return dict(walk(file, ()))


def require_plausible(dataset: Any, path: Path, request: Request) -> None:
    """HDF5 fills in what was never written, so a tiny file can claim any shape."""
    if dataset.external or dataset.is_virtual:
        raise FileError(
            path, "it keeps its data in other files", "Save it as one self-contained file"
        )
    request.allow(path, dataset.shape, dataset.dtype.itemsize)
    room = BEST_COMPRESSION * dataset.file.id.get_filesize()
    require_room(path, dataset.shape, dataset.dtype.itemsize, room)


def values_of(dataset: Any, path: Path, request: Request, index: Any = ()) -> np.ndarray:
    """A compound of two fields is a complex number."""
    require_plausible(dataset, path, request)
    values = np.asarray(dataset[index])
    if len(values.dtype.names or ()) == 2:
        real, imag = sorted(values.dtype.names or (), key=lambda name: name.lower().startswith("i"))
        return np.asarray(values[real] + 1j * values[imag])
    return values


def _array(dataset: Any, path: Path, request: Request, is_matlab: bool) -> np.ndarray:
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    values = values_of(dataset, path, request)
    return values.T if is_matlab else values

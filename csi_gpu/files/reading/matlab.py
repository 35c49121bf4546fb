"""Read MATLAB files of version 5 and 7.3, and HDF5 files in the BMRR layout."""

import functools
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.files.reading.request import Contents, Request
from csi_gpu.files.reading.variables import Variable, from_variables
from csi_gpu.files.scan import FileError, reading

_HEADER_BYTES, _COMPRESSED = 128, 15


def read_matlab(path: Path, request: Request) -> Contents:
    with reading(path):
        variables: dict[str, Variable] = {}
        for name, value in load_version5(path, request).items():
            if value.dtype.names is None:
                variables.setdefault(name, Variable.of(value))
            elif _is_scan(value.dtype.names):
                if value.size != 1:
                    raise FileError(
                        path, f"its {name} holds {value.size} scans", "Save each to its own file"
                    )
                variables.update(
                    {key: Variable.of(value.flat[0][key]) for key in value.dtype.names}
                )
        return from_variables("MATLAB", path, variables, request, x_first=True)


def load_version5(path: Path, request: Request) -> dict[str, np.ndarray]:
    """All arrays of a MATLAB file, once their claimed sizes have passed."""
    from scipy.io import loadmat

    size, claimed = path.stat().st_size, 0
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


def read_hdf5(path: Path, request: Request, is_matlab: bool) -> Contents:
    import h5py

    def members(group: Any) -> dict[str, Any]:
        """Links to other files are not followed."""
        return {
            name: group[name]
            for name in group
            if isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    with reading(path), h5py.File(path, "r") as file:
        items = members(file)
        for item in list(items.values()):
            if isinstance(item, h5py.Group) and _is_scan(item):
                items.update(members(item))
        variables = {}
        for name, item in [("", file), *items.items()]:
            if not is_matlab:
                variables.update({key: Variable.of(value) for key, value in item.attrs.items()})
            if isinstance(item, h5py.Dataset):
                is_complex = item.dtype.kind == "c" or len(item.dtype.names or ()) == 2
                read = functools.partial(_dataset, item, path, request, is_matlab)
                variables[name] = Variable(item.ndim, is_complex, read)
        return from_variables(
            "MATLAB 7.3" if is_matlab else "HDF5", path, variables, request, x_first=True
        )


def _is_scan(fields: Any) -> bool:
    return "images" in {str(name).lower() for name in fields}


def _dataset(dataset: Any, path: Path, request: Request, is_matlab: bool) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise FileError(
            path, "it keeps its data in other files", "Save it as one self-contained file"
        )
    request.allow(path, dataset.shape, dataset.dtype.itemsize)
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    values = np.asarray(dataset[()])
    if values.dtype.names:
        real, imag = sorted(values.dtype.names, key=lambda name: name.lower().startswith("i"))
        values = values[real] + 1j * values[imag]
    return values.T if is_matlab else values

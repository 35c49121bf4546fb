"""Write one compressed NIfTI-1 image.

Importing nibabel for this would take longer than separating a small scan, as it imports pydicom.
"""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

_TYPES = {"uint8": 2, "float32": 16, "complex64": 32, "float64": 64, "complex128": 1792}
_HEADER_BYTES = 348
_DATA_OFFSET = 352
_MOST_AXES = 7
_LONGEST_AXIS = 32_767
_SCANNER = 1
_ALIGNED = 2
_MILLIMETRES = 2
_GZIP = 16 + isal_zlib.MAX_WBITS
_PIECE = 1 << 19  # bytes, which stay in the cache until they are written


def write_image(path: Path, array: np.ndarray, affine: np.ndarray, is_scanners: bool) -> None:
    """The last axis of `array` is x. `is_scanners` tells a true affine from mere voxel sizes."""
    array = np.atleast_1d(array.astype(np.uint8) if array.dtype == bool else array)
    if array.ndim > _MOST_AXES or max(array.shape) > _LONGEST_AXIS:
        raise ValueError(f"NIfTI cannot hold maps of shape {array.shape}; choose the format npz.")
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    content = data.reshape(-1).view(np.uint8).data
    packer = isal_zlib.compressobj(1, isal_zlib.DEFLATED, _GZIP)
    with path.open("wb") as file:
        file.write(packer.compress(_header(array, affine, is_scanners)))
        for start in range(0, len(content), _PIECE):
            file.write(packer.compress(content[start : start + _PIECE]))
        file.write(packer.flush())


def _header(array: np.ndarray, affine: np.ndarray, is_scanners: bool) -> bytearray:
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    handedness, quaternion = _orientation(affine[:3, :3] / np.where(sizes > 0, sizes, 1))
    header = bytearray(_DATA_OFFSET)
    fields: tuple[tuple[Any, ...], ...] = (
        (0, "i", _HEADER_BYTES),
        (40, "8h", array.ndim, *array.shape[::-1], *[1] * (_MOST_AXES - array.ndim)),
        (70, "2h", _TYPES[array.dtype.name], 8 * array.itemsize),
        (76, "8f", handedness, *sizes, 1, 1, 1, 1),
        (108, "3f", _DATA_OFFSET, 1, 0),  # then the slope and the intercept
        (123, "B", _MILLIMETRES),
        (252, "2h", *((_SCANNER, _SCANNER) if is_scanners else (0, _ALIGNED))),
        (256, "18f", *quaternion, *affine[:3, 3], *affine[:3].ravel()),
        (344, "4s", b"n+1"),
    )
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", header, offset, *values)
    return header


def _orientation(directions: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the third axis's sign, and the vector part of the nearest rotation's quaternion."""
    handedness = -1.0 if np.linalg.det(directions) < 0 else 1.0
    r = directions * [1, 1, handedness]
    twist = np.array([r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]])
    # The quaternion is the leading eigenvector of this matrix (Bar-Itzhack, 2000).
    form = np.block([[r + r.T - r.trace() * np.eye(3), twist[:, None]], [twist, r.trace()]])
    *vector, scalar = np.linalg.eigh(form)[1][:, -1]
    return handedness, np.array(vector) * (-1 if scalar < 0 else 1)

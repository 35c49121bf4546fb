"""Stack the slices or slabs of one image by their own positions, whatever the format."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from csi_gpu.files.assembly.images import EXPORT_AGAIN, Grid
from csi_gpu.files.common.folders import File
from csi_gpu.files.scan import FileError

Piece = TypeVar("Piece")

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
_UNEVEN = 0.05  # share of the slice spacing by which positions may be off through rounding
_ACROSS = 0.7  # the least cosine between a stack's direction and the normal of its slices


class Place(NamedTuple):
    """Of a slice or a slab, in LPS millimetres."""

    path: File
    shape: tuple[int, ...]  # (z, y, x)
    corner: np.ndarray  # the centre of the first voxel
    steps: np.ndarray  # along x, y and z; that of a slice counts only if it is alone

    @staticmethod
    def around(
        path: File, shape: tuple[int, ...], centre: np.ndarray, steps: np.ndarray
    ) -> "Place":
        return Place(path, shape, centre - (np.array(shape[::-1]) - 1) / 2 @ steps, steps)


def stacked(pieces: Iterable[Piece], place: Callable[[Piece], Place]) -> list[Piece]:
    pieces = list(pieces)
    normal = place(pieces[0]).steps[2]
    return sorted(pieces, key=lambda piece: float(place(piece).corner @ normal))


def grid_of(places: Sequence[Place], stated: float = 0.0) -> Grid:
    """Find the grid of pieces in order. `stated` is the spacing of the slices, if that is given."""
    first = places[0]
    affine = np.eye(4)
    is_even = True
    for path, shape, corner, steps in places:
        if not (np.isfinite(corner).all() and np.isfinite(steps).all()):
            cause = "it lacks its position, orientation or pixel spacing"
            raise FileError(path, cause, "Export it with its geometry")
        if shape[1:] != first.shape[1:] or np.abs(steps - first.steps)[:2].max() > 1e-3:
            cause = f"its grid or orientation does not match that of {_other(first.path, path)}"
            raise FileError(path, cause, "Keep one stack of slices")
    paths = [x.path for x in places for _ in range(x.shape[0])]
    corners = np.array([x.corner + z * x.steps[2] for x in places for z in range(x.shape[0])])
    affine[:3] = np.column_stack([*first.steps, corners[0]])
    if len(places) > 1:
        _refuse_repeats(paths, corners)
        affine[:3, 2] = step = (corners[-1] - corners[0]) / (len(corners) - 1)
        normal = np.cross(*first.steps[:2])
        if abs(step @ normal) < _ACROSS * np.linalg.norm(step) * np.linalg.norm(normal):
            cause = "its slices do not step across their plane, so their orientation is wrong"
            raise FileError(first.path, cause, "Export the scan again, as DICOM if you can")
        is_even = _is_even(paths, corners, stated)
    return Grid((len(corners), *first.shape[1:]), LPS_TO_RAS @ affine, is_even)


def _refuse_repeats(paths: Sequence[File], corners: np.ndarray) -> None:
    gaps = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    if gaps.min() < 1e-3:
        path = paths[gaps.argmin() + 1]
        twin = paths[gaps.argmin()]
        cause = (
            f"it repeats the slice and echo time of {_other(twin, path)}, as repeated scans, "
            "separate coils, and echoes with a wrong echo time or contrast do"
        )
        remedy = "Keep one coil-combined acquisition, with each echo's own time"
        raise FileError(path, cause, remedy)


def _is_even(paths: Sequence[File], corners: np.ndarray, stated: float) -> bool:
    """Refuse a stack that lacks a slice."""
    steps = np.diff(corners, axis=0)
    gaps = np.linalg.norm(steps, axis=1)
    multiples = gaps / (stated if 0 < 1.9 * stated < gaps[0] and len(gaps) == 1 else gaps.min())
    is_whole = len(gaps) == 1 or np.abs(multiples - np.round(multiples)).max() <= _UNEVEN
    if is_whole and multiples.max() > 1.5:
        cause = f"the next slice is {gaps.max():.3g} mm away, so a slice is missing"
        raise FileError(paths[gaps.argmax()], cause, EXPORT_AGAIN)
    return bool(np.ptp(steps, axis=0).max() <= _UNEVEN * gaps.min())


def _other(other: File, own: File) -> str:
    return "another of its images" if other == own else other.name

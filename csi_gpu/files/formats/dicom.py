"""Find the images in DICOM files. Pixels are read only when an image is."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from csi_gpu.files.assembly.images import Found, Grid, StoredImage, group_by
from csi_gpu.files.assembly.stacking import Place, grid_of, stacked
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.progress import counted, once
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.dicom_frames import Frame, is_dicom, read_frames
from csi_gpu.files.formats.dicom_pixels import read_pixels
from csi_gpu.files.formats.study import read_study
from csi_gpu.files.scan import FileError, reading

Pixels = Mapping[File, Callable[[], Any]]  # of files with many frames, which images share


def add_dicom(found: Found, files: Sequence[File], request: Request) -> None:
    frames = _headers(found, files, request)
    shared = {
        f.path: once(functools.partial(read_pixels, f.path, request)) for f in frames if f.index
    }
    add_frames(found, frames, shared, request)


def add_frames(found: Found, frames: Sequence[Frame], shared: Pixels, request: Request) -> None:
    found.skip_derived((f.number, f.derived) for f in frames if f.derived)
    found.derived |= {
        (f.series, f.echo_number or 0) for f in frames if f.derived and not f.echo_time
    }
    for series in group_by(
        (f for f in frames if not f.derived), lambda f: (f.series, f.origin[:2])
    ):
        has_gains = {frame.gain is not None for frame in series if frame.component != "phase"}
        stacks = group_by(series, lambda f: (f.component, f.version, round(f.echo_time, 6)))
        found.images += [
            _image(echo, shared, len(has_gains) == 1, request)
            for stack in stacks
            for echo in _echoes(stack)
        ]


def _headers(found: Found, files: Sequence[File], request: Request) -> list[Frame]:
    frames: dict[tuple[object, ...], Frame] = {}
    for file in counted(files, len(files), "Looking at files", request.progress):
        try:
            with reading(file):
                for f in read_frames(file, request) if is_dicom(file) else ():
                    key = (f.instance, f.series, f.origin[:2], f.index, f.component, f.echo_time)
                    frames.setdefault((*key, f.position.tobytes()), f)  # a copy counts once
        except FileError as error:
            found.broken.append((None, error))
            found.skipped.append(f"{file.name}: truncated or damaged")
    return list(frames.values())


def _echoes(stack: list[Frame]) -> list[list[Frame]]:
    """Some scanners give every echo the first one's time, so that only the numbers differ."""
    repeats = len({frame.position.tobytes() for frame in stack}) < len(stack)
    return group_by(stack, lambda frame: repeats and frame.echo_number)


def _image(
    stack: list[Frame], shared: Pixels, are_gains_alike: bool, request: Request
) -> StoredImage:
    stack = stacked(stack, _place)
    first = stack[0]
    is_phase = stack[0].component == "phase"
    is_raw = first.vendor == "siemens" and is_phase  # with or without rescale tags

    def plane(frame: Frame) -> np.ndarray:
        with reading(frame.path):
            pixels = (
                shared[frame.path]() if frame.path in shared else read_pixels(frame.path, request)
            )
            stored = pixels[frame.index].astype(np.float32)
        if is_raw:
            return stored
        return (stored * frame.slope + frame.intercept) * (1.0 if is_phase else frame.gain or 1.0)

    def read() -> np.ndarray:
        if not (is_phase or are_gains_alike):
            cause = "only some images of its series have Philips' private scale slope (2005,100E)"
            raise FileError(first.path, cause, "Export it again, with all private tags")
        return np.stack(list(map(plane, stack)))

    is_milliradians = first.vendor == "philips" and abs(first.intercept + 3142) < 2
    starts = [frame.origin.start for frame in stack if frame.origin.start is not None]
    return StoredImage(
        format="DICOM",
        paths=[frame.path for frame in stack],
        series=first.series,
        version=first.version,
        number=first.number,
        label=first.label,
        origin=first.origin._replace(start=min(starts, default=None)),
        acquisition=first.acquisition,
        vendor=first.vendor,
        component=str(first.component),
        echo_time=first.echo_time,
        echo_number=first.echo_number,
        phase_scale="unsigned4096" if is_raw else "milliradians" if is_milliradians else None,
        grid=functools.cache(lambda: _grid(stack)),
        read=read,
        is_lossy=any(frame.is_lossy for frame in stack),
        study=functools.partial(read_study, first.path, request),
    )


def _grid(stack: Sequence[Frame]) -> Grid:
    first = stack[0]
    for frame in stack:
        if frame.obstacle:
            raise FileError(frame.path, *frame.obstacle)
    if first.is_unmarked and len({frame.position.tobytes() for frame in stack}) < len(stack):
        cause = (
            "it lacks GE's private tag 0043,102F, which alone tells magnitude, real and imaginary"
        )
        raise FileError(first.path, cause, "Export it again, keeping that tag when anonymising")
    return grid_of(list(map(_place, stack)), abs(first.slice_step or 0.0))


def _place(frame: Frame) -> Place:
    (a, b, c), (x, y, z) = frame.directions.tolist()
    normal = np.array([b * z - c * y, c * x - a * z, a * y - b * x])  # np.cross is slow
    step = normal * abs(frame.slice_step or frame.thickness or 1.0) / (math.hypot(*normal) or 1.0)
    return Place(frame.path, (1, *frame.plane), frame.position, np.array([*frame.directions, step]))

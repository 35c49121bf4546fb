"""Find the images in DICOM files. Pixels are read only when an image is."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_gpu.files.assembly.images import (
    RANDOM_IDENTIFIERS,
    Found,
    Grid,
    StoredImage,
    group_by,
    is_random,
)
from csi_gpu.files.assembly.stacking import Place, grid_of, stacked
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.progress import counted
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.dicom_files import is_dicom
from csi_gpu.files.formats.dicom_frames import NO_ECHO_TIME, Frame, read_frames
from csi_gpu.files.formats.study import read_study
from csi_gpu.files.scan import FileError, reading


def add_dicom(found: Found, files: Sequence[File], request: Request) -> None:
    frames = _headers(found, files, request)
    alike = group_by(frames, lambda f: (f.path.parent, f.number, f.label))
    add_frames(found, [f for same in alike for f in _drop_random_identifiers(found, same)], request)


def add_frames(found: Found, frames: Sequence[Frame], request: Request) -> None:
    for series in group_by(frames, lambda f: (f.series, f.origin.subject, f.origin.study)):
        series = _mark_maps(series)
        found.skip_derived((f.number, f.derived) for f in series if f.derived)
        found.derived |= {
            (f.series, f.echo_number or 0) for f in series if f.derived and not f.echo_time
        }
        echoes = [frame for frame in series if not frame.derived]
        has_gains = {frame.gain is not None for frame in echoes if frame.component != "phase"}
        stacks = group_by(echoes, lambda f: (f.component, f.version, round(f.echo_time, 6)))
        found.images += [
            _image(echo, len(has_gains) == 1, request)
            for stack in stacks
            for echo in _echoes(stack)
        ]


def _drop_random_identifiers(found: Found, frames: list[Frame]) -> list[Frame]:
    """Take frames of one folder, series number and description."""
    files = list({frame.path: frame for frame in frames}.values())
    first = frames[0]
    unknown = {
        name: None
        for name in ("subject", "study")
        if is_random([getattr(frame.origin, name) for frame in files])
    }
    series = first.series if is_random([frame.series for frame in files]) else None
    if not (unknown or series) or _are_whole_scans(frames):
        return frames
    found.notes[first.series] = RANDOM_IDENTIFIERS
    return [
        replace(frame, series=series or frame.series, origin=frame.origin._replace(**unknown))
        for frame in frames
    ]


def _are_whole_scans(frames: Sequence[Frame]) -> bool:
    """Enhanced files of several subjects may lie in one folder, each with all its echoes."""
    files = group_by(frames, lambda frame: frame.path)
    return any(len({frame.echo_time for frame in own}) > 1 for own in files)


def _mark_maps(series: list[Frame]) -> list[Frame]:
    """A frame without an echo time is a scanner's map, unless the sequence gives none at all."""
    if not any(frame.echo_time for frame in series):
        return series
    return [f if f.echo_time or f.derived else replace(f, derived=NO_ECHO_TIME) for f in series]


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
            found.skipped.append(f"{file.name}: unreadable")
    return list(frames.values())


def _echoes(stack: list[Frame]) -> list[list[Frame]]:
    """Some scanners give every echo the first one's time, so that only the numbers differ."""
    repeats = len({frame.position.tobytes() for frame in stack}) < len(stack)
    return group_by(stack, lambda frame: repeats and frame.echo_number)


def _image(stack: list[Frame], are_gains_alike: bool, request: Request) -> StoredImage:
    stack = stacked(stack, _place)
    first = stack[0]
    is_phase = stack[0].component == "phase"
    is_raw = first.vendor == "siemens" and is_phase  # with or without rescale tags

    def read() -> np.ndarray:
        if not (is_phase or are_gains_alike):
            cause = "only some images of its series have Philips' private scale slope (2005,100E)"
            raise FileError(first.path, cause, "Export it again, with all private tags")
        volume = np.empty((len(stack), *first.plane), np.float32)
        for plane, frame in zip(volume, stack, strict=True):
            with reading(frame.path):
                plane[...] = frame.read()[frame.index]
            if not is_raw:
                _rescale(plane, frame)
        return volume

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
        echo_time=first.echo_time or None,
        echo_number=first.echo_number,
        phase_scale="unsigned4096" if is_raw else "milliradians" if is_milliradians else None,
        grid=functools.cache(lambda: _grid(stack)),
        read=read,
        is_lossy=any(frame.is_lossy for frame in stack),
        study=functools.partial(read_study, first.path, request),
    )


def _rescale(plane: np.ndarray, frame: Frame) -> None:
    if (frame.slope, frame.intercept) != (1, 0):
        plane *= frame.slope
        plane += frame.intercept
    if frame.gain and frame.component != "phase":
        plane *= frame.gain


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

"""Read a multi-echo scan from a folder of DICOM files."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pydicom

from csi_gpu.files.reading.combination import EXPORT_AGAIN, combine
from csi_gpu.files.reading.dicom_frames import Frame, is_dicom, read_frames
from csi_gpu.files.reading.images import Grid, StoredImage
from csi_gpu.files.reading.request import Contents, Request
from csi_gpu.files.scan import FileError, reading

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_UNEVEN = 0.05  # share of the slice spacing by which positions may be off through rounding


def read_dicom(path: Path, files: Sequence[Path], request: Request) -> Contents:
    with warnings.catch_warnings():  # scanners bend the standard in tags that do not matter here
        warnings.simplefilter("ignore")
        frames, broken = _headers(files)
        if not frames and broken:
            raise broken[0][1]
        derived = Counter((f.number, f.derived) for f in frames if f.derived)
        skipped = [
            f"series {n}: {count} derived images ({kind})" for (n, kind), count in derived.items()
        ]
        skipped += [f"{file.name}: truncated or damaged" for file, _ in broken]
        numbers = [f.echo_number for f in frames if f.derived and f.echo_number and not f.echo_time]
        try:
            return combine("DICOM", _images(frames, request), skipped, path, request, numbers)
        except FileError as error:
            if broken:
                raise FileError(
                    f"{error} The cause may be {broken[0][0]}, which is truncated or damaged."
                ) from error
            raise


def _headers(files: Sequence[Path]) -> tuple[list[Frame], list[tuple[Path, FileError]]]:
    frames: dict[tuple[object, ...], Frame] = {}
    broken = []
    for file in files:
        try:
            with reading(file):
                for f in (
                    read_frames(file) if is_dicom(file) else ()
                ):  # a copy of a file counts once
                    frames.setdefault(
                        (f.instance, f.index, f.component, f.echo_time, f.position.tobytes()), f
                    )
        except FileError as error:
            broken.append((file, error))
    return list(frames.values()), broken


def _images(frames: Sequence[Frame], request: Request) -> list[StoredImage]:
    stacks: dict[tuple[object, ...], list[Frame]] = {}
    for frame in frames:
        if not frame.derived:
            stacks.setdefault(
                (frame.series, frame.component, round(frame.echo_time, 6)), []
            ).append(frame)

    @functools.lru_cache(maxsize=2)
    def pixels(frame_path: Path) -> np.ndarray:
        return _pixels(frame_path, request)

    gains: dict[tuple[str, bool], float] = {}  # one for a series, so that echoes keep their ratio
    images = []
    for stack in stacks.values():
        first = stack[0]
        normal = np.cross(*first.directions)
        stack.sort(key=lambda frame: float(frame.position @ normal))
        gain = gains.setdefault((first.series, first.component == "magnitude"), first.gain or 1.0)
        images.append(_image(stack, pixels, 1.0 if first.component == "phase" else gain))
    return images


def _image(stack: list[Frame], pixels: Callable[[Path], np.ndarray], gain: float) -> StoredImage:
    first = stack[0]
    is_raw = (
        first.vendor == "siemens" and first.component == "phase"
    )  # with or without rescale tags

    def read() -> np.ndarray:
        planes = []
        for frame in stack:
            with reading(frame.path):
                stored = pixels(frame.path)[frame.index].astype(np.float32)
            planes.append(stored if is_raw else (stored * frame.slope + frame.intercept) * gain)
        return np.stack(planes)

    is_milliradians = first.vendor == "philips" and abs(first.intercept + 3142) < 2
    return StoredImage(
        paths=[frame.path for frame in stack],
        series=first.series,
        number=first.number,
        label=first.label,
        protocol=first.protocol,
        vendor=first.vendor,
        component=str(first.component),
        echo_time=first.echo_time,
        echo_number=first.echo_number,
        field_strength=first.field_strength,
        phase_scale="unsigned4096" if is_raw else "milliradians" if is_milliradians else None,
        plane=first.plane,
        grid=functools.cache(lambda: _grid(stack)),
        read=read,
    )


def _pixels(path: Path, request: Request) -> np.ndarray:
    dataset = pydicom.dcmread(path, force=True, defer_size="1 MB")
    shape = (int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns)
    request.allow(path, shape, 8)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise FileError(
            path,
            f"it is compressed as {syntax.name}",
            "Install a decoder with `pip install python-gdcm`",
        )
    return np.asarray(dataset.pixel_array).reshape(shape)


def _grid(stack: Sequence[Frame]) -> Grid:
    first = stack[0]
    for frame in stack:
        if not (np.isfinite(frame.position).all() and np.isfinite(frame.directions).all()):
            raise FileError(
                frame.path,
                "it lacks its position, orientation or pixel spacing",
                "Export it with its geometry",
            )
        if frame.plane != first.plane or not np.allclose(
            frame.directions, first.directions, atol=1e-3
        ):
            raise FileError(
                frame.path,
                f"its grid does not match that of {first.path.name}",
                "Keep one stack of slices in the folder",
            )
    normal = np.cross(*first.directions)
    step = normal / np.linalg.norm(normal) * abs(first.slice_step or first.thickness or 1.0)
    if len(stack) > 1:
        step = _slice_step(stack)
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.directions, step, first.position])
    return Grid((len(stack), *first.plane), _LPS_TO_RAS @ affine)


def _slice_step(stack: Sequence[Frame]) -> np.ndarray:
    steps = np.diff([frame.position for frame in stack], axis=0)
    gaps = np.linalg.norm(steps, axis=1)
    before, after = stack[gaps.argmin()], stack[gaps.argmin() + 1]
    if gaps.min() < 1e-3:
        cause = (
            f"it repeats the slice and echo of {before.path.name}, as repeated scans or "
            "separate coils do"
        )
        raise FileError(after.path, cause, "Keep one coil-combined acquisition in the folder")
    stated = abs(stack[0].slice_step or 0.0)
    if np.ptp(gaps) > _UNEVEN * gaps.min() or (len(stack) == 2 and 0 < 1.9 * stated < gaps[0]):
        cause = f"the next slice is {gaps.max():.3g} mm away, so a slice is missing"
        raise FileError(stack[gaps.argmax()].path, cause, EXPORT_AGAIN)
    return np.asarray(steps.mean(axis=0))

"""Find the images in Philips' PAR/REC files, with NiBabel's parser."""

import functools
import io
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.images import EXPORT_AGAIN, Found, Grid, Origin, StoredImage, grouped
from csi_gpu.files.common.request import Acquisition
from csi_gpu.files.common.text import read_text
from csi_gpu.files.scan import FileError, reading

_COMPONENTS = ("magnitude", "real", "imaginary", "phase")  # by image type
_CALCULATED = 5  # the scanning sequence of a map
_KEYS = (
    "dynamic scan number",
    "cardiac phase number",
    "image_type_mr",
    "scanning sequence",
    "echo number",
)


def half_of(path: Path, suffix: str) -> Path | None:
    """The .par or the .rec of a pair."""
    halves = (path.with_suffix(text) for text in (suffix.upper(), suffix))
    return next((half for half in halves if half.is_file()), None)


def add_parrec(found: Found, path: Path) -> None:
    with forks.postponed():
        from nibabel.parrec import parse_PAR_header

    try:
        with reading(path):
            info, lines = parse_PAR_header(io.StringIO(read_text(path)))
            for indices in grouped(
                range(len(lines)), lambda i: tuple(lines[key][i] for key in _KEYS)
            ):
                stack = np.sort(lines[indices], order="slice number")
                kind, sequence, echo = (stack[key][0].item() for key in _KEYS[2:])
                if kind in range(4) and sequence != _CALCULATED and stack["echo_time"][0] > 0:
                    found.images.append(_image(path, info, stack))
                else:
                    found.skipped.append(f"{path.name}: a derived map (image type {kind})")
                    found.derived.add((_series(path, stack), echo))
    except FileError as error:
        found.broken.append((None, error))
        found.skipped.append(f"{path.name}: unreadable")


def _series(path: Path, stack: np.ndarray) -> str:
    return f"{path} {stack[_KEYS[0]][0]} {stack[_KEYS[1]][0]}"


def _image(path: Path, info: Any, stack: np.ndarray) -> StoredImage:
    first, repetition = stack[0], float(np.ravel(info["repetition_time"])[0])
    component, repeat = _COMPONENTS[first["image_type_mr"]], first[_KEYS[0]]
    return StoredImage(
        format="PAR/REC",
        paths=[path],
        series=_series(path, stack),
        number=int(info["acq_nr"]),
        label=info["protocol_name"] + f" dynamic {repeat}" * (info["max_dynamics"] > 1),
        origin=Origin(folder=_series(path, stack)),
        acquisition=Acquisition(None, None, repetition / 1000, float(first["image_flip_angle"])),
        vendor="philips",
        component=component,
        echo_time=float(first["echo_time"]) / 1000,
        echo_number=int(first["echo number"]),
        phase_scale="milliradians" if abs(first["rescale intercept"] + 3142) < 2 else None,
        grid=functools.cache(lambda: _grid(path, info, stack)),
        read=functools.partial(_read, path, stack, component == "phase"),
    )


def _grid(path: Path, info: Any, stack: np.ndarray) -> Grid:
    with forks.postponed():
        from nibabel.parrec import PARRECHeader

    if (
        stack["slice number"].tolist() != list(range(1, len(stack) + 1))
        or len(stack) != info["max_slices"]
    ):
        cause = f"an image has {len(stack)} of {info['max_slices']} slices, so a slice is missing"
        raise FileError(path, cause, EXPORT_AGAIN)
    with reading(path):
        header = PARRECHeader(info, stack, permit_truncated=True)
        return Grid(tuple(map(int, header.get_data_shape()[2::-1])), header.get_affine())


def _read(path: Path, stack: np.ndarray, is_phase: bool) -> np.ndarray:
    """Floating-point values, each image by its own slopes; for the phase, the displayed ones."""
    if (data := half_of(path, ".rec")) is None:
        raise FileError(path, "its .REC file is missing", "Keep the .PAR and .REC files together")
    planes = []
    with reading(data), data.open("rb") as file:
        for line in stack:
            columns, rows = line["recon resolution"].tolist()
            dtype = np.dtype(f"<u{line['image pixel size'] // 8}")
            size = rows * columns * dtype.itemsize
            file.seek(int(line["index in REC file"]) * size)
            stored = np.frombuffer(file.read(size), dtype).reshape(rows, columns)
            shown = stored * line["rescale slope"] + line["rescale intercept"]
            planes.append(
                shown if is_phase else shown / (line["rescale slope"] * line["scale slope"])
            )
    return np.array(planes, np.float32)

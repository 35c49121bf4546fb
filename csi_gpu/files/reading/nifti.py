"""Read a scan from NIfTI files, as BIDS, dcm2niix, ORMIR-MIDS or a person lays them out."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np

from csi_gpu.files.reading.combination import combine
from csi_gpu.files.reading.images import (
    Grid,
    StoredImage,
    component_of,
    derived_kind,
    field_from,
    tokens_of,
    vendor_of,
)
from csi_gpu.files.reading.request import Contents, Request
from csi_gpu.files.scan import FileError, reading
from csi_gpu.files.text import read_json

_SUFFIX = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_ECHO = re.compile(r"(?:^|[_-])(?:echo-?|e)(\d+)(\.\d+)?([a-z]?)(?=$|[_-])")
_PART = re.compile(
    r"(?:^|[_ .-])(?:part-)?(magnitude|magn?|phase|real|imaginary|imag|ph)([a-z]?)(?=$|[_ .-])"
)
_MAP_NAME = re.compile(r"(?<![a-z])([rt]2_?\*?s(tar)?_?map|pdff|fieldmap)$")
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_BEST_COMPRESSION = 1100  # gzip cannot shrink anything further than this


class _Name(NamedTuple):
    stem: str  # without echo and component
    echo: int | None
    component: str | None
    clash: str  # the letter that dcm2niix appends to a name already taken


class _Sidecar:
    """A JSON sidecar whose keys may be in any letter case."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.values = (
            {key.strip().lower(): value for key, value in read_json(path).items()} if path else {}
        )

    def text(self, key: str) -> str:
        return str(self.values.get(key.lower()) or "").strip()

    def numbers(self, key: str) -> list[float]:
        value = self.values.get(key.lower())
        try:
            numbers = [] if value in (None, "") else [float(x) for x in np.ravel(value)]
        except (TypeError, ValueError):
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise FileError(
                self.path, f"its {key} is {value!r}", "Write a plain number with a decimal point"
            )
        return numbers

    def number(self, key: str) -> float | None:
        return next(iter(self.numbers(key)), None)


def is_nifti(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name))


def read_nifti(path: Path, files: Sequence[Path], request: Request) -> Contents:
    volumes = [file for file in files if is_nifti(file)]
    sidecars = {(f.parent, f.stem.casefold()): f for f in files if f.suffix.lower() == ".json"}
    if request.phase is not None:
        if path.is_dir():
            raise FileError(
                path,
                "it is a folder, but a phase file was named",
                "Pass the magnitude file as the input",
            )
        volumes = [path, request.phase]
    images: list[StoredImage] = []
    skipped, derived_numbers, broken = [], [], []
    for file in volumes:
        name = _parse(file)
        try:
            sidecar = _Sidecar(_sidecar_of(file, sidecars))
            if kind := _derived(name, sidecar):
                skipped.append(f"{file.name}: a derived map ({kind})")
                derived_numbers.append(name.echo or 0)
            else:
                images += _images(file, name, sidecar, request)
        except FileError as error:
            broken.append((file, error))
    if request.phase is not None:
        images = [
            replace(image, series="pair", component="magnitude" if image.path == path else "phase")
            for image in images
        ]
    try:
        contents = combine("NIfTI", images, skipped, path, request, derived_numbers)
    except FileError:
        if not broken:
            raise
        raise broken[0][1] from None
    stems = {_parse(image.path).stem for image in images if image.component != "magnitude"}
    for file, problem in broken:  # the last echo of the scan would otherwise go missing unnoticed
        if _parse(file).stem in stems:
            raise problem
        contents.skipped.append(f"{file.name}: unreadable")
    return contents


def open_volume(path: Path, request: Request) -> tuple[Any, np.ndarray]:
    """The image, with its size checked but its data unread, and its affine in millimetres."""
    with reading(path):
        image = nibabel.load(path, mmap=False)
        request.allow(path, image.shape, max(8, image.get_data_dtype().itemsize))
        room = path.stat().st_size * (_BEST_COMPRESSION if path.suffix.lower() == ".gz" else 1)
        if math.prod(image.shape) * image.get_data_dtype().itemsize > room:
            raise FileError(
                path,
                "it is truncated: its header claims more data than it holds",
                "Copy or convert it again",
            )
        affine = np.array(image.affine, float)
        affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    return image, affine


def _parse(path: Path) -> _Name:
    stem, echo, component, clash = _SUFFIX.sub("", path.name).casefold(), None, None, ""
    if parts := list(_PART.finditer(stem)):
        part = parts[-1]
        component, clash = component_of([part[1].upper()]), part[2]
        stem = stem[: part.start()] + stem[part.end() :]
    if echoes := list(_ECHO.finditer(stem)):
        found = echoes[-1]
        echo, clash = None if found[2] else int(found[1]), clash or found[3]
        stem = stem[: found.start()] + stem[found.end() :]
    return _Name(stem.strip("_"), echo, component, clash)


def _sidecar_of(path: Path, sidecars: dict[tuple[Path, str], Path]) -> Path | None:
    """The file's own sidecar, or the one that BIDS lets its parts share."""
    stem = _SUFFIX.sub("", path.name).casefold()
    return sidecars.get((path.parent, stem)) or sidecars.get(
        (path.parent, re.sub(r"_part-[a-z]+", "", stem))
    )


def _derived(name: _Name, sidecar: _Sidecar) -> str | None:
    by_name = (
        None
        if name.echo or name.component or sidecar.numbers("EchoTime")
        else _MAP_NAME.search(name.stem)
    )
    return derived_kind(tokens_of(sidecar.values.get("imagetype"))[2:]) or (by_name and by_name[0])


def _images(path: Path, name: _Name, sidecar: _Sidecar, request: Request) -> Iterator[StoredImage]:
    volume, affine = open_volume(path, request)
    if not 2 <= len(volume.shape) <= 5 or math.prod(volume.shape[3:]) != max(
        volume.shape[3:], default=1
    ):
        raise FileError(
            path, f"it has the shape {volume.shape}", "Store (x, y, z) or (x, y, z, echo)"
        )
    shape, count = (*volume.shape, 1)[:3][::-1], math.prod(volume.shape[3:])
    dtype = volume.get_data_dtype()
    is_complex = dtype.kind == "c"
    precision = dtype.newbyteorder("=") if is_complex or dtype.name == "float64" else np.float32

    @functools.cache
    def data() -> np.ndarray:
        with reading(path):
            return np.asarray(volume.dataobj, dtype=precision).T.reshape(count, *shape)

    times = _echo_times(sidecar, count, request)
    tokens, number = tokens_of(sidecar.values.get("imagetype"))[2:], sidecar.number("SeriesNumber")
    stated = component_of(tokens)  # a prefix such as "mag" must not outvote the scanner
    component = (
        name.component if name.component not in (None, "magnitude") else stated or "magnitude"
    )
    echo = name.echo if name.echo is not None else int(sidecar.number("EchoNumber") or 1)
    is_bids = "echo-" in path.name.lower() or "part-" in path.name.lower()
    for index in range(count):
        yield StoredImage(
            paths=[path],
            series=(
                f"{path.parent / name.stem} "
                f"{'' if is_bids else name.clash if number is None else number}"
            ),
            number=None if number is None else int(number),
            label=name.stem + (name.clash if number is None else ""),
            protocol=f"{path.parent} {sidecar.text('ProtocolName')}",
            vendor=vendor_of(sidecar.text("Manufacturer")),
            component="complex" if is_complex else component,
            echo_time=times[index],
            echo_number=index + 1 if count > 1 else echo,
            field_strength=field_from(
                sidecar.number("ImagingFrequency"), sidecar.number("MagneticFieldStrength")
            ),
            phase_scale="radians"
            if sidecar.text("Units").lower() in ("rad", "radian", "radians")
            else None,
            plane=shape[1:],
            grid=functools.partial(Grid, shape, affine),
            read=functools.partial(lambda i: data()[i], index),
        )


def _echo_times(sidecar: _Sidecar, count: int, request: Request) -> Sequence[float | None]:
    times = [time for time in sidecar.numbers("EchoTime") if time > 0]
    if not times or (len(times) != count and request.echo_times is not None):
        return [None] * count
    if len(times) != count:
        cause = f"it gives {len(times)} echo times for {count} volumes"
        raise FileError(
            sidecar.path, cause, "Correct EchoTime, or pass echo_times (--echo-times-ms)"
        )
    in_milliseconds = (
        isinstance(sidecar.values["echotime"], list) and max(times) >= 0.5
    )  # ORMIR-MIDS
    return [time / 1000 for time in times] if in_milliseconds else times

"""Find the images in NIfTI files, as BIDS, dcm2niix, ORMIR-MIDS or a person lays them out."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.images import (
    Found,
    Grid,
    Origin,
    StoredImage,
    component_of,
    derived_kind,
    grouped,
    seconds_of,
    tokens_of,
    vendor_of,
    version_of,
)
from csi_gpu.files.common.folders import in_full
from csi_gpu.files.common.progress import once
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats import nifti_names
from csi_gpu.files.formats.nifti_names import Name
from csi_gpu.files.formats.sidecars import Sidecar, Sidecars
from csi_gpu.files.scan import FileError, reading

_SUFFIX = re.compile(r"\.(nii(\.gz)?|hdr|img)$", re.IGNORECASE)
_MAP_NAME = re.compile(r"(?<![a-z])([rt]2_?\*?s(tar)?_?map|pdff|fieldmap)$")
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_BEST_COMPRESSION = 1100  # gzip cannot shrink anything further than this
_COILS = "If that axis holds coils, pass coil_axis (--coil-axis 3)"


@dataclass(frozen=True)
class _File:
    path: Path
    name: Name
    sidecar: Sidecar
    number: int | None
    component: str | None
    echo: int
    times: list[float]
    place: str = ""  # its folder, without what tells one series of a scan from the next

    @property
    def series(self) -> str:
        is_bids = bool(re.search("(echo|part|sub)-", self.path.name.lower()))
        tag = "" if is_bids else self.name.clash if self.number is None else self.number
        return f"{self.place}/{self.name.stem} {tag}"


def is_nifti(path: Path) -> bool:
    """Of a pair, the header counts."""
    if path.suffix.lower() == ".hdr":
        return path.with_suffix(".IMG" if path.suffix.isupper() else ".img").is_file()
    return bool(_SUFFIX.search(path.name)) and path.suffix.lower() != ".img"


def add_nifti(found: Found, paths: Sequence[Path], request: Request) -> None:
    names, sidecars = [_SUFFIX.sub("", path.name).casefold() for path in paths], Sidecars()
    settled, files = nifti_names.settled_stems(names), []
    for path, name in zip(paths, names, strict=True):
        try:
            files.append(_described(path, name, settled, sidecars.of(path.parent, name), request))
        except FileError as error:
            _add_broken(found, path, nifti_names.parse(name, settled), error)
    placed = (file for same in grouped(files, lambda f: f.path.parent) for file in _placed(same))
    for series in grouped(placed, lambda file: file.series):
        are_echoes = (
            len({tuple(file.times) or file.echo for file in series if file.times or file.name.echo})
            > 1
        )
        for file in series:
            try:
                if kind := _derived(file, series):
                    found.skipped.append(f"{file.path.name}: a derived map ({kind})")
                    found.derived.add((file.series, file.echo))
                    found.other_series.add(file.number or 0)
                else:
                    found.images += _images(file, are_echoes, request)
            except FileError as error:
                _add_broken(found, file.path, file.name, error)


def open_volume(path: Path, request: Request) -> tuple[Any, np.ndarray]:
    """The image, with its size checked but its data unread, and its affine in millimetres."""
    with forks.postponed():
        import nibabel

    with reading(path):
        image = nibabel.load(path, mmap=False)
        request.allow(path, image.shape, max(8, image.get_data_dtype().itemsize))
        data = Path(image.file_map["image"].filename)
        room = data.stat().st_size * (_BEST_COMPRESSION if data.suffix.lower() == ".gz" else 1)
        if math.prod(image.shape) * image.get_data_dtype().itemsize > room:
            cause = "it is truncated: its header claims more data than it holds"
            raise FileError(path, cause, "Copy or convert it again")
        affine = np.array(image.affine, float)
        if hasattr(image.header, "get_xyzt_units"):  # Analyze has none
            affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    return image, affine


def _add_broken(found: Found, path: Path, name: Name, error: FileError) -> None:
    found.broken.append((name.stem, error))
    found.skipped.append(f"{path.name}: unreadable")


def _described(
    path: Path, text: str, settled: set[str], sidecar: Sidecar, request: Request
) -> _File:
    name = nifti_names.parse(text, settled, sidecar.text("ProtocolName")[:200])
    number = sidecar.number("SeriesNumber")
    echo = sidecar.number("EchoNumber") if sidecar.is_own else None
    times = sidecar.numbers("EchoTime") or sidecar.numbers("EchoTime2")
    by_folder = nifti_names.folder_of(in_full(path).parent.name, None)
    named = name.component or (
        None
        if by_folder.stem or nifti_names.is_settled(name.stem, settled)
        else by_folder.component
    )
    return _File(
        path=path,
        name=name,
        sidecar=sidecar,
        number=None if number is None else int(number),
        component=_component(path, named, sidecar, request),
        echo=int(echo) if echo is not None else 1 if name.echo is None else name.echo,
        times=[time for time in times if time > 0],
    )


def _component(path: Path, named: str | None, sidecar: Sidecar, request: Request) -> str | None:
    if request.phase is not None:
        return "phase" if path == request.phase else "magnitude"
    tokens = [*_tokens(sidecar), sidecar.text("ComplexImageComponent").upper()]
    is_angle = sidecar.text("Units").lower() in ("rad", "radian", "radians")
    stated = (component_of(tokens) or ("phase" if is_angle else None)) if sidecar.is_own else None
    if stated == "magnitude" and named not in (None, stated):  # the sidecar may be a copy
        with reading(path):
            values = np.asarray(open_volume(path, request)[0].dataobj).real
        return named if values.min() < -0.1 * values.max() else stated
    return stated or named


def _tokens(sidecar: Sidecar) -> list[str]:
    return tokens_of(sidecar.value("ImageType"))[2:]


def _derived(file: _File, series: Sequence[_File]) -> str | None:
    """A scanner's map has no echo time, and no partner that would make an echo of it."""
    if kind := derived_kind(_tokens(file.sidecar)):
        return kind
    if file.times:
        return None
    by_name = None if file.name.echo or file.component else _MAP_NAME.search(file.name.stem)
    mates = [other for other in series if other.echo == file.echo]
    has_partner = any(f.times or f.component in ("phase", "imaginary") for f in mates)
    if file.sidecar.is_own and not has_partner and any(other.times for other in series):
        return "no echo time"
    return by_name and by_name[0]


def _images(file: _File, has_other_echoes: bool, request: Request) -> list[StoredImage]:
    path, sidecar = file.path, file.sidecar
    volume, affine = open_volume(path, request)
    if not 2 <= len(volume.shape) <= 5 or volume.get_data_dtype().kind not in "iufc":
        raise FileError(
            path,
            f"it has the shape {volume.shape} and the type {volume.get_data_dtype()}",
            "Store numbers as (x, y, z, echo, coil)",
        )
    sizes = (*volume.shape, 1, 1, 1)[:5]
    echo_axis, coil_axis = _axes(file, sizes, has_other_echoes, request)
    dtype, count, shape = volume.get_data_dtype(), sizes[echo_axis], sizes[2::-1]
    precision = (
        dtype.newbyteorder("=") if dtype.kind == "c" or dtype.name == "float64" else np.float32
    )
    component = "complex" if dtype.kind == "c" else file.component or "magnitude"

    @once
    def data() -> np.ndarray:
        with reading(path):
            values = np.asarray(volume.dataobj, dtype=precision).reshape(sizes)
        values = values.transpose(echo_axis, coil_axis, 2, 1, 0)
        return values if component == "phase" else values * _philips_gain(sidecar)

    times, in_milliseconds = _echo_times(file, count, request)
    repetition = sidecar.optional("RepetitionTimeExcitation") or sidecar.optional("RepetitionTime")
    acquisition = Acquisition(
        sidecar.number("ImagingFrequency"),
        sidecar.number("MagneticFieldStrength"),
        repetition and repetition / (1000 if in_milliseconds else 1),
        sidecar.optional("FlipAngle"),
    )
    return [
        StoredImage(
            format="NIfTI",
            paths=[path],
            series=file.series if request.phase is None else "pair",
            version=version_of(_tokens(sidecar)),
            number=file.number,
            label=file.name.stem + (file.name.clash if file.number is None else ""),
            origin=_origin(file, is_named=request.phase is not None),
            acquisition=acquisition,
            vendor=vendor_of(sidecar.text("Manufacturer")),
            component=component,
            echo_time=times[index],
            echo_number=index + 1 if count > 1 else file.echo,
            phase_scale="radians" if sidecar.text("Units").lower().startswith("rad") else None,
            grid=functools.partial(Grid, shape, affine),
            read=functools.partial(_echo, data, index),
            coils=sizes[coil_axis],
        )
        for index in range(count)
    ]


def _echo(data: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return data()[index]


def _axes(
    file: _File, sizes: Sequence[int], has_other_echoes: bool, request: Request
) -> tuple[int, int]:
    """Those of the echoes and of the coils. Nothing in a header tells coils from repeats."""
    ndim = 5 if sizes[4] > 1 else 4
    named = [
        None if axis is None else axis % ndim for axis in (request.echo_axis, request.coil_axis)
    ]
    if not {*named} <= {None, 3, 4} or named[0] == named[1] is not None:
        raise FileError(file.path, "its echoes and coils lie on axes 3 and 4", "Name one of those")
    if named != [None, None]:
        return (4, 3) if named[0] == 4 or named[1] == 3 else (3, 4)
    if has_other_echoes and sizes[3] > 1 and len(file.times) <= 1:
        raise FileError(file.path, f"it is one echo, but holds {sizes[3]} volumes", _COILS)
    counts = {len(file.times), None if request.echo_times is None else len(request.echo_times)}
    has_echoes_last = (
        sizes[3] not in counts and sizes[4] in counts if sizes[3] > 1 else not has_other_echoes
    )
    return (4, 3) if has_echoes_last and sizes[4] > 1 else (3, 4)


def _echo_times(file: _File, count: int, request: Request) -> tuple[Sequence[float | None], bool]:
    """In seconds, and whether the sidecar has milliseconds, as those of ORMIR-MIDS do."""
    times = file.times
    in_milliseconds = (
        isinstance(file.sidecar.value("EchoTime"), list) and max(times, default=0) >= 0.5
    )
    if not times or (len(times) != count and request.echo_times is not None):
        return [None] * count, in_milliseconds
    if len(times) != count:
        cause = f"its sidecar gives {len(times)} echo times for {count} volumes"
        raise FileError(file.path, cause, "Correct EchoTime, or pass echo_times (--echo-times-ms)")
    return [time / 1000 if in_milliseconds else time for time in times], in_milliseconds


def _philips_gain(sidecar: Sidecar) -> float:
    """Displayed values have a gain of their own in each image."""
    slopes = (sidecar.optional("PhilipsRescaleSlope") or 0) * (
        sidecar.optional("PhilipsScaleSlope") or 0
    )
    return (
        1 / slopes if slopes and sidecar.optional("UsePhilipsFloatNotDisplayScaling") == 0 else 1.0
    )


def _origin(file: _File, is_named: bool) -> Origin:
    sidecar, entities = file.sidecar, re.findall(r"(?:^|_)(sub|ses)-([a-z\d]+)", file.name.stem)
    subject = (
        dict(entities).get("sub")
        or f"{sidecar.text('PatientID')} {sidecar.text('PatientName')}".strip()
    )
    study = sidecar.text("StudyInstanceUID")
    return Origin(
        subject=subject or None,
        study=study or dict(entities).get("ses"),
        folder="named" if is_named else None if study else file.place,
        protocol=None if is_named else sidecar.text("ProtocolName") or None,
        start=seconds_of(sidecar.text("AcquisitionTime")) or None,
    )


def _placed(files: Sequence[_File]) -> list[_File]:
    """The files of one folder. Only if they are one series can its number be in the name."""
    folder, numbers = in_full(files[0].path.parent), {file.number for file in files}
    name = nifti_names.folder_of(folder.name, numbers.pop() if len(numbers) == 1 else None)
    return [replace(file, place=str(folder.parent / name.stem)) for file in files]

"""Find the images in NIfTI files, as BIDS, dcm2niix, ORMIR-MIDS or a person lays them out."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csi_gpu.files.assembly.contrast import SPIN_ECHO, find_traits
from csi_gpu.files.assembly.images import (
    RANDOM_IDENTIFIERS,
    Found,
    Grid,
    Origin,
    StoredImage,
    component_of,
    derived_kind,
    group_by,
    is_random,
    seconds_of,
    tokens_of,
    vendor_of,
    version_of,
)
from csi_gpu.files.assembly.plausibility import are_signed
from csi_gpu.files.common.folders import files_in, in_full
from csi_gpu.files.common.progress import once
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats import nifti_names, nifti_numbers
from csi_gpu.files.formats.nifti_names import Name
from csi_gpu.files.formats.nifti_volumes import (
    Clues,
    axes_of,
    find_cartesian_parts,
    open_volume,
    read_values,
)
from csi_gpu.files.formats.sidecars import Sidecar, Sidecars
from csi_gpu.files.scan import FileError

_SUFFIX = re.compile(r"\.(nii(\.gz)?|hdr|img)$", re.IGNORECASE)
_LONGEST_SHIFT = 0.02  # seconds before a spin echo; a time of -1 stands for none
_MAP_NAME = re.compile(r"(?<![a-z])([rt]2_?\*?s(tar)?_?map|pdff|fieldmap)$")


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
    is_loose: bool = False  # whether only the numbers in its name make it an echo

    @property
    def plain_name(self) -> str:
        return _plain_name(self.path)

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
    files = _describe_all(found, paths, request)
    twins = group_by(files, lambda f: (f.path.parent, f.name._replace(component=None), f.number))
    files = [file for same in twins for file in _told_apart(same)]
    families = group_by(files, _family)
    _add_files(found, [file for own in families for file in _join_loose(own, request)], request)


def add_named_pair(found: Found, magnitude: Path, phase: Path, request: Request) -> None:
    """Each file stands for its series, whatever names and sidecars say of the component."""
    series = [_series_of(path, request) for path in (magnitude, phase)]
    paths = [[in_full(file.path) for file in own] for own in series]
    if not set(paths[0]).isdisjoint(paths[1]):
        places = [paths[0].index(x) for x in map(in_full, (magnitude, phase)) if x in paths[0]]
        has_both = series[0][0].is_loose and len(series[0]) == 2 * request.count_given_times()
        series = nifti_numbers.deal_out(series[0], places) if has_both else []
    if not series:
        cause = f"its name and that of {phase.name} make them one series"
        remedy = "Move the phase into a folder of its own, or pass a time for each pair of files"
        raise FileError(magnitude, cause, remedy)
    files = []
    for part, own in zip(("magnitude", "phase"), series, strict=True):
        own = _number_in_order(own) if any(file.is_loose for file in own) else own
        files += [replace(file, component=part) for file in own]
    _add_files(found, files, request)


def _series_of(path: Path, request: Request) -> list[_File]:
    """A file of several echoes is alone. Else those beside it differ in their echo's number.

    Failing that, they differ in the number at their end, or else in any numbers.
    """
    beside = [f for f in files_in(path.parent, False) if is_nifti(f) and f.name != path.name]
    files = _describe_all(found := Found(), [path, *beside], request)
    if not files or (own := files[0]).path != path:
        raise found.broken[0][1]
    if not _is_one_volume(own, request) and own.name.echo is None:
        return [own]
    key = own.name._replace(echo=None), own.number
    same = [f for f in files if (f.name._replace(echo=None), f.number) == key]
    if len(same) > 1:
        return same
    for remove in (nifti_numbers.remove_last_number, nifti_numbers.remove_numbers):
        same = [file for file in files if remove(file.plain_name) == remove(own.plain_name)]
        if len(same) > 1:
            return [replace(file, is_loose=True) for file in _sort_by_numbers(same)]
    return [own]


def _family(file: _File) -> object:
    return file.path.parent, nifti_numbers.remove_numbers(file.plain_name), file.component


def _join_loose(family: list[_File], request: Request) -> list[_File]:
    """Take a file for each of the given echo times as one series, if nothing says otherwise."""
    count = request.count_given_times()
    if not len(family) == len({file.name.stem for file in family}) == count:
        return family
    if any(f.times or f.number is not None or f.name.stem.startswith("sub-") for f in family):
        return family
    with contextlib.suppress(FileError):  # it is reported with its series
        if all(_is_one_volume(file, request) for file in family):
            return _number_in_order(_sort_by_numbers(family))
    return family


def _is_one_volume(file: _File, request: Request) -> bool:
    return math.prod(open_volume(file.path, request)[0].shape[3:]) == 1


def _sort_by_numbers(files: Sequence[_File]) -> list[_File]:
    return sorted(files, key=lambda file: nifti_numbers.rank(file.plain_name))


def _number_in_order(files: Sequence[_File]) -> list[_File]:
    name = Name(nifti_numbers.remove_numbers(files[0].name.stem))
    return [
        replace(file, name=name._replace(echo=echo), number=None, echo=echo, is_loose=True)
        for echo, file in enumerate(files, start=1)
    ]


def _plain_name(path: Path) -> str:
    return _SUFFIX.sub("", path.name).casefold()


def _describe_all(found: Found, paths: Sequence[Path], request: Request) -> list[_File]:
    names = list(map(_plain_name, paths))
    sidecars = Sidecars()
    settled = nifti_names.settle_stems(names)
    files = []
    for path, name in zip(paths, names, strict=True):
        try:
            files.append(_describe(path, name, settled, sidecars.of(path.parent, name), request))
        except FileError as error:
            _add_broken(found, path, nifti_names.parse(name, settled), error)
    return files


def _told_apart(parts: list[_File]) -> list[_File]:
    """Tell apart the files of one echo.

    Sidecars that give all the same component yield to names that differ.
    """
    if (
        len({f.component for f in parts})
        == 1
        < len({f.name.component or "magnitude" for f in parts})
    ):
        return [replace(file, component=file.name.component or "magnitude") for file in parts]
    return parts


def _add_files(found: Found, files: Sequence[_File], request: Request) -> None:
    has_phase = any(file.component in ("phase", "imaginary") for file in files)
    placed = (file for same in group_by(files, lambda f: f.path.parent) for file in _place(same))
    for series in group_by(placed, lambda file: file.series):
        are_echoes = (
            len({tuple(file.times) or file.echo for file in series if file.times or file.name.echo})
            > 1
        )
        first = len(found.images)
        for file in series:
            try:
                if kind := _derived(file, series):
                    found.skipped.append(f"{file.path.name}: a derived map ({kind})")
                    found.derived.add((file.series, file.echo))
                    found.note_derived(file.number, kind)
                else:
                    found.images += _images(file, _clues(file, are_echoes, has_phase), request)
            except FileError as error:
                _add_broken(found, file.path, file.name, error)
        images = found.images[first:]
        if images and series[0].is_loose and not series[0].times:
            found.notes[images[0].series] = nifti_numbers.BY_NUMBERS
        if is_random([image.origin.study for image in images]):
            found.notes[images[0].series] = RANDOM_IDENTIFIERS
            origin = images[0].origin._replace(study=None, folder=series[0].place)
            found.images[first:] = [replace(image, origin=origin) for image in images]


def _add_broken(found: Found, path: Path, name: Name, error: FileError) -> None:
    found.broken.append((name.stem, error))
    found.skipped.append(f"{path.name}: unreadable")


def _describe(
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
        times=[time for time in times if time > -_LONGEST_SHIFT] if any(times) else [],
    )


def _component(path: Path, named: str | None, sidecar: Sidecar, request: Request) -> str | None:
    tokens = [*_tokens(sidecar), sidecar.text("ComplexImageComponent").upper()]
    is_angle = sidecar.text("Units").lower() in ("rad", "radian", "radians")
    stated = (component_of(tokens) or ("phase" if is_angle else None)) if sidecar.is_own else None
    if stated == "magnitude" and named not in (None, stated):  # the sidecar may be a copy
        return named if are_signed(read_values(path, open_volume(path, request)[0])) else stated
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


def _clues(file: _File, has_other_echoes: bool, has_phase: bool) -> Clues:
    """dcm2niix gives each coil a file, and flags a merged one as magnitude and as phase."""
    is_converted = "dcm2nii" in file.sidecar.text("ConversionSoftware").lower()
    return Clues(
        times=len(file.times),
        is_one_echo=has_other_echoes and len(file.times) <= 1,
        has_both_parts={"MAGNITUDE", "PHASE"} <= {*_tokens(file.sidecar)}
        and "phmag" in file.name.stem,
        may_have_coils=has_phase and not is_converted,
    )


def _images(file: _File, clues: Clues, request: Request) -> list[StoredImage]:
    path = file.path
    sidecar = file.sidecar
    volume, affine = open_volume(path, request)
    if not 2 <= len(volume.shape) <= 5 or volume.get_data_dtype().kind not in "iufc":
        raise FileError(
            path,
            f"it has the shape {volume.shape} and the type {volume.get_data_dtype()}",
            "Store numbers as (x, y, z, echo, coil)",
        )
    sizes = (*volume.shape, 1, 1, 1)[:5]
    parts = find_cartesian_parts(path, volume) if clues.is_one_echo and sizes[3] > 2 else None
    if parts:
        sizes = (*sizes[:3], 1, 1)
    echo_axis, coil_axis = (3, 4) if parts else axes_of(path, volume, clues, request)
    dtype = volume.get_data_dtype()
    count = sizes[echo_axis]
    shape = sizes[2::-1]
    precision = (
        dtype.newbyteorder("=") if dtype.kind == "c" or dtype.name == "float64" else np.float32
    )
    component = "complex" if parts or dtype.kind == "c" else file.component or "magnitude"
    gain = 1.0 if component == "phase" else _philips_gain(sidecar)

    def read() -> np.ndarray:
        values = read_values(path, volume, precision)
        if parts:
            values = values[..., parts[0]] + 1j * values[..., parts[1]]
        values = values.reshape(sizes).transpose(echo_axis, coil_axis, 2, 1, 0)
        return values if gain == 1 and component != "complex" else values * gain

    data = once(read) if count > 1 else read
    times, in_milliseconds = _echo_times(file, count, request)
    repetition = sidecar.optional("RepetitionTimeExcitation") or sidecar.optional("RepetitionTime")
    acquisition = Acquisition(
        megahertz=sidecar.number("ImagingFrequency"),
        tesla=sidecar.number("MagneticFieldStrength"),
        repetition_time=repetition and repetition / (1000 if in_milliseconds else 1),
        flip_angle=sidecar.optional("FlipAngle"),
        traits=_find_traits(file),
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


def _find_traits(file: _File) -> frozenset[str]:
    """BIDS and ORMIR-MIDS end the name of a multi-echo spin echo in MESE."""
    traits = find_traits(file.sidecar.value)
    is_named = "spin echo" in file.sidecar.text("PulseSequenceType").lower()
    return traits | {SPIN_ECHO} if is_named or file.name.stem.endswith("_mese") else traits


def _echo(data: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return data()[index]


def _echo_times(file: _File, count: int, request: Request) -> tuple[Sequence[float | None], bool]:
    """Return them in seconds, and whether the sidecar has milliseconds, as those of
    ORMIR-MIDS do.
    """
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
    sidecar = file.sidecar
    entities = re.findall(r"(?:^|_)(sub|ses)-([a-z\d]+)", file.name.stem)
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


def _place(files: Sequence[_File]) -> list[_File]:
    """Place the files of one folder. Only if they are one series can its number be in the name."""
    folder = in_full(files[0].path.parent)
    numbers = {file.number for file in files}
    name = nifti_names.folder_of(folder.name, numbers.pop() if len(numbers) == 1 else None)
    return [replace(file, place=str(folder.parent / name.stem)) for file in files]

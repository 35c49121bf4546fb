"""What the header of a classic or enhanced DICOM file says about each of its frames."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pydicom

from csi_gpu.files.assembly.contrast import find_traits
from csi_gpu.files.assembly.images import (
    Origin,
    component_of,
    derived_kind,
    seconds_of,
    tokens_of,
    vendor_of,
    version_of,
)
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.progress import once
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats.dicom_files import items_of, parse, value_of
from csi_gpu.files.formats.dicom_pixels import locate_pixels, read_pixels

_GE_COMPONENT = (0x0043, 0x102F)
_GE_COMPONENTS = ("magnitude", "phase", "real", "imaginary")
_PHILIPS_PER_FRAME = (0x2005, 0x140F)
_PHILIPS_SCALE_SLOPE = (0x2005, 0x100E)
_MR_STORAGE = "1.2.840.10008.5.1.4.1.1.4"
_ALWAYS_LOSSY = (pydicom.uid.JPEGBaseline8Bit, pydicom.uid.JPEGExtended12Bit)
NO_ECHO_TIME = "no echo time"
_MOSAIC = ("it is a mosaic, with its slices side by side", "Convert the scan with dcm2niix")
_STRIPPED = (
    "it is one of several frames, but has no position or echo time of its own",
    "Export the scan again, as classic or enhanced DICOM",
)


class Source(NamedTuple):
    """A file, or a part of one with a header of its own."""

    path: File
    header: Any
    read: Callable[[], Any]  # the stored values of all its frames


@dataclass(frozen=True, eq=False)
class Frame:
    path: File
    read: Callable[[], Any]
    index: int  # into what is read
    instance: str
    series: str
    number: int | None
    label: str
    version: str
    origin: Origin
    acquisition: Acquisition
    obstacle: tuple[str, str] | None  # why it cannot be used, and the way out
    is_unmarked: bool  # whether it has lost the tag that names its component
    is_lossy: bool
    vendor: str
    component: str | None
    derived: str | None  # why the frame is no echo
    echo_time: float  # seconds; zero if it is not given
    echo_number: int | None
    plane: tuple[int, int]
    position: np.ndarray
    directions: np.ndarray  # the steps in LPS mm along x and along y
    slice_step: float | None  # as stated
    thickness: float | None
    slope: float
    intercept: float
    gain: float | None  # from Philips' display values to its floating-point ones


def read_frames(path: File, request: Request) -> Iterator[Frame]:
    """Give nothing for objects other than MR images."""
    parsed = parse(path, request)
    header = parsed.dataset
    if not header:
        raise EOFError("it ends before its first tag")
    kind = str(
        value_of(header, "SOPClassUID")
        or header.file_meta.get("MediaStorageSOPClassUID")
        or _MR_STORAGE
    )
    if kind not in (_MR_STORAGE, *(f"{_MR_STORAGE}.{variant}" for variant in (1, 4))):
        return
    read = functools.partial(read_pixels, locate_pixels(path, parsed), request)
    per_frame = items_of(header, "PerFrameFunctionalGroupsSequence")
    if not per_frame:
        yield classic_frame(Source(path, header, read), index=0)
        return
    source = Source(path, header, once(read))
    shared = _flatten(items_of(header, "SharedFunctionalGroupsSequence")[:1])
    for index, groups in enumerate(per_frame):
        sources = [*_flatten([groups]), *shared, header]
        # The third value is the contrast, such as T2_STAR. Only the private type names some maps.
        private = [tokens_of(item.get("ImageType")) for item in _philips_items(groups)]
        frame_type = tokens_of(_first(sources, "FrameType"))
        tokens = [
            *frame_type[3:],
            *(t for found in private for t in found[2:] if derived_kind([t])),
        ]
        component = tokens_of(_first(sources, "ComplexImageComponent"))
        known = component if component_of(component) else frame_type[2:]
        yield _frame(
            source,
            index,
            sources=[*sources, *_philips_items(groups)],
            tokens=tokens,
            component=component_of(known),
        )


def classic_frame(source: Source, index: int) -> Frame:
    header = source.header
    sources = [header, *items_of(header, "RealWorldValueMappingSequence")[:1]]
    return _frame(source, index, sources, tokens_of(value_of(header, "ImageType"))[2:])


def _flatten(groups: Any) -> list[Any]:
    """Return the public macros of functional groups, each a dataset."""
    return [
        e.value[0]
        for group in groups
        for e in group
        if e.VR == "SQ" and not e.tag.is_private and e.value
    ]


def _philips_items(groups: Any) -> list[Any]:
    element = groups.get(_PHILIPS_PER_FRAME)
    return list(element.value[:1]) if element is not None and element.VR == "SQ" else []


def _first(sources: list[Any], *keywords: str) -> Any:
    for keyword in keywords:
        for source in sources:
            if (value := value_of(source, keyword)) is not None and value != "":
                return value
    return None


def _private(sources: list[Any], tag: tuple[int, int], dtype: str) -> float | None:
    """Read a private number. In a file without value representations it is raw bytes."""
    value = next((source[tag].value for source in sources if tag in source), None)
    if isinstance(value, bytes):
        value = np.frombuffer(value, dtype)[0] if value else None
    return None if value is None else float(np.ravel(value)[0])


def _frame(
    source: Source,
    index: int,
    sources: list[Any],
    tokens: list[str],
    component: str | None = None,
) -> Frame:
    def number(*keywords: str) -> float | None:
        value = _first(sources, *keywords)
        return None if value is None else float(np.ravel(value)[0])

    def numbers(keyword: str, count: int) -> np.ndarray:
        value = _first(sources, keyword)
        return np.full(count, np.nan) if value is None else np.array(value, float).reshape(count)

    header = source.header
    vendor = vendor_of(value_of(header, "Manufacturer"))
    component = component or component_of(tokens)
    image_type = tokens_of(value_of(header, "ImageType"))
    is_unmarked = False
    if vendor == "ge" and (code := _private([header], _GE_COMPONENT, "<i2")) in range(4):
        component = _GE_COMPONENTS[int(code or 0)]
    elif component is None and vendor != "philips" and image_type[0] == "ORIGINAL":
        component = "magnitude"
        is_unmarked = vendor == "ge"
    milliseconds = number("EffectiveEchoTime", "EchoTime") or 0.0
    derived = derived_kind(tokens)
    if not (derived or component):
        derived = "neither magnitude, phase, real nor imaginary by its image type"
    if not (derived or milliseconds) and image_type[0] == "DERIVED":
        derived = NO_ECHO_TIME
    slope = number("RescaleSlope") or 1.0
    intercept = number("RescaleIntercept") or 0.0
    if (slope, intercept) == (1, 0):
        slope = number("RealWorldValueSlope") or 1.0
        intercept = number("RealWorldValueIntercept") or 0.0
    is_stripped = (number("NumberOfFrames") or 1) > 1 and sources[0] is header
    repetition = number("RepetitionTime")
    scale_slope = _private(sources, _PHILIPS_SCALE_SLOPE, "<f4") if vendor == "philips" else None
    echo_number = number("EchoNumbers")
    series_number = number("SeriesNumber")
    return Frame(
        path=source.path,
        read=source.read,
        index=index,
        instance=str(value_of(header, "SOPInstanceUID") or source.path),
        series=str(value_of(header, "SeriesInstanceUID") or series_number),
        number=None if series_number is None else int(series_number),
        label=str(header.get("SeriesDescription", "")),
        version=version_of(image_type),
        origin=_origin(header),
        acquisition=Acquisition(
            megahertz=number("TransmitterFrequency", "ImagingFrequency"),
            tesla=number("MagneticFieldStrength"),
            repetition_time=repetition and repetition / 1000,
            flip_angle=number("FlipAngle"),
            traits=find_traits(functools.partial(_first, sources)),
        ),
        obstacle=_MOSAIC if "MOSAIC" in image_type else _STRIPPED if is_stripped else None,
        is_unmarked=is_unmarked,
        is_lossy=str(value_of(header, "LossyImageCompression")).strip() in ("01", "1")
        or getattr(header, "file_meta", {}).get("TransferSyntaxUID") in _ALWAYS_LOSSY,
        vendor=vendor,
        component=component,
        derived=derived,
        echo_time=milliseconds / 1000,
        echo_number=None if echo_number is None else int(echo_number),
        plane=(int(value_of(header, "Rows")), int(value_of(header, "Columns"))),
        position=numbers("ImagePositionPatient", 3),
        directions=numbers("ImageOrientationPatient", 6).reshape(2, 3)
        * numbers("PixelSpacing", 2)[::-1, None],
        slice_step=number("SpacingBetweenSlices"),
        thickness=number("SliceThickness"),
        slope=slope,
        intercept=intercept,
        gain=1 / (slope * scale_slope) if scale_slope else None,
    )


def _origin(header: Any) -> Origin:
    """A start that equals the study's was put there by an anonymiser, and proves nothing."""

    def text(*keywords: str) -> str | None:
        return (
            " ".join(str(value_of(header, keyword) or "") for keyword in keywords).strip() or None
        )

    start = seconds_of(text("AcquisitionTime") or (text("AcquisitionDateTime") or "")[8:21])
    return Origin(
        subject=text("PatientID", "PatientName"),
        study=text("StudyInstanceUID"),
        protocol=text("ProtocolName"),
        start=None if start == seconds_of(text("StudyTime")) else start,
    )

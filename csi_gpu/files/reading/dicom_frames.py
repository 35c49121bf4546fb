"""What the header of a classic or enhanced DICOM file says about each of its frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from csi_gpu.files.reading.images import (
    component_of,
    derived_kind,
    field_from,
    tokens_of,
    vendor_of,
)

_GE_COMPONENT = (0x0043, 0x102F)
_GE_COMPONENTS = ("magnitude", "phase", "real", "imaginary")
_PHILIPS_PER_FRAME, _PHILIPS_SCALE_SLOPE = (0x2005, 0x140F), (0x2005, 0x100E)
_MR_STORAGE = "1.2.840.10008.5.1.4.1.1.4"


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    index: int
    instance: str
    series: str
    number: int | None
    label: str
    protocol: str
    vendor: str
    component: str | None
    derived: str | None  # why the frame is no echo
    echo_time: float  # seconds
    echo_number: int | None
    field_strength: float | None
    plane: tuple[int, int]
    position: np.ndarray
    directions: np.ndarray  # the steps in LPS mm along x and along y
    slice_step: float | None  # as stated
    thickness: float | None
    slope: float
    intercept: float
    gain: float | None  # from Philips' display values to its floating-point ones


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or (
        len(start) == 132 and start[:2] == b"\x08\x00" and start[3] == 0
    )


def read_frames(path: Path) -> Iterator[Frame]:
    """Nothing for objects other than MR images."""
    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if not header:
        raise EOFError("it ends before its first tag")
    kind = str(
        header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID") or _MR_STORAGE
    )
    if kind not in (_MR_STORAGE, *(f"{_MR_STORAGE}.{variant}" for variant in (1, 4))):
        return
    shared = _flattened(header.get("SharedFunctionalGroupsSequence", [])[:1])
    per_frame = header.get("PerFrameFunctionalGroupsSequence")
    if per_frame is None:
        yield _frame(path, 0, header, [header], tokens_of(header.get("ImageType"))[2:])
        return
    for index, groups in enumerate(per_frame):
        sources = [*_flattened([groups]), *shared, header]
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
            path, index, header, [*sources, *_philips_items(groups)], tokens, component_of(known)
        )


def _flattened(groups: Any) -> list[Any]:
    """The public macros of functional groups, each a dataset."""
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
    values = (source.get(keyword) for keyword in keywords for source in sources)
    return next((value for value in values if value is not None and value != ""), None)


def _private(sources: list[Any], tag: tuple[int, int], dtype: str) -> float | None:
    """A private number, which arrives as raw bytes from a file without value representations."""
    value = next((source[tag].value for source in sources if tag in source), None)
    if isinstance(value, bytes):
        value = np.frombuffer(value, dtype)[0] if value else None
    return None if value is None else float(np.ravel(value)[0])


def _frame(
    path: Path,
    index: int,
    header: Any,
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

    vendor = vendor_of(header.get("Manufacturer"))
    component = component or component_of(tokens)
    if vendor == "ge" and (code := _private([header], _GE_COMPONENT, "<i2")) in range(4):
        component = _GE_COMPONENTS[int(code or 0)]
    elif (
        component is None
        and vendor != "philips"
        and tokens_of(header.get("ImageType"))[:1] == ["ORIGINAL"]
    ):
        component = "magnitude"
    milliseconds = number("EffectiveEchoTime", "EchoTime") or 0.0
    derived = derived_kind(tokens) or (
        None if component and milliseconds else "no echo time or component"
    )
    slope = number("RescaleSlope") or 1.0
    scale_slope = _private(sources, _PHILIPS_SCALE_SLOPE, "<f4") if vendor == "philips" else None
    echo_number, series_number = number("EchoNumbers"), number("SeriesNumber")
    return Frame(
        path=path,
        index=index,
        instance=str(header.get("SOPInstanceUID") or path),
        series=str(header.get("SeriesInstanceUID") or series_number),
        number=None if series_number is None else int(series_number),
        label=str(header.get("SeriesDescription", "")),
        protocol=f"{header.get('StudyInstanceUID', '')} {header.get('ProtocolName', '')}",
        vendor=vendor,
        component=component,
        derived=derived,
        echo_time=milliseconds / 1000,
        echo_number=None if echo_number is None else int(echo_number),
        field_strength=field_from(
            number("TransmitterFrequency", "ImagingFrequency"), number("MagneticFieldStrength")
        ),
        plane=(int(header.Rows), int(header.Columns)),
        position=numbers("ImagePositionPatient", 3),
        directions=numbers("ImageOrientationPatient", 6).reshape(2, 3)
        * numbers("PixelSpacing", 2)[::-1, None],
        slice_step=number("SpacingBetweenSlices"),
        thickness=number("SliceThickness"),
        slope=slope,
        intercept=number("RescaleIntercept") or 0.0,
        gain=1 / (slope * scale_slope) if scale_slope else None,
    )

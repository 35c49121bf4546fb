"""The single-component, single-echo volumes of which scans in many files are made."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from csi_gpu.files.common.folders import File
from csi_gpu.files.common.request import Acquisition
from csi_gpu.files.scan import FileError

Item = TypeVar("Item")

_COMPONENTS = {
    "phase": ("P", "PH", "PHA", "PHASE", "PHASE_MAP"),
    "real": ("R", "REAL"),
    "imaginary": ("I", "IMAG", "IMAGINARY"),
    "magnitude": ("M", "MAG", "MAGN", "MAGNITUDE"),
}
_DERIVED = [
    "W",
    "F",
    "IP",
    "OP",
    "FF",
    "B0",
    "WATER",
    "FAT",
    "IN_PHASE",
    "OUT_PHASE",
    "OPP_PHASE",
    "OUT_OF_PHASE",
    "FAT_FRAC",
    "FAT_FRACTION",
    "WATER_FRACTION",
    "PDFF",
    "R2",
    "R2_STAR",
    "R2STAR",
    "T2STAR",
    "MIP",
    "MNIP",
    "ADC",
    "SWI",
    "PROJECTION_IMAGE",
]
_FILTERS = {"NORM", "FILTERED", "FIL", "DIS2D", "DIS3D"}
EXPORT_AGAIN = "Export the whole series again"
_UNEVEN = 0.05  # share of the slice spacing by which positions may be off through rounding
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_PLACE = 0.02  # mm
_SAME_TIME = 5  # decimals of a second


class Grid(NamedTuple):
    shape: tuple[int, ...]  # (z, y, x)
    affine: np.ndarray
    is_even: bool = True  # whether the slices are, so that the affine describes them

    def matches(self, other: "Grid") -> bool:
        reach = np.array([*self.shape[::-1], 1])
        return (
            self.shape == other.shape
            and (np.abs(self.affine - other.affine) @ reach).max() < 5 * _SAME_PLACE
        )


class Origin(NamedTuple):
    """What tells one acquisition from another. None is unknown."""

    subject: str | None = None
    study: str | None = None
    folder: str | None = None  # stands in for those two, where a file gives neither
    protocol: str | None = None
    start: float | None = None  # seconds since midnight


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredImage:
    format: str
    paths: Sequence[File]
    series: str  # equal for images that the scanner or the converter put together
    version: str = ""  # tells apart reconstructions within a series
    number: int | None
    label: str  # the description, or the common part of the file names
    origin: Origin
    acquisition: Acquisition
    vendor: str  # "siemens", "philips", "ge" or ""
    component: str  # "magnitude", "phase", "real", "imaginary" or "complex"
    echo_time: float | None  # seconds
    echo_number: int | None
    phase_scale: str | None = None  # if the file settles it
    grid: Callable[[], Grid]  # raises if the slices do not form one
    read: Callable[[], np.ndarray]  # (z, y, x), after any axis of coils
    coils: int = 1

    @property
    def path(self) -> File:
        return self.paths[0]

    @property
    def time_key(self) -> float | None:
        return None if self.echo_time is None else round(self.echo_time, _SAME_TIME + 1)


@dataclass
class Found:
    """What the readers make of some files."""

    images: list[StoredImage] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    other_series: set[int] = field(default_factory=set)  # the numbers of those without echoes
    derived: set[tuple[str, int]] = field(default_factory=set)  # series and echo numbers of maps
    broken: list[tuple[str | None, FileError]] = field(default_factory=list)  # and their label


def grouped(items: Iterable[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    groups: dict[object, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def grid_of(
    shape: tuple[int, ...],
    steps: np.ndarray,
    slices: Sequence[tuple[File, np.ndarray]],
    stated: float = 0.0,
) -> Grid:
    """From the steps along x, y and z in LPS mm, and each slice's file and corner, in order.

    With several slices the step along z is measured. `stated` is their spacing, if that is given.
    """
    paths, corners = zip(*slices, strict=True)
    affine, is_even = np.eye(4), True
    affine[:3] = np.column_stack([*steps, corners[0]])
    if len(slices) > 1:
        gaps = np.linalg.norm(np.diff(corners, axis=0), axis=1)
        if gaps.min() < 1e-3:
            cause = (
                f"it repeats the slice and echo time of {paths[gaps.argmin()].name}, as repeated "
                "scans, separate coils, and echoes with a wrong echo time do"
            )
            remedy = "Keep one coil-combined acquisition in the folder, with each echo's own time"
            raise FileError(paths[gaps.argmin() + 1], cause, remedy)
        multiples = gaps / (stated if 0 < 1.9 * stated < gaps[0] and len(gaps) == 1 else gaps.min())
        is_even = np.ptp(gaps) <= _UNEVEN * gaps.min()
        is_whole = len(gaps) == 1 or np.abs(multiples - np.round(multiples)).max() <= _UNEVEN
        if is_whole and multiples.max() > 1.5:
            cause = f"the next slice is {gaps.max():.3g} mm away, so a slice is missing"
            raise FileError(paths[gaps.argmax()], cause, EXPORT_AGAIN)
        affine[:3, 2] = (corners[-1] - corners[0]) / len(gaps)
    return Grid(shape, _LPS_TO_RAS @ affine, bool(is_even))


def seconds_of(time: object) -> float | None:
    """Since midnight, from HHMMSS.F or HH:MM:SS.F."""
    found = re.fullmatch(r"(\d\d):?(\d\d):?(\d\d?(?:\.\d*)?)", str(time).strip())
    return found and 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])


def tokens_of(image_type: object) -> list[str]:
    """The values of an image type. dcm2niix may split PHASE MAP in two."""
    is_list = isinstance(image_type, Sequence) and not isinstance(image_type, str | bytes)
    text = "\\".join(map(str, image_type)) if is_list else str(image_type or "")  # type: ignore[call-overload]
    words = (word.strip().replace(" ", "_") for word in text.upper().split("\\"))
    return re.sub(r"(?<![^ ])PHASE MAP(?![^ ])", "PHASE_MAP", " ".join(words)).split(" ")


def version_of(tokens: Sequence[str]) -> str:
    return " ".join(sorted(_FILTERS.intersection(tokens)))


def component_of(tokens: Sequence[str]) -> str | None:
    return next((name for name, words in _COMPONENTS.items() if set(words) & set(tokens)), None)


def derived_kind(tokens: Sequence[str]) -> str | None:
    """The word by which an image type marks a computed map."""
    return next(
        (t for t in tokens if t in _DERIVED or (t.endswith("MAP") and t != "PHASE_MAP")), None
    )


def vendor_of(manufacturer: object) -> str:
    name = str(manufacturer or "").strip().lower()
    return next((vendor for vendor in ("siemens", "philips", "ge") if name.startswith(vendor)), "")

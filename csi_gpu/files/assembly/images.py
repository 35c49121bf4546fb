"""The single-component, single-echo volumes of which scans in many files are made."""

import re
from collections import Counter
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
_DIXON = {
    *("W", "F", "IP", "OP", "WATER", "FAT"),
    *("IN_PHASE", "OUT_PHASE", "OPP_PHASE", "OPPOSED_PHASE", "OUT_OF_PHASE"),
    *("FF", "FAT_FRAC", "FAT_FRACTION", "WATER_FRACTION", "PDFF"),
}
_DERIVED = {
    *_DIXON,
    *("B0", "R2", "R2_STAR", "R2STAR", "T2STAR"),
    *("MIP", "MNIP", "ADC", "SWI", "PROJECTION_IMAGE"),
}
_FILTERS = {"NORM", "FILTERED", "FIL", "DIS2D", "DIS3D"}
EXPORT_AGAIN = "Export the whole series again"
_SPLIT = re.compile(r"(?<![^ ])(PHASE MAP|(IN|OUT|OPP|OPPOSED|OUT OF) PHASE)(?![^ ])")
RANDOM_IDENTIFIERS = (
    "Each file names a study, series or patient of its own, as after some anonymisers; "
    "they were taken as one."
)
_FEWEST_RANDOM = 3  # two files may well be two scans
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
    folder: str | None = None  # stands in for those two; in MRD and PAR/REC, the measurement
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
    is_lossy: bool = False  # by its compression, now or earlier
    study: Callable[[], dict[str, str]] | None = None  # what maps inherit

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
    kinds: set[str] = field(default_factory=set)  # what makes those no echoes
    notes: dict[str, str] = field(default_factory=dict)  # what was decided about a series
    broken: list[tuple[str | None, FileError]] = field(default_factory=list)  # and their label

    def skip_derived(self, images: Iterable[tuple[int | None, str]]) -> None:
        """Each is given by its series number, and by what makes it no echo."""
        for (number, kind), count in Counter(images).items():
            self.skipped.append(f"series {number}: {count} derived images ({kind})")
            self.note_derived(number, kind)

    def note_derived(self, number: int | None, kind: str) -> None:
        self.other_series.add(number or 0)
        self.kinds.add(kind)

    def describe_derived(self) -> str:
        """Say what the images that are no echoes are."""
        example = ", such as Dixon outputs" if self.kinds & _DIXON else ""
        return f"derived or other ones{example} ({'; '.join(sorted(self.kinds)[:8])})"


def group_by(items: Iterable[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    groups: dict[object, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def is_random(identifiers: Sequence[object]) -> bool:
    """Tell whether the files of a series each have their own, as some anonymisers leave them."""
    return len(set(identifiers)) == len(identifiers) >= _FEWEST_RANDOM


def seconds_of(time: object) -> float | None:
    """Count the seconds since midnight, from HHMMSS.F or HH:MM:SS.F."""
    found = re.fullmatch(r"(\d\d):?(\d\d):?(\d\d?(?:\.\d*)?)", str(time).strip())
    return found and 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])


def tokens_of(image_type: object) -> list[str]:
    """Return the values of an image type.

    dcm2niix splits words such as IN_PHASE at their underscores, so they are joined again.
    """
    is_list = isinstance(image_type, Sequence) and not isinstance(image_type, str | bytes)
    text = "\\".join(map(str, image_type)) if is_list else str(image_type or "")  # type: ignore[call-overload]
    words = (word.strip().replace(" ", "_") for word in text.upper().split("\\"))
    return _SPLIT.sub(lambda found: found[0].replace(" ", "_"), " ".join(words)).split(" ")


def version_of(tokens: Sequence[str]) -> str:
    return " ".join(sorted(_FILTERS.intersection(tokens)))


def component_of(tokens: Sequence[str]) -> str | None:
    return next((name for name, words in _COMPONENTS.items() if set(words) & set(tokens)), None)


def derived_kind(tokens: Sequence[str]) -> str | None:
    """Return the word by which an image type marks a computed map."""
    return next(
        (t for t in tokens if t in _DERIVED or (t.endswith("MAP") and t != "PHASE_MAP")), None
    )


def vendor_of(manufacturer: object) -> str:
    name = str(manufacturer or "").strip().lower()
    return next((vendor for vendor in ("siemens", "philips", "ge") if name.startswith(vendor)), "")

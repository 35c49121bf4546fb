"""The single-component, single-echo volumes of which DICOM and NIfTI scans are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA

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
_SAME_PLACE = 0.02  # mm
_SAME_TIME = 5  # decimals of a second


class Grid(NamedTuple):
    shape: tuple[int, ...]  # (z, y, x)
    affine: np.ndarray

    def matches(self, other: "Grid") -> bool:
        reach = np.array([*self.shape[::-1], 1])
        return (
            self.shape == other.shape
            and (np.abs(self.affine - other.affine) @ reach).max() < 5 * _SAME_PLACE
        )


@dataclass(frozen=True, eq=False)
class StoredImage:
    paths: Sequence[Path]
    series: str  # equal for images that the scanner or the converter put together
    number: int | None
    label: str  # the description, or the common part of the file names
    protocol: str
    vendor: str  # "siemens", "philips", "ge" or ""
    component: str  # "magnitude", "phase", "real", "imaginary" or "complex"
    echo_time: float | None  # seconds
    echo_number: int | None
    field_strength: float | None
    phase_scale: str | None  # if the file settles it
    plane: tuple[int, ...]  # (y, x)
    grid: Callable[[], Grid]  # raises if the slices do not form one
    read: Callable[[], np.ndarray]

    @property
    def path(self) -> Path:
        return self.paths[0]

    @property
    def time_key(self) -> float | None:
        return None if self.echo_time is None else round(self.echo_time, _SAME_TIME + 1)


def tokens_of(image_type: object) -> list[str]:
    values = image_type.split("\\") if isinstance(image_type, str) else image_type or ()
    return [str(value).strip().upper().replace(" ", "_") for value in values]  # type: ignore[attr-defined]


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


def field_from(megahertz: float | None, nominal: float | None) -> float | None:
    """The frequency is exact where the nominal field is not: a "3 T" magnet may be 2.894 T."""
    return megahertz / HZ_PER_PPM_AND_TESLA if megahertz else nominal or None

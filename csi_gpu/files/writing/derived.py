"""The maps that go back to a scanner's viewer, as DICOM or as MRD: one series for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csi_gpu.files.writing.result_formats import Arrays, Sidecar, list_images, species_stems

RESEARCH = "RESEARCH ONLY"


class Quantity(NamedTuple):
    image_type: str
    unit: str = "[arb'U]"  # in UCUM
    unit_name: str = "arbitrary unit"
    factor: float = 1.0


SERIES = {
    "fat": Quantity("FAT"),
    "in_phase": Quantity("IN_PHASE"),
    "opposed_phase": Quantity("OUT_OF_PHASE"),
    "pdff": Quantity("FAT_FRACTION", "%", "percent", 100.0),
    "r2star": Quantity("R2_STAR", "/s", "per second"),
    "fieldmap": Quantity("B0", "Hz", "hertz"),
    "swap_confidence": Quantity("CONFIDENCE", "1", "no units"),
    "double_bonds": Quantity("DOUBLE_BONDS", "1", "no units"),
    "pdff_valid": Quantity("PDFF_VALID", "1", "no units"),
    "r2star_valid": Quantity("R2_STAR_VALID", "1", "no units"),
}


class Series(NamedTuple):
    name: str
    quantity: Quantity
    values: np.ndarray  # (z, y, x), in the quantity's unit, with 0 for NaN
    is_flag: bool
    window: tuple[float, float]  # its ends

    @property
    def description(self) -> str:
        return f"{self.name[:40]} {RESEARCH}"


def derive_series(arrays: Arrays, sidecar: Sidecar, format_name: str) -> Iterator[Series]:
    if len(sidecar["shape"]) not in (2, 3):
        raise ValueError(
            f"{format_name} holds a slice or a volume, but the maps have the shape "
            f"{tuple(sidecar['shape'])}; save each item of a batch alone, or choose npz."
        )
    images = list_images(arrays, sidecar)
    species = {s: Quantity("WATER" if s == "water" else "SPECIES") for s in species_stems(sidecar)}
    for name, quantity in (species | SERIES).items():
        if name in images:
            image = images[name]()
            values = quantity.factor * np.nan_to_num(image.astype(float))
            is_flag = image.dtype == bool
            is_share = is_flag or quantity.unit == "%"
            low, high = (0, quantity.factor) if is_share else np.percentile(values, (1, 99))
            planes = values.reshape(-1, *values.shape[-2:])
            yield Series(name, quantity, planes, is_flag, (low, high))


def comment_on(sidecar: Sidecar) -> str:
    return f"{RESEARCH}, not for diagnosis. {' '.join(sidecar['warnings'])}"[:2000]

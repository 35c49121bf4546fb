"""Maps as derived DICOM series, of one MR image for each slice, which every viewer reads."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.formats.study import OPTIONAL, REQUIRED
from csi_gpu.files.writing.result_formats import (
    VALID,
    Arrays,
    Sidecar,
    affine_of,
    species_stems,
    viewable,
)
from csi_gpu.version import __version__

_RESEARCH = "RESEARCH ONLY"
_LARGEST_STORED = 30_000  # leaves room in 16 signed bits for a slope of two digits
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0])


class _Quantity(NamedTuple):
    image_type: str
    unit: str = "[arb'U]"  # in UCUM
    unit_name: str = "arbitrary unit"
    factor: float = 1.0


_MAPS = {
    "fat": _Quantity("FAT"),
    "in_phase": _Quantity("IN_PHASE"),
    "opposed_phase": _Quantity("OUT_OF_PHASE"),
    "pdff": _Quantity("FAT_FRACTION", "%", "percent", 100.0),
    "r2star": _Quantity("R2_STAR", "/s", "per second"),
    "fieldmap": _Quantity("B0", "Hz", "hertz"),
    "swap_confidence": _Quantity("CONFIDENCE", "1", "no units"),
    "double_bonds": _Quantity("DOUBLE_BONDS", "1", "no units"),
    "pdff_valid": _Quantity("PDFF_VALID", "1", "no units"),
    "r2star_valid": _Quantity("R2_STAR_VALID", "1", "no units"),
}


def write_dicom(
    folder: Path, arrays: Arrays, sidecar: Sidecar, study: Mapping[str, str] | None
) -> None:
    """Without a `study` to join, the series make one of their own, of no patient."""
    if len(sidecar["shape"]) not in (2, 3):
        raise ValueError(
            f"DICOM holds a slice or a volume, but the maps have the shape "
            f"{tuple(sidecar['shape'])}; save each item of a batch alone, or choose npz."
        )
    images, study = viewable(arrays, sidecar), study or {}
    species = {s: _Quantity("WATER" if s == "water" else "SPECIES") for s in species_stems(sidecar)}
    quantities = {name: q for name, q in (species | _MAPS).items() if name in images}
    shared, affine = _shared(sidecar, study), _RAS_TO_LPS @ affine_of(sidecar)[:3]
    source = study.get("SeriesNumber", "")
    first_number = 10_000 + 100 * (int(source) % 10_000 if source.isdigit() else 0)
    for number, (name, quantity) in enumerate(quantities.items(), first_number + 1):
        values = quantity.factor * np.nan_to_num(images[name].astype(float))
        values = values.reshape(-1, *values.shape[-2:])
        slope = float(f"{(np.abs(values).max() or 1.0) / _LARGEST_STORED:.1e}")
        slope = 1.0 if images[name].dtype == bool else slope
        series = shared | _series(name, quantity, values, slope) | {"SeriesNumber": number}
        for index, plane in enumerate(np.round(values / slope).astype("<i2")):
            tags = series | _place(affine, index) | {"InstanceNumber": index + 1}
            _write_image(folder / f"{name}_{index + 1:04}.dcm", tags, plane)


def _shared(sidecar: Sidecar, study: Mapping[str, str]) -> dict[str, Any]:
    with forks.postponed():
        from pydicom.uid import MRImageStorage

    inherited = {word: study[word] for word in (*REQUIRED, *OPTIONAL) if word in study}
    if not sidecar["affine"]:  # the maps cannot be laid over the source
        inherited.pop("FrameOfReferenceUID", None)
    unknown = ("Laterality", "ScanOptions", "MRAcquisitionType", "EchoTrainLength")
    now, tesla = datetime.now().astimezone(), sidecar["result"]["field_strength"]
    return {
        **dict.fromkeys((*REQUIRED, *unknown, "RepetitionTime", "EchoTime")),
        "StudyInstanceUID": _new_uid(),
        "FrameOfReferenceUID": _new_uid(),
        **inherited,
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "Manufacturer": "csi_gpu",
        "SoftwareVersions": __version__,
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
        "ScanningSequence": "GR",
        "SequenceVariant": "NONE",
        "MagneticFieldStrength": tesla and _decimal(tesla),
        "DerivationDescription": "Chemical shift imaging by csi_gpu",
        "ImageComments": f"{_RESEARCH}, not for diagnosis. {' '.join(sidecar['warnings'])}"[:2000],
    }


def _series(name: str, quantity: _Quantity, values: np.ndarray, slope: float) -> dict[str, Any]:
    with forks.postponed():
        from pydicom import Dataset

    unit, mapping = Dataset(), Dataset()
    unit.CodeValue, unit.CodeMeaning = quantity.unit, quantity.unit_name
    unit.CodingSchemeDesignator = "UCUM"
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", 32767)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = slope, 0.0
    mapping.LUTLabel, mapping.LUTExplanation = quantity.image_type, name[:64]
    mapping.MeasurementUnitsCodeSequence = [unit]
    low, high = (0, 100) if quantity.unit == "%" else np.percentile(values, (1, 99))
    low, high = (0, 1) if name in VALID.values() else (low, high)
    return {
        "SeriesInstanceUID": _new_uid(),
        "SeriesDescription": f"{name[:40]} {_RESEARCH}",
        "ImageType": ["DERIVED", "SECONDARY", quantity.image_type],
        "RescaleSlope": _decimal(slope),
        "RescaleIntercept": 0,
        "RescaleType": "US",
        "RealWorldValueMappingSequence": [mapping],
        "WindowCenter": _decimal((low + high) / 2),
        "WindowWidth": _decimal(max(high - low, slope)),
        "VOILUTFunction": "LINEAR_EXACT",  # which allows a window narrower than 1
    }


def _place(affine: np.ndarray, index: int) -> dict[str, Any]:
    """`affine` is from (x, y, z, 1) to LPS."""
    across, down, step, origin = affine.T
    width, height = np.linalg.norm(across), np.linalg.norm(down)
    spacing = abs(step @ np.cross(across / width, down / height))
    return {
        "ImagePositionPatient": list(map(_decimal, origin + index * step)),
        "ImageOrientationPatient": list(map(_decimal, (*across / width, *down / height))),
        "PixelSpacing": [_decimal(height), _decimal(width)],
        "SliceThickness": _decimal(spacing),
        "SpacingBetweenSlices": _decimal(spacing),
    }


def _write_image(path: Path, tags: Mapping[str, Any], plane: np.ndarray) -> None:
    with forks.postponed():
        from pydicom import Dataset

    image = Dataset()
    for keyword, value in tags.items():
        setattr(image, keyword, value)
    image.set_pixel_data(plane, "MONOCHROME2", 16, generate_instance_uid=False)
    image.SOPInstanceUID = _new_uid()
    image.save_as(path, enforce_file_format=True)


def _new_uid() -> str:
    with forks.postponed():
        from pydicom.uid import generate_uid

    return generate_uid(prefix=None)


def _decimal(number: Any) -> str:
    """DICOM allows 16 characters."""
    return f"{float(number):.9g}"

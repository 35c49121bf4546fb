"""Maps as derived DICOM series, of one MR image for each slice, which every viewer reads."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.stacking import LPS_TO_RAS
from csi_gpu.files.formats.study import OPTIONAL, REQUIRED
from csi_gpu.files.writing.derived import Series, comment_on, derive_series
from csi_gpu.files.writing.result_formats import Arrays, Sidecar, affine_of
from csi_gpu.version import __version__

_LARGEST_STORED = 30_000  # leaves room in 16 signed bits for a slope of two digits


def write_dicom(
    folder: Path, arrays: Arrays, sidecar: Sidecar, study: Mapping[str, str] | None
) -> None:
    """Without a `study` to join, the series make one of their own, of no patient."""
    study = study or {}
    shared = _shared(sidecar, study)
    affine = (LPS_TO_RAS @ affine_of(sidecar))[:3]
    source = study.get("SeriesNumber", "")
    first_number = 10_000 + 100 * (int(source) % 10_000 if source.isdigit() else 0)
    for number, series in enumerate(derive_series(arrays, sidecar, "DICOM"), first_number + 1):
        slope = float(f"{(np.abs(series.values).max() or 1.0) / _LARGEST_STORED:.1e}")
        slope = 1.0 if series.is_flag else slope
        own = shared | _series(series, slope) | {"SeriesNumber": number}
        for index, plane in enumerate(np.round(series.values / slope).astype("<i2")):
            tags = own | _place(affine, index) | {"InstanceNumber": index + 1}
            _write_image(folder / f"{series.name}_{index + 1:04}.dcm", tags, plane)


def _shared(sidecar: Sidecar, study: Mapping[str, str]) -> dict[str, Any]:
    with forks.postponed():
        from pydicom.uid import MRImageStorage

    inherited = {word: study[word] for word in (*REQUIRED, *OPTIONAL) if word in study}
    if not sidecar["affine"]:  # the maps cannot be laid over the source
        inherited.pop("FrameOfReferenceUID", None)
    unknown = ["ScanOptions", "MRAcquisitionType", "EchoTrainLength"]
    if "BodyPartExamined" not in study:  # an unpaired one has no laterality
        unknown.append("Laterality")
    now = datetime.now().astimezone()
    tesla = sidecar["result"]["field_strength"]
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
        "ImageComments": comment_on(sidecar),
    }


def _series(series: Series, slope: float) -> dict[str, Any]:
    with forks.postponed():
        from pydicom import Dataset

    name, quantity, _, _, (low, high) = series
    unit = Dataset()
    mapping = Dataset()
    unit.CodeValue = quantity.unit
    unit.CodeMeaning = quantity.unit_name
    unit.CodingSchemeDesignator = "UCUM"
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", 32767)
    mapping.RealWorldValueSlope = slope
    mapping.RealWorldValueIntercept = 0.0
    mapping.LUTLabel = quantity.image_type
    mapping.LUTExplanation = name[:64]
    mapping.MeasurementUnitsCodeSequence = [unit]
    return {
        "SeriesInstanceUID": _new_uid(),
        "SeriesDescription": series.description,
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
    width = np.linalg.norm(across)
    height = np.linalg.norm(down)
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

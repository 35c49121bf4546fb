"""A simulated liver, exported as a scanner and as dcm2niix would."""

import itertools
import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

_FULL_SIGNAL = 1500  # stored values
_MEGAHERTZ = 3 * 42.58
_VOXEL = (1.5, 1.5, 4.0)  # mm along x, y and z
# A scanner's header has about so many further elements, and a private block of this size.
_OTHER_ELEMENTS = 100
_PRIVATE_BYTES = 10_000


def write_dicom(folder: Path, echoes: np.ndarray, echo_times: np.ndarray) -> None:
    """Write Siemens' classic DICOM: a file for each slice, echo and part."""
    folder.mkdir()
    image = _make_header()
    for (series, part), echo, z in itertools.product(
        ((5, "M"), (6, "P")), range(len(echoes)), range(echoes.shape[1])
    ):
        image.SeriesNumber = series
        image.SeriesInstanceUID = f"{image.StudyInstanceUID}.{series}"
        image.ImageType = ["ORIGINAL", "PRIMARY", part, "ND"]
        image.EchoTime = round(1000 * echo_times[echo], 3)
        image.EchoNumbers = echo + 1
        image.ImagePositionPatient = [-190, -190, z * _VOXEL[2]]
        image.set_pixel_data(_store(echoes[echo, z], part), "MONOCHROME2", 12)
        image.save_as(folder / f"{series}_{echo}_{z:03}.dcm", enforce_file_format=True)


def write_nifti(folder: Path, echoes: np.ndarray, echo_times: np.ndarray) -> None:
    """Write a compressed file and a sidecar for each echo and part."""
    folder.mkdir()
    for (suffix, part), echo in itertools.product((("", "M"), ("_ph", "P")), range(len(echoes))):
        name = folder / f"liver_e{echo + 1}{suffix}"
        stored = _store(echoes[echo], part).astype(np.int16)
        nibabel.Nifti1Image(stored.T, np.diag([*_VOXEL, 1])).to_filename(f"{name}.nii.gz")
        sidecar = {"EchoTime": echo_times[echo], "ImagingFrequency": _MEGAHERTZ}
        name.with_suffix(".json").write_text(json.dumps(sidecar))


def _store(values: np.ndarray, part: str) -> np.ndarray:
    stored = _FULL_SIGNAL * np.abs(values) if part == "M" else 2048 * (np.angle(values) / np.pi + 1)
    return np.round(stored).astype(np.uint16) % 4096


def _make_header() -> pydicom.Dataset:
    image = pydicom.Dataset()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID = MRImageStorage
    image.StudyInstanceUID = generate_uid(prefix=None)
    image.Manufacturer = "SIEMENS"
    image.ScanningSequence = "GR"
    image.ImagingFrequency = round(_MEGAHERTZ, 6)
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.PixelSpacing = list(_VOXEL[:2])
    block = image.private_block(0x0029, "BENCHMARK", create=True)
    for number in range(_OTHER_ELEMENTS):
        block.add_new(number, "LO", "a setting")
    block.add_new(_OTHER_ELEMENTS, "OB", bytes(_PRIVATE_BYTES))
    return image

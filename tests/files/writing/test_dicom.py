import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest

import csi_gpu
from tests.files import writers
from tests.support import close, require, separate

STUDY = {"StudyInstanceUID": "1.2.9", "FrameOfReferenceUID": "1.2.8", "PatientID": "0042"}


@pytest.fixture
def written(tmp_path):
    writers.dicom(tmp_path / "scan", **STUDY)
    scan = csi_gpu.load(tmp_path / "scan", keep_study=True)
    result, folder = separate(scan.echoes), tmp_path / "scan" / "maps"
    csi_gpu.save_result(result, folder, formats=["dicom"], affine=scan.affine, study=scan.study)
    return scan, result, folder


def test_series_join_the_study_and_alone_name_the_patient(written):
    scan, result, folder = written
    images = [pydicom.dcmread(path) for path in folder.glob("*.dcm")]
    assert len({i.SOPInstanceUID for i in images}) == 4 * len({i.SeriesInstanceUID for i in images})
    for image in images:
        assert {word: image.get(word) for word in STUDY} == STUDY
        assert image.PatientName == writers.PATIENT
        assert "RESEARCH ONLY" in image.SeriesDescription
    image = pydicom.dcmread(folder / "pdff_0002.dcm")
    (mapping,) = image.RealWorldValueMappingSequence
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "%"
    close(mapping.RealWorldValueSlope * image.pixel_array, 100 * result.pdff[1], 0.005)
    close(csi_gpu.load_result(folder).pdff, result.pdff)
    assert writers.PATIENT not in (folder / "result.json").read_text() + repr(scan)
    again = csi_gpu.load(folder.parent)  # the maps do not pass for echoes
    close(again.echoes, scan.echoes)
    assert again.study is None


@pytest.mark.parametrize(
    ("source", "side"),
    [({"Laterality": "L"}, "L"), ({"ImageLaterality": "R"}, "R"), ({"ImageLaterality": "U"}, None)],
)
def test_the_side_and_several_values_are_kept(tmp_path, source, side):
    tags = {"StudyDescription": ["A", "B C"], "ReferringPhysicianName": ["A^B", "C^D"]}
    writers.dicom(tmp_path, BodyPartExamined="THIGH", **tags | source)
    scan, folder = csi_gpu.load(tmp_path, keep_study=True), tmp_path / "maps"
    csi_gpu.save_result(separate(scan.echoes), folder, formats=["dicom"], study=scan.study)
    image = pydicom.dcmread(folder / "pdff_0001.dcm")
    assert {word: image.get(word) for word in tags} == tags
    assert (image.get("Laterality"), image.BodyPartExamined) == (side, "THIGH")


def test_a_validator_finds_no_error(written, tmp_path):
    require(shutil.which("dciodvfy"), "dciodvfy is not installed")
    csi_gpu.save_result(written[1], tmp_path / "alone", formats=["dicom"])
    paths = list(tmp_path.rglob("*_0001.dcm"))
    assert len(paths) == 20
    for path in paths:
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
        assert "MRImage" in report
        assert "Error" not in report


def test_values_and_geometry_come_back_through_dcm2niix(written, tmp_path):
    require(shutil.which("dcm2niix"), "dcm2niix is not installed")
    scan, result, folder = written
    subprocess.run(["dcm2niix", "-f", "%d", "-o", tmp_path, folder], check=True)
    for name, factor in (
        ("pdff", 100),
        ("fieldmap", 1),
        ("r2star", 1),
        ("in_phase", 1),
        ("pdff_valid", 1.0),
    ):
        (path,) = tmp_path.glob(f"{name}_RESEARCH*.nii")
        expected = nibabel.Nifti1Image(factor * getattr(result, name).T, scan.affine)
        found, expected = map(nibabel.as_closest_canonical, (nibabel.load(path), expected))
        close(found.affine, expected.affine, 1e-3)
        close(found.get_fdata(), expected.get_fdata(), 2e-5 * np.abs(expected.get_fdata()).max())


def test_a_batch_is_refused_and_nothing_is_left(tmp_path):
    result = separate(np.stack([writers.ECHOES] * 2, axis=1))
    with pytest.raises(ValueError, match="each item of a batch alone"):
        csi_gpu.save_result(result, tmp_path / "out", formats=["dicom"])
    assert not list(tmp_path.iterdir())

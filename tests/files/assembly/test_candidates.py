"""Only what provably belongs together is paired. Each remedy that a refusal offers works."""

import json
import re

import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import TYPED, check, refused
from tests.files.writers import ECHOES
from tests.support import MODEL, close, small_body

OTHER = 1500 * small_body((4, 20, 24), 40.0, 200.0)[1]


@pytest.mark.parametrize(
    ("tags", "series", "cause"),
    [
        ({"PatientID": "2"}, 6, "differs in its subject"),
        ({"StudyInstanceUID": "1.2.9"}, 6, "differs in its study"),
        ({"ProtocolName": "legs"}, 6, "differs in its protocol"),
        ({"FlipAngle": 20}, 6, "differs in its flip angle"),
        ({"AcquisitionTime": "101530"}, 6, "differs in its time of acquisition"),
        ({"AcquisitionTime": None}, 8, "is not provably its partner"),
        ({"AcquisitionTime": None}, 4, "is not provably its partner"),
        ({"AcquisitionTime": "101500", "StudyTime": "101500"}, 8, "is not provably its partner"),
    ],
)
def test_a_magnitude_does_not_borrow_a_phase(tmp_path, tags, series, cause):
    own = {"PatientID": "1", "StudyInstanceUID": "1.2.8", "ProtocolName": "gre", "FlipAngle": 4}
    own["AcquisitionTime"] = "101500"
    writers.dicom(tmp_path, parts="M", **own)
    writers.dicom(tmp_path, parts="P", series=series, **own | tags)
    message = refused(tmp_path, f"only.*{cause}")
    close(csi_gpu.load(tmp_path, magnitude_only=True).echoes, np.abs(ECHOES), 1)
    if "subject" in cause or "study" in cause:
        assert "--series" not in message
        refused(tmp_path, "magnitude-only", series=f"5+{series}")
    else:  # a caller may overrule more than the message suggests
        suggested = re.search(r"--series ([\d+]+)", message)
        assert ("--series" in message) == ("flip" not in cause and "time" not in cause)
        check(csi_gpu.load(tmp_path, series=f"5+{series}"))
        if "--series" in message:
            check(csi_gpu.load(tmp_path, series=suggested[1]))


def test_the_same_start_proves_a_partner(tmp_path):
    writers.dicom(tmp_path, parts="M", AcquisitionTime="101500.1")
    writers.dicom(tmp_path, parts="P", series=500, AcquisitionTime="101500.3")
    check(csi_gpu.load(tmp_path))


def test_a_repeat_without_its_phase_is_left_out(tmp_path):
    writers.dicom(tmp_path)
    for series in (3, 7):
        writers.dicom(tmp_path, parts="M", series=series, echoes=OTHER)
    check(csi_gpu.load(tmp_path))
    refused(tmp_path, "magnitude-only", series=7)


@pytest.mark.parametrize(
    "names",
    [
        ("sub-01_part-mag_MEGRE", "sub-02_part-phase_MEGRE"),
        ("ann/mag", "bob/phase"),
        ("a_mag", "b_phase"),
    ],
)
def test_nifti_files_of_two_people_are_not_paired(tmp_path, names):
    for name, part in zip(names, (np.abs, np.angle), strict=True):
        writers.volume(tmp_path / f"{name}.nii", part(ECHOES))
    refused(tmp_path, "magnitude-only", **TYPED)


def test_sidecars_outrank_equal_names(tmp_path):
    for path in writers.bids(tmp_path).rglob("*.json"):
        sidecar = json.loads(path.read_text()) | {"StudyInstanceUID": str("phase" in path.name)}
        path.write_text(json.dumps(sidecar))
    refused(tmp_path, "differs in its study")


def test_every_listed_candidate_can_be_chosen(tmp_path):
    for name, echoes in (("ann", ECHOES), ("bob", OTHER)):
        writers.dicom(tmp_path / name, echoes=echoes, PatientID=name)
    words = re.findall(r"@\d", refused(tmp_path, "several candidate series"))
    for word, echoes in zip(words, (ECHOES, OTHER), strict=True):
        close(csi_gpu.load(tmp_path, series=word).echoes, echoes, 2.5)


def test_magnitudes_that_give_the_same_maps_need_no_choice(tmp_path):
    writers.dicom(tmp_path, parts="M", series=4)
    files = writers.dicom(tmp_path, echoes=ECHOES * np.linspace(0.7, 2, 24))
    writers.edit(files, lambda dataset, *_: dataset.ImageType.append("NORM"))
    assert "took DICOM series 4+6" in " ".join(check(csi_gpu.load(tmp_path)).notes)
    writers.dicom(
        tmp_path, parts="M", series=4, echoes=1500 * writers.TRUTH.echoes(MODEL, 80, seed=1)
    )
    refused(tmp_path, r"several candidate series: 4\+6.*5\+6")


def test_a_conversion_is_no_rival_but_another_scan_is(tmp_path):
    writers.dicom(tmp_path / "dicom")
    converted = csi_gpu.load(tmp_path).echoes
    for name, part in (("mag", np.abs), ("phase", np.angle)):
        writers.volume(
            tmp_path / f"{name}.nii", part(converted)[:, :, ::-1], {"EchoTime": list(SIX)}
        )
    assert check(csi_gpu.load(tmp_path)).format == "DICOM"
    writers.volume(tmp_path / "mag.nii", np.abs(OTHER))
    refused(tmp_path, "several candidate series")


@pytest.mark.parametrize("write", [writers.matlab, writers.matlab73])
def test_two_structs_are_listed_and_each_keeps_its_own_settings(tmp_path, write):
    legs = {"img": OTHER.T, "TE": 2 * SIX, "FieldStrength": 1.5, "PrecessionIsClockwise": -1}
    own = {key: value for key, value in writers.im_data_params().items() if key[0] != "P"}
    path = write(
        tmp_path / "a.mat", {"liver": own, "legs": legs, "te": 3 * SIX, "FieldStrength": 7}
    )
    refused(path, "several arrays.*liver.images.*--variable")
    for name in ("liver", "liver.images", "images"):
        assert not check(csi_gpu.load(path, variable=name)).sign_stated
    close(csi_gpu.load(path, variable="legs").echoes, OTHER.conj())


def test_arrays_of_structs_and_cells(tmp_path):
    scans = np.array(
        [tuple(writers.im_data_params().values())] * 2,
        [(key, object) for key in writers.im_data_params()],
    )
    cells = np.array([None, writers.im_data_params()])
    cells[0] = "a note"
    refused(writers.matlab(tmp_path / "a.mat", {"scans": scans}), "scans.1.images, scans.2.images")
    check(csi_gpu.load(tmp_path / "a.mat", variable="scans.2.images"))
    check(csi_gpu.load(writers.matlab(tmp_path / "b.mat", {"cells": cells})))


def test_settings_that_disagree(tmp_path):
    path = writers.matlab(tmp_path / "a.mat", {"data": ECHOES.T, "TE": SIX, "echo_times": 2 * SIX})
    refused(path, "TE and echo_times disagree.*--echo-times-ms")
    check(csi_gpu.load(path, **TYPED))

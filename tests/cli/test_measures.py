import csv
import json

import numpy as np
import pytest

import csi_gpu
from csi_gpu.cli.main import main
from tests.files import writers
from tests.support import SIX, close

EXCITATION = {"RepetitionTime": 10, "FlipAngle": 10}


def test_the_refusal_of_magnitudes_names_an_option_that_works(tmp_path, command):
    writers.dicom(tmp_path / "scan", parts="M")
    code, errors = command()
    assert (code, "--magnitude-only" in errors) == (2, True)
    code, errors = command("--magnitude-only", "--format", "nifti", "dicom")
    assert (code, "patient's details" in errors) == (0, True)
    assert csi_gpu.load_result(tmp_path / "out").fieldmap is None
    assert (tmp_path / "out" / "opposed_phase.nii.gz").exists()


def test_t1_bias_is_told_until_it_is_corrected(tmp_path, command):
    writers.dicom(tmp_path / "scan", **EXCITATION)
    assert "10% fat read as 13." in command("--no-picture")[1]
    expected = csi_gpu.correct_t1(csi_gpu.load_result(tmp_path / "out"), 0.01, 10, t1_water=1.2)
    assert "T1" not in command("--no-picture", "--t1-correction", "--t1-water-ms", 1200)[1]
    close(csi_gpu.load_result(tmp_path / "out").pdff, expected.pdff, 1e-4)
    assert "T1" not in command("--no-picture", "--flip-angle", 3)[1]


def test_regions_have_volumes_slices_and_composition(tmp_path, command):
    writers.dicom(tmp_path / "scan")
    np.save(tmp_path / "labels.npy", np.ones(writers.ECHOES.shape[1:], int))
    assert command("--fat-composition", "--labels", tmp_path / "labels.npy")[0] == 0
    result = csi_gpu.load_result(tmp_path / "out")
    (whole,), slices = (
        list(csv.DictReader((tmp_path / "out" / name).read_text().splitlines()))
        for name in ("regions.csv", "regions_by_slice.csv")
    )
    millilitres = abs(np.linalg.det(writers.AFFINE)) / 1000
    close(float(whole["volume_ml"]), millilitres * result.mask.sum(), rtol=1e-4)
    close(float(whole["double_bonds_mean"]), np.nanmean(result.double_bonds), rtol=1e-4)
    fat = [float(row["fat_volume_ml"]) for row in slices]
    close(
        np.array(fat), millilitres * (result.pdff * writers.TRUTH.mask).sum(axis=(1, 2)), rtol=0.01
    )


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("--magnitude-only --bipolar", "leave one out"),
        ("--t1-correction", "--flip-angle"),
        ("--flip-angle 0.17", "pass degrees"),
        ("--repetition-time-ms 0.01", "pass milliseconds"),
        ("--t1-fat-ms 300", "add --t1-correction"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, command, words, remedy):
    writers.dicom(tmp_path / "scan")
    code, errors = command(*words.split())
    assert (code, remedy in errors) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("count", "verdict"), [(3, "cannot"), (12, "can")])
def test_protocol_says_whether_composition_can_be_mapped(capsys, count, verdict):
    times = [f"{1.2 + 0.7 * n:.1f}" for n in range(count)]
    words = ["protocol", "--field-strength", "3", "--echo-times-ms", *times]
    main(words)
    assert f"Fat composition {verdict} be mapped" in capsys.readouterr().out
    main([*words, "--json"])
    assert (json.loads(capsys.readouterr().out)["composition_std"][0] is None) == (count == 3)


def test_regions_have_their_valid_voxels_and_iron(tmp_path, command):
    writers.dicom(tmp_path / "scan")
    labels = np.ones(writers.ECHOES.shape[1:], int)  # the air too
    np.save(tmp_path / "labels.npy", labels)
    assert command("--labels", tmp_path / "labels.npy", "--liver-iron", "--no-picture")[0] == 0
    result = csi_gpu.load_result(tmp_path / "out")
    (row,) = csv.DictReader((tmp_path / "out" / "regions.csv").read_text().splitlines())
    r2star = result.r2star[result.r2star_valid].mean()
    assert 0.2 < float(row["pdff_valid_share"]) < 0.9
    close(float(row["pdff_valid_mean"]), result.pdff[result.pdff_valid].mean(), 1e-6)
    close(
        float(row["liver_iron_mg_per_g"]), csi_gpu.liver_iron(r2star, result.field_strength), 1e-5
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--liver-iron"], "pass labels"),
        (["--liver-iron", "--labels", "labels.npy", "--field-strength", 7], "calibrated at"),
        (["--summed-coils", 8], "with --magnitude-only"),
        (["--magnitude-only", "--fat-spectrum", "auto"], "leave one out"),
    ],
)
def test_options_that_cannot_work_are_refused(tmp_path, command, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    writers.dicom(tmp_path / "scan")
    np.save("labels.npy", np.ones(writers.ECHOES.shape[1:], int))
    code, errors = command(*words)
    assert (code, message in errors, (tmp_path / "out").exists()) == (2, True, False)


def test_the_scans_own_fat_is_stored(tmp_path, command):
    writers.dicom(tmp_path / "scan")
    assert command("--fat-spectrum", "auto", "--temperature", 30, "--no-picture")[0] == 0
    own = csi_gpu.load_result(tmp_path / "out").fat_spectrum
    close(own.shifts_ppm[np.argmax(own.weights)], -3.4, 0.03)


def test_the_highest_r2star_is_where_the_third_echo_meets_the_noise(capsys):
    words = "protocol --echo-times-ms 1.3 3.3 5.3 7.3 --field-strength 1.5 --snr 30"
    assert main([*words.split(), "--json"]) == 0
    highest = json.loads(capsys.readouterr().out)["highest_r2star"]
    close(30 * np.exp(-highest * 5.3e-3), 1.2, 0.03)
    main(words.split())
    assert f"up to {highest:.0f}/s" in capsys.readouterr().out


def test_a_slice_of_unknown_thickness_gets_no_volume_and_all_settings_are_stored(tmp_path):
    np.savez(tmp_path / "s.npz", echoes=writers.ECHOES[:, :1], echo_times=SIX, field_strength=3)
    np.save(tmp_path / "labels.npy", np.ones(writers.ECHOES[0, :1].shape, int))
    words = f"separate {tmp_path}/s.npz -o {tmp_path}/out --voxel-size 2 2 --no-picture --labels"
    assert main([*words.split(), str(tmp_path / "labels.npy")]) == 0
    (row,) = csv.DictReader((tmp_path / "out" / "regions.csv").read_text().splitlines())
    assert row["volume_ml"] == ""
    stored = json.loads((tmp_path / "out" / "result.json").read_text())["settings"]
    assert (stored["echo_correction"], stored["flip_angle"], stored["labels"]) == (
        "auto",
        None,
        True,
    )

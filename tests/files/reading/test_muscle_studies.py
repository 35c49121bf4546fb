"""Exports with other sequences, separate scans, loose names and anonymised identifiers."""

import json
import re

import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from csi_gpu.cli.main import main
from tests.files import writers
from tests.files.checks import TYPED, check, refused
from tests.files.writers import ECHOES, TRUTH, volume
from tests.support import close


def spin_echo_train(folder, series=5, parts="MP"):
    files = writers.dicom(folder, series=series, parts=parts, ScanningSequence="SE")
    writers.edit(files, lambda image, part, echo, z: setattr(image, "EchoTime", 10.9 * (echo + 1)))


def with_sidecars(folder, **more):
    for path in writers.dcm2niix(folder).glob("*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | more))


def named_mese(folder):
    sidecar = {"EchoTime": [10.9 * n for n in range(1, 7)], "MagneticFieldStrength": 3}
    volume(folder / "sub-01_mese.nii.gz", np.abs(ECHOES), sidecar)


FLAWED = {
    "spin-echo train": [spin_echo_train, named_mese],
    "suppresses fat": [
        lambda folder: writers.dicom(folder, ScanOptions=["PFP", "WE"]),
        lambda folder: writers.dicom(folder, enhanced=True, SpectrallySelectedSuppression="FAT"),
        lambda folder: with_sidecars(folder, ScanOptions="FAST_GEMS_FS"),
        lambda folder: writers.parrec(folder / "a", **{"SPIR <0=no 1=yes> ?": 1}),
    ],
}


@pytest.mark.parametrize(("words", "make"), [(k, x) for k, own in FLAWED.items() for x in own])
def test_a_scan_without_a_pdff_is_named_and_not_valid(tmp_path, capsys, words, make):
    (scan := tmp_path / "scan").mkdir()
    make(scan)
    with pytest.warns(UserWarning, match=words):
        assert words in " ".join(csi_gpu.load(scan, magnitude_only=True, field_strength=3).notes)
    options = ["--magnitude-only", "--field-strength", "3", "--no-picture"]
    assert main(["separate", str(scan), "-o", str(tmp_path / "out"), *options]) == 0
    assert words in capsys.readouterr().err
    result = csi_gpu.load_result(tmp_path / "out")
    assert words in result.warnings[0]
    assert not result.pdff_valid.any()
    assert result.r2star_valid.any() == (words == "suppresses fat")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "tags", [{"ScanOptions": ["SAT1", "PFF", "FAST_GEMS"]}, {"ScanningSequence": "SE"}]
)
def test_saturation_bands_and_shifted_spin_echoes_are_sound(tmp_path, tags):
    writers.dicom(tmp_path, **tags)
    check(csi_gpu.load(tmp_path))


def test_a_gradient_echo_scan_wins_over_the_train_beside_it(tmp_path):
    spin_echo_train(tmp_path, series=2)
    writers.dicom(tmp_path)
    check(csi_gpu.load(tmp_path))
    close(csi_gpu.load(tmp_path, magnitude_only=True).echo_times, SIX, 1e-9)


def test_the_refusal_joins_each_run_of_three_scans(tmp_path):
    spin_echo_train(tmp_path, series=2, parts="M")
    for first, echoes in ((6, ECHOES), (20, ECHOES[:, ::-1])):
        for echo in range(3):
            writers.dicom(
                tmp_path,
                series=first + 2 * echo,
                keep=lambda part, own, z, echo=echo: own == echo,
                echoes=echoes,
                ProtocolName=f"te{echo}",
                AcquisitionTime=f"10{first + 2 * echo:02}00",
            )
    one, other = re.findall(r"--series (\S+)", refused(tmp_path, "separate scans"))
    close(csi_gpu.load(tmp_path, series=one).echoes, ECHOES[:3], 2.5)
    close(csi_gpu.load(tmp_path, series=other).echoes, ECHOES[:3, ::-1], 2.5)


@pytest.mark.parametrize(
    "name",
    [
        lambda echo, part: f"{6 + 2 * echo + part:04}-Dixon_TE_{120 + 100 * echo}",
        lambda echo, part: f"{20 - 2 * echo + part}_dixon_te{1.2 + echo:.1f}",
        lambda echo, part: f"series{7 + echo + 6 * part}",
        lambda echo, part: f"{8 + echo}-thigh-{'mp'[part]}",
    ],
)
def test_loose_files_load_as_the_refusal_says(tmp_path, name):
    for echo, own in enumerate(ECHOES):
        for part, values in enumerate((np.abs(own), np.angle(own))):
            volume(tmp_path / f"{name(echo, part)}.nii.gz", values)
    refused(tmp_path, "first phase with phase.*rename")
    magnitude, phase = (tmp_path / f"{name(0, part)}.nii.gz" for part in (0, 1))
    assert "only in numbers" in " ".join(check(csi_gpu.load(magnitude, phase=phase, **TYPED)).notes)


def test_numbered_magnitudes_need_a_time_each(tmp_path):
    for echo, own in enumerate(ECHOES):
        volume(tmp_path / f"rat-3-MGE-{echo + 7}.nii", np.abs(own))
    close(csi_gpu.load(tmp_path, magnitude_only=True, **TYPED).echoes, np.abs(ECHOES))
    refused(tmp_path, "nothing says", magnitude_only=True, echo_times=SIX[:3], field_strength=3)


@pytest.mark.parametrize("parts", ["MRI", "MPRI", "RIM"])
def test_parts_stacked_in_each_echo(tmp_path, parts):
    for echo, own in enumerate(ECHOES):
        values = np.stack([writers.PARTS[part](own) for part in parts])
        sidecar = {"EchoTime": SIX[echo], "MagneticFieldStrength": 3}
        volume(tmp_path / f"gre_e{echo + 1}.nii", values, sidecar)
    check(csi_gpu.load(tmp_path), geometry=True)


@pytest.mark.parametrize("keyword", ["StudyInstanceUID", "SeriesInstanceUID", "PatientID"])
def test_identifiers_of_each_file_say_nothing(tmp_path, keyword):
    def anonymise(image, part, echo, z):
        setattr(image, keyword, f"1.2.{ord(part)}.{echo}.{z}")

    scan = check(csi_gpu.load(writers.edit(writers.dicom(tmp_path), anonymise)))
    assert "anonymisers" in " ".join(scan.notes)


def test_echo_numbers_stand_in_for_empty_times(tmp_path):
    writers.edit(writers.dicom(tmp_path), lambda image, *_: setattr(image, "EchoTime", None))
    refused(tmp_path, "does not give the echo times")
    check(csi_gpu.load(tmp_path, echo_times=SIX))


def test_other_images_are_not_called_dixon_outputs(tmp_path):
    writers.other_image(tmp_path / "a.dcm", "SIEMENS", 3, ["DERIVED", "PRIMARY", "ADC"])
    assert "Dixon" not in refused(tmp_path, "no echo images.*ADC")


def test_shifts_before_a_spin_echo_can_be_left_out(tmp_path):
    times = SIX - SIX[1]
    echoes = TRUTH.echoes(csi_gpu.SignalModel(np.abs(times[1:]), 3.0))[[1, 0, 1, 2, 3, 4]]
    path = tmp_path / "scan.npz"
    np.savez(path, echoes=echoes, echo_times=times, field_strength=3)
    refused(path, "spin echo.*--echoes")
    refused(path, "spin echo.*--echoes", echo_times=times)
    scan = csi_gpu.load(path, echoes=range(2, 7))
    result = csi_gpu.separate(scan.echoes, scan.echo_times, 3)
    close(result.pdff[TRUTH.mask], TRUTH.pdff[TRUTH.mask], 0.01)
    with pytest.raises(ValueError, match="spin echo"):
        csi_gpu.separate(echoes, times, 3)


def test_a_sound_file_is_not_called_damaged(tmp_path):
    files = writers.dicom(tmp_path)
    writers.edit(files, lambda image, *_: setattr(image, "PixelSpacing", [1, 2, 3]))
    assert "damaged" not in refused(tmp_path, "cannot be read")


@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.97])
@pytest.mark.parametrize(
    "make",
    [
        lambda folder: writers.dicom(folder)["P", 2, 1],
        lambda folder: writers.dicom(folder, enhanced=True)[6],
        lambda folder: max(writers.ormir(folder).glob("*.gz")),
        lambda folder: writers.matlab(folder / "a.mat", writers.im_data_params()),
        lambda folder: writers.matlab73(folder / "a.mat", writers.im_data_params()),
        lambda folder: writers.npz(folder / "a.npz"),
        lambda folder: writers.mrd(folder / "a.h5", writers.mrd_images()),
    ],
)
def test_a_cut_file_is(tmp_path, make, share):
    path = make(tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[: max(round(share * len(content)), 200)])
    refused(path, "truncated")

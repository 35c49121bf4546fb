"""Choosing the echoes, the fat's spectrum and the maps that are written."""

import gc
import json

import nibabel
import numpy as np
import pytest

import csi_gpu
from csi_gpu.files.formats.fat_spectrum import read_fat_spectrum
from tests.files import writers
from tests.files.writers import ECHOES, TRUTH
from tests.support import SIX, close, separate

LARD = csi_gpu.Species("fat", [-3.8, -3.4, -2.6, 0.6], [0.1, 0.5, 0.15, 0.25])


@pytest.mark.parametrize("write", [writers.dicom, lambda path, echoes: writers.npz(path, echoes)])
def test_a_blank_echo_can_be_left_out(tmp_path, command, write):
    echoes = ECHOES * np.array([1, 1, 0, 1, 1, 1])[:, None, None, None].astype(np.float32)
    (tmp_path / "scan").mkdir()
    write(tmp_path / "scan" / "a.npz", echoes=echoes)
    code, errors = command()
    assert (code, "echo 3 is blank" in errors, "--echoes" in errors) == (2, True, True)
    assert command("--echoes", "1,2", "4-6", "--no-picture")[0] == 0
    result = csi_gpu.load_result(tmp_path / "out")
    kept = [0, 1, 3, 4, 5]
    close(result.echo_times, SIX[kept], 1e-9)
    expected = csi_gpu.separate(ECHOES[kept], SIX[kept], 3.0)
    close(result.pdff[TRUTH.mask], expected.pdff[TRUTH.mask], 3e-3)


@pytest.mark.parametrize("words", ["0 1 2", "1-7", "2", "1 1 2", "3-1", "first"])
def test_wrong_echoes_are_refused(tmp_path, command, words):
    writers.dicom(tmp_path / "scan")
    code, errors = command("--echoes", *words.split())
    assert (code, "--echoes" in errors) == (2, True)


@pytest.mark.parametrize("more", [[], ["--magnitude-only"], ["--species", "water", "peanut_oil"]])
def test_a_spectrum_from_a_file_is_used(tmp_path, command, more):
    echoes = TRUTH.echoes(csi_gpu.SignalModel(SIX, 3.0, ("water", LARD)), snr=2000)
    writers.npz(tmp_path / "scan" / "a.npz", echoes)
    np.savetxt(tmp_path / "lard.txt", np.column_stack([LARD.shifts_ppm, LARD.weights]))
    assert command("--fat-spectrum-file", tmp_path / "lard.txt", "--no-picture", *more)[0] == 0
    liver = TRUTH.labels == 4
    close(csi_gpu.load_result(tmp_path / "out").pdff[liver].mean(), TRUTH.pdff[liver].mean(), 2e-3)
    stored = (tmp_path / "out" / "result.json").read_text()
    assert json.loads(stored)["settings"]["fat_spectrum_file"]["weights"] == list(LARD.weights)
    assert "lard.txt" not in stored


@pytest.mark.parametrize(
    "text",
    [
        "Lard at 3 T\nppm,weight\n-3.8,0.1\n-3.4,.5\n\n-2.6,0.15 # allylic\n+0.6,25e-2\n",
        "Peak;Anteil\r\n−3,8;10 %\r\n−3,4;50 %\r\n−2,6;15 %\r\n0,6;25 %\r\n;\r\n",
        "methyl\t2\t0.9\nCH2\t10\t1.3\nallylic\t3\t2.1\nolefinic\t5\t5.3",
        '{"shifts_ppm": [-3.8, -3.4, -2.6, 0.6],\n "weights": [0.1, 0.5, 0.15, 0.25]}',
        '"-3,8","0,1"\n"-3,4","0,5"\n"-2,6","0,15"\n"0,6","0,25"',
    ],
)
def test_spectra_as_people_write_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-16")
    fat = read_fat_spectrum(tmp_path / "a.csv")
    close(fat.shifts_ppm, LARD.shifts_ppm, 1e-9)
    close(fat.weights, LARD.weights, 1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-434 0.7\n-332 0.2\n77 0.1", "largest peak"),
        ("3.8 0.1\n3.4 0.7\n-0.6 0.2", "largest peak"),
        ("-3.8\n-3.4 0.7\n0.6 0.2", "line 1"),
        ("-3.8 0.1\n-3.4 0.7\n0.6 n/a", "line 3"),
        ("1 -3.8 0.1\n2 -3.4 0.7\n3 0.6 0.2", "3 numbers each"),
        ("#DIV/0!,0.1\n-3.4,0.7\n0.6,0.2", "line 1"),
        ("ppm weight", "no peak"),
    ],
)
def test_doubtful_spectra_are_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_fat_spectrum(tmp_path / "a.txt")


def test_only_the_chosen_maps_are_written(tmp_path, command):
    writers.dicom(tmp_path / "scan")
    out = tmp_path / "out"
    assert command("--no-picture")[0] == 0
    assert command("--no-picture", "--maps", "PDFF,water", "--format", "nifti", "dicom")[0] == 0
    assert {path.name.split(".")[0].split("_0")[0] for path in out.iterdir()} == {
        *("pdff", "water", "result")
    }
    pdff = nibabel.load(out / "pdff.nii.gz").get_fdata().T
    close(pdff[TRUTH.mask], separate(ECHOES).pdff[TRUTH.mask], 2e-3)
    with pytest.raises(ValueError, match=r"--maps, and lacks fieldmap, r2star, .*water_phase, fat"):
        csi_gpu.load_result(out)
    assert "no fieldmap to write" in command("--maps", "fieldmap", "pdff", "--magnitude-only")[1]


@pytest.mark.parametrize(
    "words", ["ff", "double_bonds", "pdff --format npz", "pdff_std --format dicom"]
)
def test_maps_that_cannot_be_written_are_refused_first(command, words):
    code, errors = command("--maps", *words.split())
    assert (code, "--maps" in errors) == (2, True)


@pytest.mark.parametrize("write", [writers.dicom, writers.bids])
def test_no_image_waits_for_the_garbage_collector(tmp_path, command, write):
    write(tmp_path / "scan")
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        with csi_gpu.fusion(True):
            assert command("--echoes", "1-5")[0] == 0  # so that its kernels are new
        gc.collect()
        held = [x for x in gc.get_referents(*gc.garbage) if isinstance(x, np.ndarray)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert [x.shape for x in held if x.size >= TRUTH.mask.size] == []

import csv
import gzip
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.io import savemat

import csi_gpu
from benchmarks import scenarios
from benchmarks.scenarios import SIX
from csi_gpu.cli.main import main
from csi_gpu.cli.pictures import overview
from csi_gpu.files.common.text import csv_text
from csi_gpu.files.writing import results
from tests.files import writers
from tests.files.writers import AFFINE, ECHOES, TRUTH
from tests.support import MODEL, close, separate, share_right

TIMES = ["1.3", "2.35", "3.4", "4.45", "5.5", "6.55"]
PROTOCOL = ["protocol", "--field-strength", "3", "--echo-times-ms"]


def run(*arguments):
    try:
        return main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code


def test_import_and_help_load_nothing_heavy():
    script = (
        "import contextlib, sys, csi_gpu.cli.main as cli\n"
        "csi_gpu = sys.modules['csi_gpu']; csi_gpu.separate, csi_gpu.load\n"
        "with contextlib.suppress(SystemExit): cli.main(['separate', '--help'])\n"
        "heavy = {'llvmlite', 'csi_gpu.analysis', 'torch', 'cupy', 'matplotlib', 'dask'}\n"
        "assert not heavy & set(sys.modules)"
    )
    assert (
        "examples:"
        in subprocess.run(
            [sys.executable, "-c", script], check=True, capture_output=True, text=True
        ).stdout
    )


def test_info_explains_each_target(capsys):
    assert run("info") == 0
    lines = capsys.readouterr().out.splitlines()[3:]
    assert len(lines) == 6
    assert "fused by llvm" in lines[0]
    assert all("usable (" in line or "not usable: " in line for line in lines)


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (run("demo"), run("demo")) == (0, 0)
    assert "swapped   0 of" in capsys.readouterr().out
    assert imread(tmp_path / "csi-demo-2" / "overview.png").std() > 0.1


def test_from_dicom_to_maps_without_the_patients_name(tmp_path, capsys):
    source, out = tmp_path / writers.PATIENT, tmp_path / "résultats 1"
    writers.dicom(source)
    flip = np.diag([1, -1, 1, 1.0])
    flip[1, 3] = 19
    labels = writers.volume(tmp_path / "labels.nii", TRUTH.labels[:, ::-1], affine=AFFINE @ flip)
    assert (
        run(
            "separate",
            source,
            "-o",
            out,
            "--labels",
            labels,
            "--series",
            "secret",
            "--format",
            "NIfTI",
            "npz",
            "mat",
        )
        == 0
    )
    assert "6 echoes at 1.2, 2.2" in capsys.readouterr().out
    for name in ("water", "fat", "pdff", "fieldmap", "r2star"):
        close(nibabel.load(out / f"{name}.nii.gz").affine, AFFINE, 1e-4)
    result = csi_gpu.load_result(out)
    assert share_right(result, TRUTH) == 1
    liver = next(
        row
        for row in csv.DictReader((out / "regions.csv").read_text().splitlines())
        if row["label"] == "4"
    )
    values = result.pdff[TRUTH.labels == 4]
    close(
        [float(liver[f"pdff_{kind}"]) for kind in ("mean", "median", "std")],
        [values.mean(), np.median(values), values.std()],
        1e-5,
    )
    for path in out.iterdir():
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert b"secret" not in content.lower().replace(b"\0", b"")


def test_options_reach_the_solver(tmp_path):
    np.save(tmp_path / "scan.npy", scenarios.with_readout_error(ECHOES).conj())
    np.save(tmp_path / "mask.npy", TRUTH.mask)
    typed = [
        "--echo-times-ms",
        "1.2,2.2,3.2,",
        "4.2",
        "5.2",
        "6.2",
        "--field-strength",
        "3",
        "--voxel-size",
        "5",
        "2",
        "1.5",
    ]
    fit = [
        "--polarities",
        "1",
        "-1",
        "1",
        "-1",
        "1",
        "-1",
        "--conjugate",
        "--gradient-bound",
        "None",
        "--mask",
        tmp_path / "mask.npy",
    ]
    assert (
        run(
            "separate",
            tmp_path / "scan.npy",
            "-o",
            tmp_path / "out",
            *typed,
            *fit,
            "--species",
            "Water",
            "FAT",
            "--eager",
            "--no-picture",
        )
        == 0
    )
    result = csi_gpu.load_result(tmp_path / "out")
    assert (result.conjugated, result.fused, result.gradient_bound, result.voxel_size) == (
        True,
        False,
        None,
        (5, 2, 1.5),
    )
    assert np.array_equal(result.mask, TRUTH.mask)
    assert share_right(result, TRUTH) > 0.99


def test_a_files_flag_is_followed_and_a_wrong_one_reported(tmp_path, capsys):
    wrong = writers.im_data_params() | {"PrecessionIsClockwise": -1}
    assert (
        run(
            "separate",
            writers.matlab(tmp_path / "a.mat", {"imDataParams": wrong}),
            "-o",
            tmp_path / "out",
            "-q",
            "--no-picture",
        )
        == 0
    )
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "flag is probably wrong" in printed.err
    assert (
        "probably wrong"
        in json.loads((tmp_path / "out" / "result.json").read_text())["warnings"][0]
    )


def test_overwriting(tmp_path, capsys):
    job = ("separate", writers.npz(tmp_path / "a.npz"), "-o", tmp_path / "out", "--no-picture")
    assert (run(*job), run(*job)) == (0, 2)
    assert "--overwrite" in capsys.readouterr().err
    (tmp_path / "out" / "mine.txt").touch()
    assert run(*job, "--overwrite", "--format", "npz") == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "mine.txt",
        "result.json",
        "result.npz",
    ]


def test_termination_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(
        results.formats_of, "write_mat", lambda *_: os.kill(os.getpid(), signal.SIGTERM)
    )
    scan = writers.npz(tmp_path / "a.npz")
    assert (
        run("separate", scan, "-o", tmp_path / "out", "--format", "nifti", "mat", "--no-picture")
        == 130
    )
    assert list(tmp_path.iterdir()) == [scan]


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--echo-times-ms", "1,2", "2,2"], 2, "decimal commas"),
        (["--echo-times-ms", "0.0012", "0.0022"], 2, "looks like seconds"),
        (["--echo-times-ms", "1.2ms"], 2, "without units"),
        (["--field-strength", "1,5"], 2, "decimal point"),
        (["--field-strength", "128"], 2, "MHz"),
        (["--species", "lard"], 2, "choose from"),
        (["--device", "cuda:99"], 2, "not usable"),
        (["--labels", "absent.nii"], 2, "no such file"),
        (["--memory-budget", "1kB"], 2, "needs at least"),
        (["--frobnicate"], 2, "unrecognized"),
    ],
)
def test_errors_are_short(tmp_path, capsys, options, code, message):
    assert (
        run("separate", writers.npz(tmp_path / "a.npz"), "-o", tmp_path / "out", *options) == code
    )
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2
    assert not (tmp_path / "out").exists()


def test_labels_from_elsewhere_are_refused(tmp_path, capsys):
    labels = writers.volume(
        tmp_path / "labels.nii", TRUTH.labels, affine=AFFINE + np.eye(4, k=3) * 900
    )
    assert (
        run(
            "separate", writers.ormir(tmp_path / "scan"), "-o", tmp_path / "out", "--labels", labels
        )
        == 2
    )
    assert "lies elsewhere" in capsys.readouterr().err


def test_a_matlab_scan_needs_no_slow_import(tmp_path):
    savemat(tmp_path / "a.mat", {"images": ECHOES.T, "TE": SIX, "FieldStrength": 3.0})
    script = (
        "import sys; from csi_gpu.cli.main import main; print(main(sys.argv[1:]), *sys.modules)"
    )
    words = ["separate", tmp_path / "a.mat", "-o", tmp_path / "maps", "--quiet"]
    said = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    code, *modules = said.stdout.split()
    assert code == "0", said.stderr
    assert not {"matplotlib", "nibabel", "pydicom", "torch"} & set(modules)


def test_text_stays_text(tmp_path):
    assert csv_text([["=1+1", "a\x1b[2J\nb", -1.5]]) == "'=1+1,a [2J b,-1.5\n"
    species = ["water", csi_gpu.Species(r"$\nonsense{$ fat", [-3.4])]
    overview.draw_overview(separate(ECHOES, species=species), tmp_path / "a.png")
    assert imread(tmp_path / "a.png").std() > 0.1


def test_the_picture_has_units_and_the_voxels_aspect(tmp_path, monkeypatch):
    words, text = [], ImageDraw.ImageDraw.text
    monkeypatch.setattr(
        ImageDraw.ImageDraw, "text", lambda *a, **k: (words.append(a[2]), text(*a, **k))
    )
    result = separate(ECHOES[:, 1], voxel_size=(2, 1))
    overview.draw_overview(replace(result, pdff=0 * result.pdff + 1), tmp_path / "a.png")
    assert {"PDFF (%)", "Fieldmap (Hz)", "R2* (1/s)", "100"} <= set(words)
    picture = np.asarray(Image.open(tmp_path / "a.png"))
    gray = np.ptp(picture[50:, : picture.shape[1] // 6], axis=-1) == 0
    dark = ndimage.binary_opening(
        gray & (picture[50:, : gray.shape[1], 0] < 250), np.ones((20, 20))
    )
    rows, columns = ndimage.find_objects(ndimage.label(dark)[0])[0]  # the map of water
    height, width = ECHOES.shape[-2:]
    aspect = (rows.stop - rows.start) / (columns.stop - columns.start)
    assert aspect == pytest.approx(2 * height / width, rel=0.02)
    assert (picture == (0xFC, 0xFD, 0xBF)).all(axis=-1).sum() > 10_000  # the top of PDFF's scale


def test_the_summary_and_the_sidecar_say_what_was_removed(tmp_path, capsys):
    echoes = scenarios.with_readout_error(csi_gpu.phantoms.limbs().echoes(MODEL, 50))
    np.savez(tmp_path / "a.npz", echoes=echoes, echo_times=SIX, field_strength=3)
    np.save(tmp_path / "noise.npy", np.full(echoes.shape[1:], 0.025))
    job = ("separate", tmp_path / "a.npz", "--no-picture", "-o")
    assert run(*job, tmp_path / "on", "--noise-map", tmp_path / "noise.npy") == 0
    assert "(RMS) in alternate readouts" in (said := capsys.readouterr().out)
    assert "The model fits." in said
    result = csi_gpu.load_result(tmp_path / "on")
    assert (result.fits_model, result.noise_std) == (True, pytest.approx(0.025))
    assert result.corrections[0] in said
    assert run(*job, tmp_path / "off", "--echo-correction", "no") == 0
    assert "Removed from the echoes: nothing." in capsys.readouterr().out


def test_the_summary_says_that_three_echoes_cannot_be_checked(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", echoes=ECHOES[:3], echo_times=SIX[:3], field_strength=3)
    assert run("separate", tmp_path / "a.npz", "--no-picture", "-o", tmp_path / "out") == 0
    assert "The model cannot be checked" in capsys.readouterr().out


def test_protocol_as_json(capsys):
    assert run(*PROTOCOL, *TIMES, "--species", "water", "fat", "silicone", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["period_hz"] == pytest.approx(952.38, abs=0.01)
    close(report["swap_offsets_hz"], [-326.5, 326.5], 0.05)


def test_protocol_in_words_with_a_plot_and_a_suggestion(tmp_path, capsys):
    job = (
        *PROTOCOL,
        "2.3",
        "4.6",
        "6.9",
        "9.2",
        "--min-spacing-ms",
        "1",
        "--plot",
        tmp_path / "p.png",
    )
    assert run(*job) == 0
    printed = capsys.readouterr().out
    assert all(
        words in printed
        for words in ("with reservations", "badly conditioned", "Suggested: first echo")
    )
    assert imread(tmp_path / "p.png").std() > 0.05
    assert run(*job) == 2


@pytest.mark.parametrize("times", [["2.3"], ["1.2", "2.4"]])
def test_a_hopeless_protocol_is_a_report_not_an_error(tmp_path, capsys, times):
    job = (*PROTOCOL, *times, "--species", "water", "fat", "silicone", "--suggest")
    assert run(*job, "--plot", tmp_path / "p.png") == 0
    assert "cannot separate" in capsys.readouterr().out
    assert run(*job, "--json") == 0
    assert json.loads(capsys.readouterr().out)["pdff_std"] is None

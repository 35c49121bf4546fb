"""From a cohort to its table: measuring, review, repair and names."""

import csv
import json
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from PIL import Image

import csi_gpu
from csi_gpu.cli import naming
from csi_gpu.cli.main import main
from csi_gpu.cli.pictures import slices
from csi_gpu.cli.pictures.view import View
from csi_gpu.separation.result import MAPS
from tests.files import writers
from tests.support import MODEL, SIX, close, small_body

TRUTH, ECHOES = small_body((3, 36, 40))
LIVER = TRUTH.labels == 4
AFFINE = np.diag([-2.0, -2, 5, 1])


def run(*words):
    return main(list(map(str, words)))


def table(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def scan(path, echoes=ECHOES):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, echoes=echoes, echo_times=SIX, field_strength=3, affine=AFFINE)
    return path


def image(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.float32(values).T, AFFINE), path)
    return path


def test_measuring_later_gives_the_same_table_and_changes_no_result(tmp_path, capsys):
    source, labels = scan(tmp_path / "a.npz"), image(tmp_path / "l.nii", TRUTH.labels)
    options = ["--labels", labels, "--erode-mm", 2, "--liver-iron"]
    assert run("separate", source, "-o", tmp_path / "at once", *options) == 0
    out = tmp_path / "later"
    assert run("separate", source, "-o", out) == 0
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert run("measure", out, *options) == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    for name in ("regions.csv", "regions_by_slice.csv"):
        for row, other in zip(table(out / name), table(tmp_path / "at once" / name), strict=True):
            assert list(row) == list(other)
            assert (row["voxels"], row["pdff_mean"]) == (other["voxels"], other["pdff_mean"])
    assert list(row)[:4] + list(row)[-1:] == ["slice", "label", "voxels", "pdff_mean", "note"]
    assert run("measure", out, *options) == 2
    assert run("measure", out, *options, "--overwrite") == 0

    assert run("separate", source, "-o", tmp_path / "at once", "--overwrite") == 0
    assert table(tmp_path / "at once" / "regions.csv")
    assert "earlier maps" in capsys.readouterr().err


def test_a_note_of_many_scans_is_printed_once(tmp_path, capsys):
    result = csi_gpu.separate(ECHOES, SIX, 3.0, voxel_size=(5, 2, 2))
    for number in range(7):
        csi_gpu.save_result(result, tmp_path / f"out/s{number}", formats=["npz"], affine=AFFINE)
        if number:
            image(tmp_path / f"s{number}.nii", LIVER)
    options = ["--labels", tmp_path / "{name}.nii", "--erode-mm", 2, "--no-picture"]
    assert run("measure", tmp_path / "out", *options) == 0
    assert capsys.readouterr().err.splitlines() == [
        "warning: s0: It has no labels.",
        "warning: 6 scans: The labels were eroded by 2 mm, and the volumes too.",
    ]


@pytest.mark.parametrize("sign", [1, -1], ids=["as modelled", "conjugated"])
@pytest.mark.parametrize(("label", "shift"), [(4, 434), (1, -434)], ids=["liver", "fat"])
def test_a_repair_changes_its_region_and_nothing_else(tmp_path, sign, label, shift):
    region = TRUTH.labels == label
    source = scan(tmp_path / "a.npz", ECHOES if sign > 0 else ECHOES.conj())
    wrong = ["--initial-fieldmap", image(tmp_path / "f.nii", TRUTH.fieldmap + shift * region)]
    assert run("separate", source, "-o", tmp_path / "a", *wrong) == 0
    mask = image(tmp_path / "m.nii", region)
    assert run("separate", source, "-o", tmp_path / "b", *wrong, "--repair", mask) == 0
    swapped, fixed = (csi_gpu.load_result(tmp_path / name) for name in "ab")
    assert abs(swapped.pdff - TRUTH.pdff)[region].mean() > 0.5
    close(fixed.pdff[region], TRUTH.pdff[region], 0.06)
    assert fixed.pdff_valid[region].mean() > 0.9
    assert bool(swapped.warnings) == (label == 4)  # a thin rim raises none
    assert (fixed.warnings, fixed.conjugated) == ((), sign < 0)
    for name in set(MAPS) - {"concentrations"}:
        if getattr(fixed, name) is not None:
            close(getattr(fixed, name)[~region], getattr(swapped, name)[~region])


@pytest.mark.parametrize("words", ["--magnitude-only", "--gradient-bound 30", "--species water"])
def test_a_repair_that_cannot_work_is_refused_before_any_file_is_read(tmp_path, capsys, words):
    assert run("separate", "absent", "-o", tmp_path, "--repair", "m.nii", *words.split()) == 2
    assert "--repair" in capsys.readouterr().err


def test_the_sheet_shows_every_slice_and_tells_lean_livers_apart(tmp_path):
    result = csi_gpu.separate(small_body((9, 20, 24))[1], SIX, 3.0)

    def drawn(pdff):
        slices.draw_slices(replace(result, pdff=pdff), tmp_path / "a.png", View())
        return np.asarray(Image.open(tmp_path / "a.png"), int)

    lean = np.full((9, 20, 24), 0.02)
    for z in range(9):
        other = lean + 0.04 * (np.arange(9) == z)[:, None, None]
        assert np.sum(abs(drawn(other) - drawn(lean)).sum(axis=-1) > 60) > 5000


def test_the_sheets_axes_are_the_arrays_whichever_way_it_is_turned():
    values = np.arange(3 * 4 * 5).reshape(3, 4, 5)
    for view in (View(), View(is_transposed=True, flips=(1,), slices_rise=True), View(flips=(2,))):
        for tile in slices._list_tiles(values > 0, view, (1, 1, 1)):
            name, _, number = tile.title.replace(",", "").split()[:3]
            place = {name: int(number), tile.across.name: tile.across.indices}
            place[tile.down.name] = tile.down.indices[:, None]
            close(view.turn(values)[tile.where], values[place["z"], place["y"], place["x"]])


NAMES = {
    "sessions": (
        "sub-01/ses-1 sub-02/ses-1/anat sub-02/ses-2/a.npz",
        "sub-01_ses-1 sub-02_ses-1 sub-02_ses-2_a",
    ),
    "namesakes": ("p1/mr/dicom p2/mr/dicom x/other.mat", "p1_dicom p2_dicom other"),
    "BIDS files": ("sub-01/anat/sub-01_MEGRE.nii.gz", "sub-01_MEGRE"),
}


@pytest.mark.parametrize(("inputs", "names"), NAMES.values(), ids=NAMES)
def test_names_identify_their_scans(tmp_path, inputs, names):
    entries = naming.plan([tmp_path / path for path in inputs.split()], tmp_path / "out")
    assert [entry.folder.name for entry in entries] == names.split()


def test_a_cohort_keeps_the_names_of_an_earlier_release(tmp_path):
    inputs, out = [tmp_path / f"sub-0{n}/ses-1" for n in (1, 2)], tmp_path / "out"
    (old := out / "ses-1-1eaaf319").mkdir(parents=True)
    owner = naming.Entry(inputs[0], old).identity
    (old / "result.json").write_text(json.dumps({"input_id": owner}))
    shutil.copytree(old, out / f"{old.name} (copy)")
    assert [entry.folder for entry in naming.plan(inputs, out)] == [old, out / "sub-02_ses-1"]


@pytest.mark.slow
def test_a_study_from_scans_to_its_page(tmp_path, opened):
    pytest.importorskip("distributed")
    out, fractions = tmp_path / "out", {"lean": 0.01, "fatty": 0.33, "unlabelled": 0.1}
    for name, fraction in fractions.items():
        c = TRUTH.concentrations.copy()
        c[:, LIVER] = [[1 - fraction], [fraction]]
        scan(tmp_path / f"{name}.npz", replace(TRUTH, concentrations=c).echoes(MODEL, 80))
        if name != "unlabelled":
            image(tmp_path / "seg" / name / "liver.nii.gz", LIVER)
    (tmp_path / "broken.npz").write_text("junk")
    batch = ["batch", *tmp_path.glob("*.npz"), "-o", out, "--workers", 1]
    assert run(*batch) == 1
    assert run("measure", out, "--labels", tmp_path / "seg" / "{name}") == 0
    rows = {row["name"]: row for row in table(out / "regions.csv")}
    close([float(rows[name]["pdff_valid_mean"]) for name in ("lean", "fatty")], [0.01, 0.33], 0.003)
    assert [rows[x]["note"] for x in ("unlabelled", "broken")] == [
        "It has no labels.",
        "It has no result.",
    ]
    page = opened(out / "report.html")
    assert page.locator("thead th").all_text_contents()[3] == "liver PDFF, %"
    close(float(page.locator("tr", has_text="fatty").locator("td").nth(2).text_content()), 33, 0.3)
    assert page.get_by_role("link", name="regions", exact=True).count() == 2

    mask = tmp_path / "seg/lean/liver.nii.gz"
    refit = ["separate", tmp_path / "lean.npz", "-o", out / "lean", "--overwrite"]
    assert run(*refit, "--repair", mask, "--labels", mask) == 0
    (out / "lean" / "regions.csv").unlink()
    run(*batch)
    assert {row["status"] for row in table(out / "summary.csv") if row["name"] in fractions} == {
        "skipped"
    }
    assert len(table(out / "regions.csv")) == 4


@pytest.mark.slow
def test_each_station_of_a_folder_gets_a_result(tmp_path):
    pytest.importorskip("distributed")
    folder, out = tmp_path / "whole body", tmp_path / "out"
    for number, height in enumerate((0, 300)):
        affine = AFFINE.copy()
        affine[2, 3] = height
        writers.volume(folder / f"part{'AB'[number]}.nii", (1 + number) * ECHOES, affine=affine)
    words = ["batch", folder, "-o", out, "--no-picture", "--field-strength", 3, "--echo-times-ms"]
    for status in ("done", "skipped"):
        assert run(*words, *(1000 * np.array(SIX))) == 0
        rows = [(row["name"], row["status"]) for row in table(out / "summary.csv")]
        assert rows == [(f"whole body_station-{n}", status) for n in (1, 2)]
        again = ["separate", folder, "-o", out / rows[1][0], "--series", "partB", "--overwrite"]
        assert run(*again, *words[4:], *(1000 * np.array(SIX))) == 0
    assert [nibabel.load(path).affine[2, 3] for path in sorted(out.glob("*/pdff.nii.gz"))] == [
        0,
        300,
    ]


@pytest.mark.parametrize("shape", [(36, 40), (2, 3, 36, 40)], ids=["a slice", "a batch"])
def test_results_saved_from_python_are_measured_and_drawn(tmp_path, shape):
    echoes = ECHOES[:, 1] if len(shape) == 2 else np.stack([ECHOES] * 2, axis=1)
    csi_gpu.save_result(csi_gpu.separate(echoes, SIX, 3.0), tmp_path)
    liver = LIVER[1] if len(shape) == 2 else np.concatenate([LIVER] * 2)
    np.save(tmp_path / "liver.npy", liver)
    assert run("measure", tmp_path, "--labels", tmp_path / "liver.npy") == 0
    close(float(table(tmp_path / "regions.csv")[0]["pdff_valid_mean"]), 0.153, 0.003)


@pytest.mark.filterwarnings("ignore:Two echoes cannot measure")
def test_a_table_from_two_echoes_says_that_decay_biases_it():
    (row,) = csi_gpu.measure_regions(csi_gpu.separate(ECHOES[:2], SIX[:2], 3.0), LIVER)
    assert "decay biases PDFF" in row["note"]

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.io import loadmat

import csi_gpu
from csi_gpu.files.writing import nifti, results
from tests.files.writers import AFFINE, ECHOES
from tests.support import MODEL, close, separate, small_body

FORMATS = ["nifti", "npz", "mat"]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_scanners", [True, False])
def test_nifti_headers_are_those_that_nibabel_writes(tmp_path, seed, is_scanners):
    random, affine = np.random.default_rng(seed), np.eye(4)
    turn = np.linalg.qr(random.standard_normal((3, 3)))[0] * random.choice([-1, 1], 3)
    turn = np.diag([-1, -1, 1]) if seed == 0 else turn  # a half turn, as from DICOM's axes
    affine[:3] = np.column_stack([turn * [0.7, 1.5, 5], random.uniform(-99, 99, 3)])
    array = random.standard_normal((2, 3, 4, 5)[seed % 4 :]).astype("fdFD"[seed // 2])
    nifti.write_image(tmp_path / "ours.nii.gz", array, affine, is_scanners)
    theirs = nibabel.Nifti1Image(array.T, affine)
    if is_scanners:
        theirs.set_qform(affine, "scanner")
        theirs.set_sform(affine, "scanner")
    theirs.header.set_xyzt_units("mm")
    theirs.to_filename(tmp_path / "theirs.nii.gz")
    ours, theirs = (nibabel.load(tmp_path / f"{name}.nii.gz") for name in ("ours", "theirs"))
    close(np.asarray(ours.dataobj).T, array)
    close(ours.get_qform(), affine, 1e-4)
    for name, value in theirs.header.items():
        if not name.startswith("quatern"):  # a half turn has two
            assert ours.header[name].tobytes() == value.tobytes(), name


def test_maps_too_long_for_nifti_are_refused_whole(tmp_path):
    result = separate(np.repeat(ECHOES[:, 1, 5, 5:6], 40_000, axis=1), echo_correction=False)
    with pytest.raises(ValueError, match="choose the format npz"):
        csi_gpu.save_result(result, tmp_path / "maps")
    assert not list(tmp_path.iterdir())


def same(loaded, result):
    for field in dataclasses.fields(result):
        found, expected = getattr(loaded, field.name), getattr(result, field.name)
        if isinstance(expected, np.ndarray):
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype), field.name
            close(found, expected, rtol=1e-6)
        else:
            assert found == expected, field.name


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    "case", ["volume", "slice", "batch", "corrected", "solve", "magnitudes", "composition", "fats"]
)
@pytest.mark.filterwarnings(
    "ignore:(Item.*)?The (model does not fit|scan does not show)"
)  # water alone, for a body with fat
def test_saved_results_load_whole(tmp_path, kind, case):
    result = {
        "volume": lambda: separate(ECHOES, voxel_size=(5, 2, 1.5)),
        "slice": lambda: separate(
            ECHOES[:, 0].astype(complex), species=["water"], gradient_bound=None
        ),
        "batch": lambda: separate(np.stack([ECHOES] * 2, axis=1)),
        "fats": lambda: separate(np.stack([ECHOES] * 2, axis=1), fat_spectrum="auto"),
        "corrected": lambda: separate(ECHOES, echo_correction=True),
        "magnitudes": lambda: csi_gpu.separate_magnitudes(abs(ECHOES), MODEL.echo_times, 3),
        "composition": lambda: csi_gpu.correct_t1(
            csi_gpu.fat_composition(ECHOES, MODEL.echo_times, 3), 0.01, 5
        ),
        "solve": lambda: csi_gpu.solve(ECHOES, MODEL, noise_radius=30, max_iterations=3),
    }[case]()
    csi_gpu.save_result(result, tmp_path / "out", formats=[kind])
    same(csi_gpu.load_result(tmp_path / "out"), result)
    if kind != "nifti":
        same(
            csi_gpu.load_result(
                (tmp_path / "out" / f"result.{kind}").rename(tmp_path / f"alone.{kind}")
            ),
            result,
        )


@pytest.mark.parametrize("name", ["", "result.npz", "result.mat"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_version_still_opens(name, version):
    """These files never change: they stand for what users have stored."""
    result = csi_gpu.load_result(Path(__file__).parents[1] / f"version{version}" / name)
    assert (result.species, result.voxel_size, result.pdff.shape) == (
        ("water", "fat"),
        (5, 2, 1.5),
        (2, 3, 4),
    )
    close(result.pdff, 0.2, 1e-4)
    close(result.fieldmap, np.broadcast_to([0, 10, 20, 30], (2, 3, 4)), 0.01)
    close(result.water, 0.8j, 1e-4)
    assert result.fits_model is (None if version == 1 else True)
    assert (result.double_bonds is None) == (result.t1_correction is None) == (version < 3)
    assert (result.misfit is None) == (version == 1)
    assert (result.echo_errors is not None) == (version == 2)
    assert result.fat_spectrum == (csi_gpu.Species.preset("fat") if version > 3 else None)
    for valid in (result.pdff_valid, result.r2star_valid):
        assert valid is None if version < 4 else valid.dtype == bool and valid.all()
    if version >= 3:
        close(result.double_bonds, 3, 1e-3)


def test_other_programs_find_what_they_expect(on, tmp_path):
    result = separate(on(small_body()[1][:, None]))
    csi_gpu.save_result(result, tmp_path, formats=FORMATS, affine=AFFINE)
    image = nibabel.load(tmp_path / "pdff.nii.gz")
    close(image.get_fdata().T, result.pdff)
    close(image.get_qform(), AFFINE, 1e-4)
    out = loadmat(tmp_path / "result.mat", simplify_cells=True)["outParams"]
    assert [species["name"] for species in out["species"]] == ["water", "fat"]
    close(out["species"][1]["amps"].T[None], result.fat)
    close(out["r2starmap"].T[None], result.r2star)
    sidecar = json.loads((tmp_path / "result.json").read_text())
    assert (sidecar["format_version"], sidecar["units"]["r2star"]) == (4, "1/s")


def test_species_names_cannot_escape_or_collide(tmp_path):
    species = [csi_gpu.Species("../pdff", [0]), csi_gpu.Species("PDFF", [-3.4], is_fat=True)]
    result = separate(ECHOES, species=species)
    csi_gpu.save_result(result, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    same(csi_gpu.load_result(tmp_path / "out"), result)


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, monkeypatch):
    result, folder = separate(ECHOES), tmp_path / "out"
    csi_gpu.save_result(result, folder)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(FileExistsError, match="overwrite"):
        csi_gpu.save_result(separate(2 * ECHOES), folder)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(results.formats_of, "write_mat", interrupt)
    for target in (folder, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt):
            csi_gpu.save_result(separate(2 * ECHOES), target, formats=FORMATS, overwrite=True)
    assert list(tmp_path.iterdir()) == [folder]
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_overwriting_removes_the_earlier_results_files_and_no_others(tmp_path):
    csi_gpu.save_result(separate(ECHOES), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    csi_gpu.save_result(separate(ECHOES), tmp_path, formats=["npz"], overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "result.json", "result.npz"}


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": "csi_gpu result", "format_version": 99}')
    with pytest.raises(ValueError, match="Upgrade"):
        csi_gpu.load_result(tmp_path)


FULL_DISK = """
import resource, signal, sys
import csi_gpu
from tests.support import separate, small_body

result = separate(small_body((4, 40, 40))[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000))
for kind in ("mrd", "nifti", "npz", "mat"):
    try:
        csi_gpu.save_result(result, sys.argv[1], formats=[kind])
    except OSError as error:
        print(error.strerror)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_full_disk_is_an_error_that_leaves_nothing(tmp_path, request):
    command = [sys.executable, "-c", FULL_DISK, tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert (done.returncode, done.stdout) == (0, 4 * "File too large\n")
    assert not any(tmp_path.iterdir())

"""Labels as people have them, measured in saved results."""

from dataclasses import replace
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import csi_gpu
from benchmarks import kspace, subjects
from benchmarks.kspace import CLINICAL
from tests.support import MODEL, close, separate, signal

SHAPE = (8, 30, 36)
AFFINE = np.array([[-2.0, 0, 0, 35], [0, -2, 0, 29], [0, 0, 5, -17.5], [0, 0, 0, 1]])
BALLS = {"liver": (np.array([14, 3, 0]), 0.3), "spleen": (np.array([-17, -4, 2]), 0.05)}


def distances(shape, affine):
    """Each voxel's distance from the centre of each ball, in mm."""
    places = nibabel.affines.apply_affine(affine, np.indices(shape[::-1]).T)
    return [np.linalg.norm(places - centre, axis=-1) for centre, _ in BALLS.values()]


def masks(shape=SHAPE, affine=AFFINE, radius=10):
    return np.array(distances(shape, affine)) < radius


def labels(shape=SHAPE, affine=AFFINE, radius=10):
    return np.tensordot([1, 2], masks(shape, affine, radius), 1).astype(np.uint8)


def nifti(path, values, affine=AFFINE):
    path.parent.mkdir(exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.uint8(values).T, affine), path)
    return path


def result_of(pdff, density=1.0):
    c = density * np.stack([1 - pdff, pdff])
    noise = 0.01 * np.random.default_rng(0).standard_normal((6, *SHAPE, 2)) @ [1, 1j]
    return separate(signal(MODEL, c, np.zeros(SHAPE), 40.0) + noise, voxel_size=(5, 2, 2))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    pdff = np.array([0.9, 0.3, 0.05])[labels(radius=13)]
    csi_gpu.save_result(result_of(pdff), folder, affine=AFFINE, formats=["npz"])
    return folder


def assert_true(rows):
    assert [row["label"] for row in rows] == [1, 2]
    close([row["pdff_valid_mean"] for row in rows], [0.3, 0.05], 0.003)
    close([row["volume_ml"] for row in rows], [4.19] * 2, rtol=0.15)


def grid(sizes, shape, degrees=(0, 0, 0)):
    """An affine whose middle is the world's origin."""
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ np.diag(sizes)
    return shape, nibabel.affines.from_matvec(turn, turn @ (0.5 - np.array(shape[::-1]) / 2))


GRIDS = {
    "own": (SHAPE, AFFINE),
    "flipped": grid((2, -2, -5), SHAPE),
    "finer": grid((0.8, 0.8, 1), (40, 75, 90)),
    "cropped": grid((-2, -2, 5), (6, 18, 30)),
    "oblique": grid((1.2, 1.2, 1.2), (60, 60, 70), (20, -15, 35)),
    "coronal": grid((1.5, 1.5, 1.5), (40, 30, 50), (90, 0, 0)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_any_grid_gives_the_true_means(saved, tmp_path, name):
    shape, affine = GRIDS[name]
    rows = csi_gpu.measure_regions(saved, nifti(tmp_path / "a.nii", labels(shape, affine), affine))
    assert_true(rows)
    assert ("resampled" in rows[0]["note"]) == (name not in ("own", "flipped"))


@pytest.mark.parametrize("is_layered", [False, True])
def test_a_segmentation_of_3d_slicer_keeps_its_names(saved, tmp_path, is_layered):
    shape, affine = GRIDS["oblique"]
    lps = np.diag([-1, -1, 1]) @ affine[:3]
    header = {"space": "left-posterior-superior", "space origin": lps[:, 3]}
    header["space directions"] = np.vstack([np.full((int(is_layered), 3), np.nan), lps[:, :3].T])
    for n, name in enumerate(BALLS):
        header[f"Segment{n}_Name"] = name
        header[f"Segment{n}_Layer"] = n if is_layered else 0
        header[f"Segment{n}_LabelValue"] = 1 if is_layered else n + 1
    values = (
        np.uint8(masks(shape, affine).swapaxes(1, 3)) if is_layered else labels(shape, affine).T
    )
    nrrd.write(str(path := tmp_path / "Segmentation.seg.nrrd"), values, header)
    path.write_bytes(path.read_bytes().replace(b"spleen", "Milz ü".encode()))
    rows = csi_gpu.measure_regions(saved, path)
    assert_true(rows)
    assert [row["region"] for row in rows] == ["liver", "Milz ü"]


def test_a_folder_of_masks_and_a_fourth_axis(saved, tmp_path):
    for name, mask in zip([*BALLS, "trachea"], [*masks(), np.zeros(SHAPE)], strict=True):
        nifti(tmp_path / "folder" / f"{name}.nii.gz", mask)
    (tmp_path / "folder" / "._liver.nii.gz").write_text("of macOS")
    rows = csi_gpu.measure_regions(saved, tmp_path / "folder")
    assert_true(rows)
    assert [row["region"] for row in rows] == list(BALLS)
    overlapping = [np.zeros(SHAPE), masks()[0], masks().any(axis=0)]
    rows = csi_gpu.measure_regions(saved, nifti(tmp_path / "4d.nii", overlapping))
    assert {row["label"]: row["voxels"] for row in rows} == {2: masks()[0].sum(), 3: masks().sum()}


def test_rescaled_whole_numbers_pass_but_probabilities_do_not(saved, tmp_path):
    def rescaled(values):
        image = nibabel.Nifti1Image(values.T, AFFINE, dtype=np.uint8)
        nibabel.save(image, tmp_path / "a.nii")
        return tmp_path / "a.nii"

    assert_true(csi_gpu.measure_regions(saved, rescaled(1.0 * labels())))
    with pytest.raises(ValueError, match="not a label image"):
        csi_gpu.measure_regions(saved, rescaled(np.exp(-distances(SHAPE, AFFINE)[0] / 10)))


def test_erosion_is_in_millimetres(saved):
    rough = labels(radius=16)
    assert csi_gpu.measure_regions(saved, rough)[0]["pdff_valid_mean"] > 0.4
    liver, _ = csi_gpu.measure_regions(saved, rough, erode_mm=6)
    close(liver["pdff_valid_mean"], 0.3, 0.003)
    assert masks(radius=9)[0].sum() < liver["voxels"] < masks(radius=12)[0].sum()


def test_labels_beside_the_scan_are_told_or_refused(saved, tmp_path):
    shift = np.eye(4, k=3)
    liver, spleen = csi_gpu.measure_regions(
        saved, nifti(tmp_path / "a.nii", labels(), AFFINE + 22 * shift)
    )
    assert ("lies outside" in liver["note"], "lies outside" in spleen["note"]) == (True, False)
    for affine, cause in (
        (AFFINE + 500 * shift, "miss the scan"),
        (np.eye(4), "lost its position"),
    ):
        with pytest.raises(ValueError, match=cause):
            csi_gpu.measure_regions(saved, nifti(tmp_path / "b.nii", labels(), affine))


@pytest.mark.parametrize(
    ("name", "kind"), [("a.mha", "MetaImage"), ("a.dcm", "DICOM"), ("a.x", ".x")]
)
def test_other_formats_are_refused_by_name(saved, tmp_path, name, kind):
    (tmp_path / name).write_bytes(b"anything")
    with pytest.raises(ValueError, match=rf"its format \({kind}.*Save it as NIfTI"):
        csi_gpu.measure_regions(saved, tmp_path / name)


def test_gas_is_no_fat():
    result = result_of(np.full(SHAPE, 0.2), density=1 - masks()[0])
    gas, tissue = csi_gpu.measure_regions(result, labels())
    assert abs(gas["fat_volume_ml"]) < 0.01 * gas["volume_ml"]
    assert (gas["pdff_valid_mean"], "withheld" in gas["note"]) == (None, True)
    close(tissue["fat_volume_ml"], 0.2 * tissue["volume_ml"], rtol=0.02)


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_iron_beyond_the_echoes_is_withheld_for_a_true_lower_bound():
    subject, protocol = subjects.abdomen(r2star=2000), CLINICAL["3 T"]
    result = csi_gpu.separate(kspace.noisy(kspace.scan(subject, protocol), 40), protocol.times, 3.0)
    regions = {name: subject.regions[name].voxels for name in ("liver", "fat")}
    liver, fat = csi_gpu.measure_regions(result, regions, liver_iron=True)
    assert liver["r2star_valid_mean"] is liver["liver_iron_mg_per_g"] is None
    assert 1000 < float(liver["note"].split("at least ")[1].split("/")[0]) <= 2000
    over_half = np.arange(result.mask.size).reshape(result.mask.shape) % 20 < 11
    again, _ = csi_gpu.measure_regions(replace(result, r2star_valid=over_half), regions)
    assert (again["r2star_valid_mean"], "at least" in again["note"]) == (None, True)
    assert (fat["note"], fat["r2star_valid_share"] > 0.9) == ("", True)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_results_of_every_format_version_are_measured(version):
    for path in (Path(__file__).parents[1] / f"version{version}").iterdir():
        (row,) = csi_gpu.measure_regions(path, np.ones((2, 3, 4), int))
        close([row["pdff_mean"], row["fat_volume_ml"]], [0.2, 0.2 * 24 * 0.015], 1e-3)
        assert ("which voxels are valid" in row["note"]) == (version < 4)

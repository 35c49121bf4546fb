"""One phantom, written in every format, reads back and separates to the same maps."""

import codecs
import json

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import GE, TYPED, check
from tests.files.writers import AFFINE, ECHOES
from tests.support import close


@pytest.mark.parametrize(
    ("vendor", "parts", "enhanced"),
    [
        *(
            (vendor, parts, enhanced)
            for vendor in ("SIEMENS", "Philips")
            for parts in ("MP", "RI")
            for enhanced in (False, True)
        ),
        ("SIEMENS", "MPRI", False),
        (GE, "MPRI", False),
        (GE, "RI", True),
    ],
)
def test_dicom_among_other_series_and_stray_files(tmp_path, vendor, parts, enhanced):
    folder = tmp_path / "étude 1"
    files = writers.dicom(folder / "deep", vendor, parts, enhanced)
    writers.other_image(folder / "localizer", vendor, 1, ["ORIGINAL", "PRIMARY", "M"])
    writers.other_image(folder / "map", vendor, 5, ["ORIGINAL", "PRIMARY", "FF", "FF", "DERIVED"])
    (folder / "notes.txt").write_text("hello")
    (folder / "empty").touch()
    first = next(iter(files.values()))
    (folder / "a copy").write_bytes(first.read_bytes())
    scan = csi_gpu.load(folder)
    check(scan, geometry=True)
    assert any("derived" in entry for entry in scan.skipped)
    assert any(entry.startswith("series 1 ") for entry in scan.skipped)


def test_one_dicom_file_or_a_series_number_picks_among_scans(tmp_path):
    first = writers.dicom(tmp_path)
    writers.dicom(tmp_path, series=7, keep=lambda part, echo, z: echo < 3)
    check(csi_gpu.load(first["P", 2, 1]))
    check(csi_gpu.load(tmp_path, series=5))
    assert len(csi_gpu.load(tmp_path, series="8").echoes) == 3


def test_a_ge_phase_needs_its_scale(tmp_path):
    writers.dicom(tmp_path, GE, "MP")
    with pytest.raises(ValueError, match=r"unknown phase scale.*--phase-scale"):
        csi_gpu.load(tmp_path)
    check(csi_gpu.load(tmp_path, phase_scale="Milliradians"))
    check(csi_gpu.load(tmp_path, phase_scale=0.001))


@pytest.mark.parametrize(
    "write",
    [
        writers.bids,
        lambda folder: writers.bids(folder, ("real", "imag")),
        writers.ormir,
        writers.dcm2niix,
        lambda folder: writers.dcm2niix(folder, lambda x: x),
        lambda folder: writers.dcm2niix(folder, lambda x: x % (2 * np.pi)),
        lambda folder: writers.dcm2niix(folder, lambda x: 1000 * x),
        lambda folder: writers.dcm2niix(folder, lambda x: 2048 + x * 2048 / np.pi),
    ],
)
def test_nifti_layouts_and_phase_scales(tmp_path, write):
    check(csi_gpu.load(write(tmp_path)), geometry=True)
    check(csi_gpu.load(sorted(tmp_path.rglob("*.nii*"))[3 % len(list(tmp_path.rglob("*.nii*")))]))


def test_a_scanners_maps_among_the_echoes_are_skipped_and_listed(tmp_path):
    writers.dcm2niix(tmp_path)
    writers.volume(tmp_path / "5_gre_e7.nii", np.abs(ECHOES[0]), {"SeriesNumber": 5})
    writers.volume(
        tmp_path / "5_gre_e2a.nii",
        np.abs(ECHOES[0]),
        {"EchoTime": 0.002, "ImageType": ["DERIVED", "PRIMARY", "R2_STAR MAP"]},
    )
    writers.volume(tmp_path / "7_gre.nii", np.abs(ECHOES[0]), {"SeriesNumber": 7})
    scan = csi_gpu.load(tmp_path)
    check(scan)
    assert [word in " ".join(scan.skipped) for word in ("5_gre_e7", "5_gre_e2a", "7_gre")] == [
        True
    ] * 3


def test_bare_4d_files(tmp_path):
    writers.volume(tmp_path / "named" / "Mag.nii.gz", np.abs(ECHOES))
    writers.volume(tmp_path / "named" / "Phase.nii.gz", np.angle(ECHOES))
    check(csi_gpu.load(tmp_path / "named", **TYPED), geometry=True)
    a, b = (
        writers.volume(tmp_path / f"{name}.nii", part(ECHOES))
        for name, part in (("a", np.abs), ("b", np.angle))
    )
    check(csi_gpu.load(a, phase=b, **TYPED))
    check(csi_gpu.load(writers.volume(tmp_path / "complex" / "c.nii", ECHOES), **TYPED))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("Doe", "Dö").encode("cp1252"),
        lambda text: text.upper().encode(),
        lambda text: json.dumps(
            {key: str(value) for key, value in json.loads(text).items()}
        ).encode(),
    ],
)
def test_sidecars_as_people_save_them(tmp_path, save):
    for path in list(writers.bids(tmp_path).rglob("*.*")):
        if path.suffix == ".json":
            path.write_bytes(save(path.read_text()))
        path.rename(path.with_name(path.name.upper()))
    check(csi_gpu.load(tmp_path))


@pytest.mark.parametrize("write", [writers.matlab, writers.matlab73])
@pytest.mark.parametrize("flag", [1, 0, -1, None])
def test_matlab(tmp_path, write, flag):
    loose = {"data": ECHOES.T, "te": SIX, "Tesla": 3.0}
    scan = csi_gpu.load(
        write(
            tmp_path / "scan.MAT",
            loose if flag is None else {"imDataParams": writers.im_data_params(flag)},
        )
    )
    check(scan)
    assert (scan.sign_stated, scan.voxel_size, scan.affine) == (flag is not None, None, None)


@pytest.mark.parametrize("write", [writers.matlab, writers.matlab73])
def test_matlab_coils_and_single_slices(tmp_path, write):
    coils = scenarios.through_coils(ECHOES[:, 0])[:, :, None]
    scan = csi_gpu.load(
        write(tmp_path / "coils.mat", {"imDataParams": writers.im_data_params(images=coils)})
    )
    assert scan.coil_axis == 1
    close(scan.echoes, coils)
    close(
        csi_gpu.load(write(tmp_path / "slice.mat", {"data": ECHOES[:, 0].T}), **TYPED).echoes,
        ECHOES[:, :1],
    )


def test_array_files(tmp_path):
    check(csi_gpu.load(writers.bmrr(tmp_path / "scan.h5")))
    check(csi_gpu.load(writers.npz(tmp_path / "scan.npz")))
    np.save(tmp_path / "last.npy", np.moveaxis(ECHOES, 0, -1).astype(">c16"))
    check(csi_gpu.load(tmp_path / "last.npy", echo_axis=-1, **TYPED))


def test_bart(tmp_path):
    writers.cfl(tmp_path / "scan", ECHOES.T[:, :, :, None, None, :])
    times = writers.cfl(tmp_path / "times", 1000 * SIX)
    check(csi_gpu.load(tmp_path / "scan", echo_times=times, field_strength=3))
    writers.cfl(tmp_path / "scan_te", 1000 * SIX)
    check(csi_gpu.load(tmp_path / "scan.hdr", field_strength=3))


def test_options_override_the_file(tmp_path):
    scan = csi_gpu.load(
        writers.ormir(tmp_path), echo_times=2 * SIX, field_strength=1.5, voxel_size=(10, 2, 3)
    )
    close(scan.echo_times, 2 * SIX)
    assert (scan.field_strength, scan.voxel_size) == (1.5, (10, 2, 3))
    close(scan.affine, AFFINE * [2, 1, 2, 1], 1e-4)

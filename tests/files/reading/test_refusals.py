"""An incomplete, ambiguous or damaged scan is refused, naming the file and the way out."""

import json
import pickle

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import refused
from tests.files.writers import ECHOES


def cut(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    return path


@pytest.mark.parametrize("enhanced", [False, True])
@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (lambda *key: key != ("P", 2, 1), "slice is missing"),
        (lambda *key: key != ("M", 0, 3), "slice is missing"),
        (lambda part, echo, z: z != 2, "slice is missing"),
        (lambda part, echo, z: (part, echo) != ("P", 3), "phase partner of its echo at 4.2 ms"),
        (lambda part, echo, z: part == "M", "magnitude-only"),
        (lambda part, echo, z: part == "P", "only phase images"),
        (lambda part, echo, z: echo == 0, "only one echo"),
        (lambda part, echo, z: echo == 1 or (part, echo) == ("M", 0), "phase difference"),
    ],
)
def test_incomplete_dicom(tmp_path, keep, message, enhanced):
    writers.dicom(tmp_path, keep=keep, enhanced=enhanced)
    refused(tmp_path, message)


def test_a_missing_echo_can_be_waived(tmp_path):
    writers.dicom(tmp_path, keep=lambda part, echo, z: echo != 2)
    refused(tmp_path, "echo 3 of its scan is missing")
    assert len(csi_gpu.load(tmp_path, echo_times=np.delete(SIX, 2)).echoes) == 5


def test_several_series(tmp_path):
    writers.dicom(tmp_path)
    writers.dicom(tmp_path, series=7)
    refused(tmp_path, r"several candidate series: (5\+6 .*7\+8|7\+8 .*5\+6).*--series")
    refused(tmp_path, "no series '9'", series=9)


@pytest.mark.parametrize("share", [0.1, 0.25, 0.9])
def test_truncated_dicom(tmp_path, share):
    broken = cut(writers.dicom(tmp_path)["P", 1, 1], share)
    refused(tmp_path, rf"{broken.name}\b.*truncated")


def test_dicom_on_another_grid(tmp_path):
    for (part, _, _), path in writers.dicom(tmp_path).items():
        if part == "P":
            dataset = pydicom.dcmread(path)
            dataset.ImagePositionPatient[0] += 4
            dataset.save_as(path)
    refused(tmp_path, "grid does not match")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f / "6_gre_e3_ph.nii").unlink(), "5_gre_e3.nii: the phase partner"),
        (lambda f: [p.unlink() for p in f.glob("*_e4*")], "echo 4 of its scan is missing"),
        (lambda f: [p.unlink() for p in f.glob("6_*")], "magnitude-only"),
        (lambda f: cut(f / "5_gre_e6.nii"), "5_gre_e6.nii: it is truncated"),
        (lambda f: [cut(p) for p in f.glob("*_e6*.nii")], r"_e6(_ph)?.nii: it is truncated"),
        (lambda f: cut(f / "5_gre_e2.json"), "5_gre_e2.json: it is not valid JSON"),
        (
            lambda f: (f / "5_gre.json").write_text('{"EchoTime": "0,0012"}'),
            "5_gre.json: its EchoTime.*decimal point",
        ),
        (
            lambda f: writers.volume(f / "5_gre_e2.nii", np.abs(ECHOES[0]), affine=np.eye(4)),
            "grid does not match",
        ),
        (lambda f: writers.volume(f / "5_gre_e2.nii", np.abs(ECHOES[0, :3])), "slice is missing"),
        (lambda f: writers.dcm2niix(f, lambda x: 100 * x), "unknown phase scale"),
        (lambda f: writers.dcm2niix(f, lambda x: x / np.pi), "unknown phase scale"),
        (lambda f: [p.unlink() for p in f.glob("*.json")], "not provably its partner"),
        (
            lambda f: [p.write_text(p.read_text().replace("EchoT", "T")) for p in f.glob("*.json")],
            "does not give the echo times",
        ),
        (writers.bids, "several candidate series"),
    ],
)
def test_spoiled_nifti(tmp_path, spoil, message):
    spoil(writers.dcm2niix(tmp_path))
    refused(tmp_path, message)


def test_sidecar_times_in_milliseconds(tmp_path):
    for path in writers.bids(tmp_path).rglob("*.json"):
        sidecar = json.loads(path.read_text())
        path.write_text(json.dumps(sidecar | {"EchoTime": 1000 * sidecar["EchoTime"]}))
    refused(tmp_path, "looks like milliseconds.*--echo-times-ms")


WRITERS = {
    "v5": lambda f: writers.matlab(f / "a.mat", {"imDataParams": writers.im_data_params()}),
    "v7.3": lambda f: writers.matlab73(f / "a.mat", {"imDataParams": writers.im_data_params()}),
    "h5": lambda f: writers.bmrr(f / "a.h5"),
    "npz": lambda f: writers.npz(f / "a.npz"),
    "npy": lambda f: np.save(f / "a.npy", ECHOES) or f / "a.npy",
    "cfl": lambda f: writers.cfl(f / "a", ECHOES.T[:, :, :, None, None, :]),
    "nii.gz": lambda f: writers.volume(f / "a.nii.gz", ECHOES),
    "mrd": lambda f: writers.mrd(f / "a.mrd", writers.mrd_images()),
    "dicom": lambda f: writers.dicom(f, "Philips", enhanced=True)[5],
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0, 0.6])
def test_truncated_files(tmp_path, kind, share):
    refused(
        cut(WRITERS[kind](tmp_path), share),
        "truncated|damaged|no scan",
        echo_times=SIX,
        field_strength=3,
    )


@pytest.mark.parametrize("kind", WRITERS)
def test_the_size_limit(tmp_path, kind):
    refused(WRITERS[kind](tmp_path), "beyond the size limit.*max_bytes", max_bytes=20_000)


def test_headers_that_claim_terabytes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset(
            "multiecho", (9000, 9000, 9000, 1, 6), np.complex64, chunks=(8, 8, 8, 1, 1)
        )
    header = nibabel.Nifti1Header()
    header.set_data_shape((9000, 9000, 9000, 6))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    writers.cfl(tmp_path / "a", np.ones(1))
    (tmp_path / "a.hdr").write_text("# Dimensions\n9000 9000 9000 1 1 6\n")
    for name in ("a.h5", "a.nii", "a.cfl"):
        refused(tmp_path / name, "beyond the size limit")


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([{"echoes": 1}]))
    np.savez(tmp_path / "a.npz", echoes=np.array([{"a": 1}]))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for name in ("a.npy", "a.npz"):
        refused(tmp_path / name, "pickled")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"data": np.abs(ECHOES).T, "te": SIX}, "magnitude-only"),
        ({"data": np.abs(ECHOES).T + 0j, "te": SIX}, "magnitude-only"),
        ({"data": ECHOES.T, "te": SIX}, "does not give the field strength.*--field-strength"),
        ({"data": ECHOES, "te": SIX}, "24 echoes for 6 echo times.*--echo-axis"),
        ({"a": ECHOES.T, "b": ECHOES.T}, "several arrays.*--variable"),
        ({"te": SIX}, "no array"),
    ],
)
def test_unusable_variables(tmp_path, variables, message):
    refused(writers.matlab(tmp_path / "a.mat", variables), message)


def test_wrong_paths_and_options(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        csi_gpu.load(tmp_path / "absent")
    refused(tmp_path, "no scan in a known format")
    refused(writers.npz(tmp_path / "a.npz"), "option series does not apply", series=3)

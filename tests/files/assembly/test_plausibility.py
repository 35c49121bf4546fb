"""What was decoded is checked, in every format."""

import re

import numpy as np
import pydicom
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import GE, TYPED, check, refused
from tests.files.writers import ECHOES
from tests.support import MODEL, close

WRITERS = {
    "npz": lambda f, z: writers.npz(f / "a.npz", z),
    "mat": lambda f, z: writers.matlab(f / "a.mat", {"data": z.T}),
    "cfl": lambda f, z: writers.cfl(f / "a", z.T[:, :, :, None, None, :]),
    "nii": lambda f, z: writers.volume(f / "a.nii", z),
    "dicom": lambda f, z: writers.dicom(f, GE, "RI", echoes=z) and f,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        (ECHOES + 2048 * (1 + 1j), "offset of about 20"),
        (np.round(ECHOES + 2048 * (1 + 1j))[..., 5:15, 6:18], "offset"),
        (np.abs(ECHOES) * np.exp(0.5j * np.angle(ECHOES)), "wraps over a range of 3.1"),
        (ECHOES[[0, 1, 1, 3, 4, 5]], "echoes 2 and 3 are the same"),
        (ECHOES * (np.arange(6) != 4)[:, None, None, None], "echo 5 is blank"),
    ],
    ids=["offset", "offset without air", "half the phase", "a copy", "a blank"],
)
def test_echoes_that_no_scanner_makes(tmp_path, kind, spoilt, message):
    refused(WRITERS[kind](tmp_path, spoilt.astype(np.complex64)), message, **TYPED)


@pytest.mark.parametrize("phase", [0.0, 0.3, np.pi / 4])
@pytest.mark.parametrize("snr", [np.inf, 100])
def test_simple_simulations_pass(tmp_path, phase, snr):
    flat = csi_gpu.phantoms.vials((24, 24), field_span=0).echoes(MODEL, snr)
    water = (
        np.exp(1j * phase + (20j - 30) * SIX)[:, None, None]
        * np.linspace(1, 2, 24)
        * np.ones((24, 1))
    )
    for echoes in (flat, water):
        close(csi_gpu.load(writers.npz(tmp_path / "a.npz", echoes)).echoes[:, 0], echoes)


def write_forms(folder, **parts):
    for name, values in parts.items():
        writers.volume(folder / f"scan_{name}.nii", values)
    return folder


def test_a_second_form_replaces_one_on_an_offset(tmp_path):
    write_forms(
        tmp_path,
        mag=abs(ECHOES),
        phase=np.angle(ECHOES),
        real=ECHOES.real + 2048,
        imag=ECHOES.imag + 2048,
    )
    assert "offset" in " ".join(check(csi_gpu.load(tmp_path, **TYPED)).notes)


@pytest.mark.parametrize("with_phase", [False, True])
def test_two_forms_must_agree(tmp_path, with_phase):
    gains = np.linspace(1, 2, 6)[:, None, None, None]
    write_forms(tmp_path, real=gains * ECHOES.real, imag=gains * ECHOES.imag, mag=abs(ECHOES))
    write_forms(tmp_path, **{"phase": -np.angle(ECHOES)} if with_phase else {})
    refused(tmp_path, "real and imaginary images disagree", **TYPED)
    check(csi_gpu.load(write_forms(tmp_path, real=ECHOES.real, imag=ECHOES.imag), **TYPED))


@pytest.mark.parametrize("slope", [0.0012, 0.5, 1.5, 57.3])
def test_a_phase_scale_that_the_data_contradict(tmp_path, slope):
    write_forms(tmp_path, mag=abs(ECHOES), phase=slope * np.angle(ECHOES))
    message = refused(tmp_path, "cannot be radians", phase_scale="radians", **TYPED)
    check(
        csi_gpu.load(tmp_path, phase_scale=re.search(r"(\S+) if that range", message)[1], **TYPED)
    )


def test_a_scale_that_the_file_contradicts(tmp_path):
    writers.dicom(tmp_path)
    refused(tmp_path, "cannot be signed4096. Leave out phase_scale", phase_scale="signed4096")


def test_a_phase_that_was_unwrapped_is_taken_when_told(tmp_path):
    turns = np.round(np.linspace(-3, 3, 24))
    write_forms(tmp_path, mag=abs(ECHOES), phase=np.angle(ECHOES) + 2 * np.pi * turns)
    check(csi_gpu.load(tmp_path, phase_scale="radians", **TYPED))


def test_each_philips_image_has_its_own_gain(tmp_path):
    def displayed(dataset, part, echo, z):
        gain = 1 + 0.2 * echo + 0.1 * z
        dataset.private_block(0x2005, "Philips MR Imaging DD 001", create=True).add_new(
            0x0E, "FL", gain / dataset.RescaleSlope
        )

    gains = 1 + 0.2 * np.arange(6)[:, None, None, None] + 0.1 * np.arange(4)[:, None, None]
    files = writers.dicom(tmp_path / "dicom", "Philips", echoes=gains * ECHOES)
    check(csi_gpu.load(writers.edit(files, displayed)))
    writers.edit({("M", 1, 1): files["M", 1, 1]}, lambda dataset, *_: dataset.remove_private_tags())
    refused(tmp_path / "dicom", "only some images.*scale slope")
    for echo in range(6):
        slopes = {
            "PhilipsRescaleSlope": 2,
            "PhilipsScaleSlope": (1 + echo) / 2,
            "UsePhilipsFloatNotDisplayScaling": 0,
        }
        writers.volume(tmp_path / "nifti" / f"a_e{echo + 1}.nii", (1 + echo) * ECHOES[echo], slopes)
    check(csi_gpu.load(tmp_path / "nifti", **TYPED))


def test_a_real_world_mapping_stands_in_for_the_rescale_tags(tmp_path):
    def mapped(dataset, *_):
        item = pydicom.Dataset()
        item.RealWorldValueSlope = float(dataset.pop("RescaleSlope").value)
        item.RealWorldValueIntercept = float(dataset.pop("RescaleIntercept").value)
        dataset.RealWorldValueMappingSequence = [item]

    check(csi_gpu.load(writers.edit(writers.dicom(tmp_path, "Philips", "RI"), mapped)))


def test_a_mosaic_is_named(tmp_path):
    files = writers.dicom(tmp_path, keep=lambda part, echo, z: z == 0)
    refused(writers.edit(files, lambda d, *_: d.ImageType.append("MOSAIC")), "mosaic.*dcm2niix")


def test_times_and_fields_in_wrong_units(tmp_path):
    writers.cfl(tmp_path / "a_te", SIX)
    refused(WRITERS["cfl"](tmp_path, ECHOES), "a_te.cfl: .*seconds", field_strength=3)
    path = writers.matlab(tmp_path / "a.mat", {"data": ECHOES.T, "te": SIX / 1000, "Tesla": 3})
    refused(path, "seconds.*--echo-times-ms")
    files = writers.dicom(tmp_path / "dicom")
    refused(
        writers.edit(files, lambda d, *_: setattr(d, "ImagingFrequency", 63.9)), "means 1.501 T"
    )
    check(csi_gpu.load(tmp_path / "dicom", field_strength=3))

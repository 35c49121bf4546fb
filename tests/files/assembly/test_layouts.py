"""Scans as people name, nest, link and pack them."""

import re

import h5py
import nibabel
import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import GE, TYPED, check, refused
from tests.files.writers import ECHOES
from tests.support import close


@pytest.mark.parametrize(
    "protocol", ["gre", "in_phase", "real_time", "mag", "e2_phase_contrast", "dixon_real", "fat_ph"]
)
@pytest.mark.parametrize("with_types", [False, True])
def test_a_protocol_may_hold_any_word(tmp_path, protocol, with_types):
    for echo in range(6):
        for part, suffix in (("M", ""), ("P", "_ph")):
            sidecar = {"EchoTime": SIX[echo], "MagneticFieldStrength": 3}
            sidecar |= {"ImageType": ["ORIGINAL", "PRIMARY", part]} if with_types else {}
            name = protocol + f"_e{echo + 1}" * bool(echo) + suffix
            writers.volume(tmp_path / f"{name}.nii", writers.PARTS[part](ECHOES[echo]), sidecar)
    check(csi_gpu.load(tmp_path))


@pytest.mark.parametrize(
    "names",
    [
        ("mag_image_e{n}", "phase_image_e{n}"),
        ("Echo{n} Magnitude", "Echo{n} Phase"),
        ("mag{n}", "phase{n}"),
        ("mag/e{n}", "phase/e{n}"),
        ("liver_mag/gre_e{n}", "liver_phase/gre_e{n}_ph"),
        ("gre_e{ms:.0f}", "gre_e{ms:.0f}_ph"),
        ("gre_e{ms:g}", "gre_e{ms:g}_ph"),
        ("gre_e{us:.0f}", "gre_e{us:.0f}_ph"),
        ("sub-1_echo-{n}_part-phase_GRE", "sub-1_echo-{n}_part-mag_GRE"),
    ],
)
def test_names_that_people_give(tmp_path, names):
    times = 2 * SIX
    for echo, time in enumerate(times):
        for name, part in zip(names, "MP", strict=True):
            types = {"ImageType": ["ORIGINAL", "PRIMARY", part]} if "part-" in name else {}
            name = name.format(n=echo + 1, ms=1e3 * time, us=1e6 * time)
            last = writers.volume(
                tmp_path / f"{name}.nii",
                writers.PARTS[part](ECHOES[echo]),
                {"EchoTime": time} | types,
            )
    for path in (tmp_path, last) if last.parent == tmp_path else (tmp_path,):
        scan = csi_gpu.load(path, field_strength=3)
        close(scan.echoes, ECHOES, 0.01)
        close(scan.echo_times, times)


def test_bids_inheritance_and_field_map_names(tmp_path):
    folder = tmp_path / "sub-01" / "ses-1" / "fmap"
    for echo in (1, 2):
        (tmp_path / f"phase{echo}.json").write_text('{"Units": "rad", "EchoTime": 9}')
        (folder.parent.parent).mkdir(exist_ok=True)
        (folder.parent.parent / f"sub-01_magnitude{echo}.json").write_text(
            '{"MagneticFieldStrength": 3}'
        )
        (tmp_path / f"task-other_magnitude{echo}.json").write_text('{"ImagingFrequency": 60}')
        for name, part in (("magnitude", np.abs), ("phase", np.angle)):
            writers.volume(
                folder / f"sub-01_ses-1_{name}{echo}.nii",
                part(ECHOES[echo]),
                {"EchoTime": SIX[echo]},
            )
    for path in (tmp_path, folder, folder / "sub-01_ses-1_phase2.nii"):
        scan = csi_gpu.load(path)
        close(scan.echoes, ECHOES[1:3], 0.01)
        assert scan.field_strength == 3
    for path in list(folder.glob("*phase*")):
        path.unlink() if "phase1" in path.name else path.rename(
            str(path).replace("phase2", "phasediff")
        )
    refused(folder, "phase difference")


@pytest.mark.parametrize("shape", [(4, 20, 24), (2, 4, 20, 24), (3, 2, 1, 5, 5)])
def test_derived_maps_of_any_shape_among_the_echoes(tmp_path, shape):
    for number, echo in enumerate([0, None, 1, 2, 3, 4, 5], 1):
        sidecar = {
            "EchoNumber": number,
            "MagneticFieldStrength": 3,
            "ImageType": ["ORIGINAL", "PRIMARY"],
        }
        if echo is None:
            writers.volume(tmp_path / f"a_e{number}.nii", np.ones(shape), sidecar)
            continue
        phase = {"ImageType": ["ORIGINAL", "PRIMARY", "PHASE", "MAP", "P"]}
        writers.volume(
            tmp_path / f"a_e{number}.nii", abs(ECHOES[echo]), sidecar | {"EchoTime": SIX[echo]}
        )
        writers.volume(
            tmp_path / f"a_e{number}_ph.nii",
            np.angle(ECHOES[echo]),
            sidecar | phase | {"EchoTime": SIX[echo]},
        )
    assert "a_e2.nii: a derived map" in check(csi_gpu.load(tmp_path)).skipped[0]


def test_nifti_with_coils(tmp_path):
    coils = ECHOES[:, None] * np.complex64([1, 0.5j, -2])[:, None, None, None]
    for axes in ((1, 0), (0, 1)):
        path = writers.volume(tmp_path / "whole" / "a.nii", coils.transpose(*axes, 2, 3, 4))
        close(csi_gpu.load(path, **TYPED).echoes, coils)
    for echo in range(6):
        for suffix, part in (("", np.abs), ("_ph", np.angle)):
            writers.volume(
                tmp_path / "apart" / f"a_e{echo + 1}{suffix}.nii",
                part(coils[echo]),
                {"EchoTime": SIX[echo]},
            )
    refused(tmp_path / "apart", "--coil-axis 3", field_strength=3)
    close(csi_gpu.load(tmp_path / "apart", coil_axis=3, field_strength=3).echoes, coils, 0.01)


def test_nifti_in_pairs_of_files(tmp_path):
    for name, part in (("a", np.abs), ("b", np.angle)):
        nibabel.Nifti1Pair(part(ECHOES).T, writers.AFFINE).to_filename(tmp_path / f"{name}.img")
    check(csi_gpu.load(tmp_path / "a.img", phase=tmp_path / "b.hdr", **TYPED), geometry=True)


@pytest.mark.parametrize(
    "number",
    [
        lambda part, echo: 5 + 2 * echo + (part == "P"),
        lambda part, echo: 5 + echo + 6 * (part == "P"),
    ],
)
@pytest.mark.parametrize("is_one_train", [True, False])
def test_a_series_for_each_echo(tmp_path, number, is_one_train):
    def apart(dataset, part, echo, z):
        dataset.SeriesNumber, dataset.SeriesInstanceUID = (
            number(part, echo),
            f"1.2.{number(part, echo)}",
        )
        dataset.EchoNumbers = 1 + echo * is_one_train

    files = writers.dicom(tmp_path)
    check(csi_gpu.load(writers.edit(files, apart)))
    writers.edit(
        files, lambda dataset, part, echo, z: setattr(dataset, "ProtocolName", f"te{echo}")
    )
    message = refused(tmp_path, "separate scans")
    check(csi_gpu.load(tmp_path, series=re.search(r"--series (\S+)", message)[1]))


def test_linked_and_sibling_folders_and_a_dicomdir(tmp_path):
    study = {"StudyInstanceUID": "1.2.8"}
    writers.dicom(tmp_path / "study" / "5", parts="M", **study)
    one = writers.dicom(tmp_path / "study" / "6", parts="P", series=6, **study)["P", 0, 0]
    (tmp_path / "study" / "DICOMDIR").write_bytes(bytes(128) + b"DICM")
    (tmp_path / "links").mkdir()
    for name, target in {"a": "study/5", "b": "study/6", "again": "study/5", "loop": "."}.items():
        (tmp_path / "links" / name).symlink_to(tmp_path / target)
    check(csi_gpu.load(tmp_path / "links"))
    for half in (tmp_path / "study" / "5", one):
        refused(half, "pass the parent of both")
    check(csi_gpu.load(tmp_path / "study" / "DICOMDIR"))


def test_ge_without_its_private_tag_or_its_echo_times(tmp_path):
    files = writers.dicom(tmp_path, GE, "RI")
    refused(
        writers.edit(files, lambda d, *_: setattr(d, "EchoTime", 1.2)),
        "echo_times repeat.*--echo-times-ms",
    )
    check(csi_gpu.load(tmp_path, echo_times=SIX))
    refused(writers.edit(files, lambda d, *_: d.remove_private_tags()), "private tag 0043,102F")


def test_slices_placed_by_hand(tmp_path):
    def place(dataset, part, echo, z):
        dataset.ImagePositionPatient[2] = (0, 20, 50, 65)[z]

    refused(writers.edit(writers.dicom(tmp_path), place), "uneven spacing.*--voxel-size")
    assert check(csi_gpu.load(tmp_path, voxel_size=(20, 2, 1.5))).affine is None


@pytest.mark.parametrize("write", [writers.matlab, writers.matlab73])
@pytest.mark.parametrize(
    "variables",
    [
        {
            "scan": {"img": ECHOES.T, "params": {"TE_ms": 1000 * SIX, "B0": 3}},
            "B0": np.ones((9, 9, 9)),
        },
        {"a": {"b": {"Signal": ECHOES.T}, "EchoTimes": SIX}, "Tesla": 3},
        {"mag": abs(ECHOES).T, "phase": np.angle(ECHOES).T, "TE": SIX, "FieldStrength": 3},
        {"re": ECHOES.real.T, "im": ECHOES.imag.T, "TE": SIX, "FieldStrength": 3},
        {"imDataParams": writers.im_data_params(), "water": ECHOES[0], "te": 2 * SIX},
    ],
)
def test_other_names_and_nestings_of_variables(tmp_path, write, variables):
    check(csi_gpu.load(write(tmp_path / "a.mat", variables)))


def test_hdf5_groups_with_attributes_and_a_cycle(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("exam/ImDataParams")
        group["signal"], group["TE_s"], group["again"] = ECHOES.T, SIX, file["exam"]
        group.attrs.update(centerFreq_Hz=127.74e6, fieldStrength_T=3, voxelSize_mm=[1.5, 2, 5])
    assert check(csi_gpu.load(tmp_path / "a.h5")).voxel_size == (5, 2, 1.5)


@pytest.mark.parametrize(
    "text",
    [
        "Echo times of scan 3\n1.2\n2.2\n3.2\n4.2\n5.2\n6.2\n",
        "# 6 echoes\r\n1.2, 2.2, 3.2, # three\r\n4.2, 5.2, 6.2",
        "TE (ms): [1.2 2.2 3.2 4.2 5.2 6.2];",
        "".join(f"TE{k + 1} = {1000 * t:.1f} ms\n" for k, t in enumerate(SIX)),
        "echo,te_ms\n" + "".join(f"{k + 1},{1000 * t:.1f}\n" for k, t in enumerate(SIX)),
        "TE in seconds\n1.2e-3 2.2e-3 3.2e-3 4.2e-3 5.2e-3 6.2e-3",
    ],
)
def test_text_files_of_echo_times(tmp_path, text):
    (tmp_path / "te.txt").write_text(text, encoding="utf-16")
    check(csi_gpu.load(writers.npz(tmp_path / "a.npz"), echo_times=tmp_path / "te.txt"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.0012 0.0022 0.0032 0.0042 0.0052 0.0062", "as if they were seconds"),
        ("1200 2200 3200 4200 5200 6200", "microseconds"),
        ("1,2\n2,2\n3,2\n4,2\n5,2\n6,2", "decimal commas"),
        ("1.2\n2.2\nthree\n4.2", "line 3"),
        ("echo,te\n1,NaN\n2,2.2", "line 2"),
        ("echo\n1\n2\n3\n4\n5\n6", "only counts"),
        ("only a title", "no echo times"),
        ("1.2 2.2", "6 echoes for 2"),
        ("1.2 1.2 3.2 4.2 5.2 6.2", "repeat"),
    ],
)
def test_their_refusals_name_them(tmp_path, text, message):
    (tmp_path / "te.txt").write_text(text)
    path = writers.npz(tmp_path / "a.npz")
    assert "te.txt" in refused(path, message, echo_times=tmp_path / "te.txt")

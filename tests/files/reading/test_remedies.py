"""Following an option that a refusal suggests gives the right echoes, or another refusal."""

import re

import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import GE, TYPED, check, refused
from tests.files.writers import ECHOES, mrd, mrd_images, volume
from tests.support import close

MAGNITUDE, PHASE = np.abs(ECHOES), np.angle(ECHOES)
OTHER = ECHOES[:, ::-1]  # another acquisition
CONVERTED = {"ConversionSoftware": "dcm2niix"}


def by_echo(folder, pattern, values, **sidecar):
    for echo, own in enumerate(values):
        known = {"EchoTime": SIX[echo], "MagneticFieldStrength": 3}
        volume(folder / f"{pattern.format(echo + 1)}.nii", own, known | sidecar)


def unmarked_series(folder):
    by_echo(folder, "s5_e{}", MAGNITUDE, SeriesNumber=5)
    by_echo(folder, "s6_e{}", PHASE, SeriesNumber=6)
    return folder / "s5_e3.nii", {"phase": folder / "s6_e1.nii"}


def on_a_fourth_axis(folder, second=ECHOES, **sidecar):
    both = np.stack([ECHOES, second], axis=1)
    by_echo(folder, "a_e{}", np.abs(both), **sidecar)
    by_echo(folder, "a_e{}_ph", np.angle(both), **sidecar)


def parts_in_each_echo(folder):
    by_echo(folder, "a_e{}", np.stack([MAGNITUDE, 2048 + PHASE * 2048 / np.pi], axis=1))


def parts_in_one_file(folder):
    volume(folder / "a.nii", np.concatenate([MAGNITUDE, 1000 * PHASE]))
    return folder, TYPED


def phase_of_a_later_scan(folder):
    writers.dicom(folder, parts="M", AcquisitionTime="101500")
    writers.dicom(folder, parts="P", series=6, echoes=OTHER, AcquisitionTime="102000")


def a_scan_for_each_echo(folder):
    for echo in range(6):
        keep, time = lambda _, own, z, echo=echo: own == echo, f"10{echo}500"
        writers.dicom(folder, series=5 + 4 * echo, keep=keep, AcquisitionTime=time)


def lossy_phase(folder):
    writers.dicom(folder, LossyImageCompression="01")


def phase_without_a_start(folder):
    writers.dicom(folder, parts="M")
    writers.dicom(folder, parts="P", series=9)


def two_scans(folder):
    for series in (5, 9):
        writers.dicom(folder, series=series, AcquisitionTime=f"100{series}00")


def ge_phase(folder):
    writers.dicom(folder, GE)


def mrd_without_header(folder):
    return mrd(folder / "a.h5", mrd_images(), None), {}


# How each is made, what its refusal says, and whether some suggestion ends with the complex echoes.
CASES = {
    "unmarked series": (unmarked_series, "magnitude-only", True),
    "coils": (on_a_fourth_axis, "repetitions.*coil_axis", True),
    "repetitions": (lambda f: on_a_fourth_axis(f, OTHER, **CONVERTED), "repetitions", False),
    "parts in each echo": (parts_in_each_echo, "repetitions", False),
    "parts in one file": (parts_in_one_file, "magnitudes and phases, merged", False),
    "a later phase": (phase_of_a_later_scan, "time of acquisition", False),
    "a scan for each echo": (a_scan_for_each_echo, "separate scans", True),
    "lossy phase": (lossy_phase, "lossy", False),
    "no start": (phase_without_a_start, "not provably", True),
    "two scans": (two_scans, "several candidate", True),
    "unknown scale": (ge_phase, "unknown phase scale", True),
    "no header": (mrd_without_header, "echo times", True),
}


def suggestions(message, known):
    """With the values that the message gives, or else those that the user knows."""
    values = TYPED | {"magnitude_only": True} | known
    patterns = {
        "series": r"--series ([\d+]+)|series: (\d+)",
        "coil_axis": r"--coil-axis (\d)",
        "phase_scale": r"([\d.]+) if that range",
    }
    for name, pattern in patterns.items():
        if found := re.search(pattern, message):
            values[name] = (int if name == "coil_axis" else str)(found[found.lastindex])
    return [{name: values[name]} for name in re.findall(r"(\w+) \(--", message) if name in values]


def endings(path, options, known):
    try:
        yield csi_gpu.load(path, **options)
    except ValueError as refusal:
        for more in suggestions(str(refusal), known):
            if not more.keys() <= options.keys():
                yield from endings(path, options | more, known)


@pytest.mark.parametrize("name", CASES)
def test_every_suggestion_ends_right(tmp_path, name):
    make, message, is_curable = CASES[name]
    path, known = make(tmp_path) or (tmp_path, {})
    given = known if known is TYPED else {}
    refused(path, message, **given)
    scans = list(endings(path, given, known))
    for scan in scans:
        true = ECHOES if np.iscomplexobj(scan.echoes) else np.abs(ECHOES)
        for coil in scan.echoes.swapaxes(0, 1) if scan.coil_axis else [scan.echoes]:
            close(coil, true, 2.5)
    assert any(np.iscomplexobj(scan.echoes) for scan in scans) == is_curable


@pytest.mark.parametrize("pattern", ["rat-07-{}-MGE-{:02}", "scan{}/image{}", "{}_TE{}"])
def test_one_file_of_each_series_says_which_is_which(tmp_path, pattern):
    for number, values in ((1, MAGNITUDE), (2, PHASE), (3, np.abs(OTHER))):
        for echo, own in enumerate(values, 8):
            volume(tmp_path / f"{pattern.format(number, echo)}.nii", own)
    magnitude, phase, same = (
        tmp_path / f"{pattern.format(*x)}.nii" for x in ((1, 9), (2, 8), (1, 8))
    )
    check(csi_gpu.load(magnitude, phase=phase, **TYPED), geometry=True)
    refused(magnitude, "one series", phase=same, **TYPED)


@pytest.mark.parametrize("kind", ["IN PHASE", "OPP PHASE", "OUT OF PHASE", "M OUT PHASE"])
def test_dixon_outputs_are_no_phase(tmp_path, kind):
    sidecar = {"ImageType": ["DERIVED", "PRIMARY", *kind.split(), "PHASE"], "EchoTime": 0.0024}
    volume(tmp_path / "gre_6_ph.nii", MAGNITUDE[1], sidecar | {"SeriesNumber": 6})
    refused(tmp_path, "no echo images, only derived")
    by_echo(tmp_path, "gre_5_e{}", MAGNITUDE, SeriesNumber=5)
    by_echo(tmp_path, "gre_7_e{}_ph", PHASE, SeriesNumber=7)
    check(csi_gpu.load(tmp_path))


def test_names_tell_parts_whose_sidecars_agree(tmp_path):
    for pattern, values in (("q_e{}", MAGNITUDE), ("q_e{}_ph", PHASE)):
        by_echo(tmp_path, pattern, values, ImageType=["ORIGINAL", "PRIMARY", "PHASE"])
    check(csi_gpu.load(tmp_path))


def test_lossy_parts_are_noted(tmp_path):
    writers.dicom(tmp_path, "Philips", "MPRI", LossyImageCompression="01")
    assert "lossy" in " ".join(check(csi_gpu.load(tmp_path)).notes)

"""PAR/REC as Philips' releases write it."""

import re
from pathlib import Path

import nibabel
import pytest

import csi_gpu
from csi_gpu.files.assembly.images import Found
from csi_gpu.files.formats.parrec import add_parrec
from tests.files import writers
from tests.files.checks import check, refused
from tests.support import close, require


@pytest.mark.parametrize("parts", ["MP", "RI", "MPRI"])
def test_par_rec(tmp_path, parts):
    path = writers.parrec(tmp_path / "scan", parts)
    refused(path, "does not give the field strength")
    for given in (path, path.with_suffix(".REC"), tmp_path):
        scan = check(csi_gpu.load(given, field_strength=3))
    assert (scan.voxel_size, scan.repetition_time, scan.flip_angle) == ((5, 2, 1.5), 0.01, 4)
    assert "a derived map" in scan.skipped[0]


def test_faults_of_par_rec(tmp_path):
    path = writers.parrec(tmp_path / "scan", dynamics=2)
    refused(path, "several candidate series.*dynamic 2", field_strength=3)
    check(csi_gpu.load(path, field_strength=3, series="dynamic 2"))
    lines = writers.parrec(path).read_text().splitlines()
    path.write_text("\n".join(line for line in lines if not line.startswith("2 3 1 1 3 2")))
    refused(path, "slice is missing")
    longer = 4 * writers.parrec(path).with_suffix(".REC").read_bytes()  # as at twice the resolution
    path.with_suffix(".REC").write_bytes(longer)
    refused(path, "mismatched")
    writers.parrec(path).with_suffix(".REC").write_bytes(bytes(999))
    refused(path, "truncated")
    path.with_suffix(".REC").unlink()
    refused(path, "REC file is missing")


@pytest.mark.parametrize(
    "name",
    [
        "Phantom_EPI_3mm_cor_20APtrans_15RLrot_SENSE_15_1",
        "Phantom_EPI_3mm_sag_15AP_SENSE_13_1",
        "Phantom_EPI_3mm_sag_15FH_SENSE_12_1",
        "T1_3echo_mag_real_imag_phase",
        "fieldmap",
    ],
)
def test_real_headers_lie_where_nibabel_puts_them(name):
    path = Path(nibabel.__file__).parent / "tests" / "data" / f"{name}.PAR"
    require(path.is_file(), "NiBabel was installed without its test data")
    add_parrec(found := Found(), path)
    with path.open() as file:
        header = nibabel.parrec.PARRECHeader.from_fileobj(file, permit_truncated=True)
    close(found.images[0].grid().affine, header.get_affine(), 0.03)
    assert len(found.skipped) == (name == "fieldmap")


def test_erased_positions_come_from_the_middle_slice(tmp_path):
    own = csi_gpu.load(writers.parrec(tmp_path / "a"), field_strength=3)
    erased = writers.parrec(tmp_path / "b", place=lambda z: "0 0 0 0 0 0")
    close(check(csi_gpu.load(erased, field_strength=3)).affine, own.affine, 1e-9)


def test_unknown_keys_and_a_map_with_an_echo_time(tmp_path):
    path = writers.parrec(tmp_path / "a", **{"Number of shots": "1 or 2", "Novel [a:b]": ""})
    path.write_text(re.sub(r"(?m)^(\d \d 1 1 3) 5", r"\1 4", path.read_text()))
    assert len(check(csi_gpu.load(path, field_strength=3)).skipped) == 6


def test_parts_in_two_files(tmp_path):
    paths = [writers.parrec(tmp_path / f"5_{part}", part) for part in "MP"]
    for given in (*paths, tmp_path):
        check(csi_gpu.load(given, field_strength=3))
    for other in ({"Patient name": "B"}, {"Acquisition nr": 6}, {"Examination date/time": "2"}):
        writers.parrec(paths[1], "P", **other)
        refused(tmp_path, "magnitude-only", field_strength=3)


def test_whole_files_do_not_mix(tmp_path):
    for path in [writers.parrec(tmp_path / name) for name in "ab"]:
        check(csi_gpu.load(path, field_strength=3))


def test_slices_that_cannot_be_placed(tmp_path):
    path = writers.parrec(tmp_path / "a", place=lambda z: f"0 0 0 {5 * z} 2 3")
    refused(path, "do not step across their plane.*orientation", field_strength=3)
    text = writers.parrec(path).read_text()
    path.write_text("\n".join([text, *re.findall(r"(?m)^\d.*", text)]))
    assert "missing" not in refused(path, "repeats the slice", field_strength=3)
    path = writers.parrec(path, place=lambda z: f"0 {30 * (z == 2)} 0 1 {5 * z} 3")
    refused(path, "orientation does not match", field_strength=3)

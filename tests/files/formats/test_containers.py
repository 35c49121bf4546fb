"""Archives, compressed pixels, and the formats that are only named."""

import shutil
import zipfile
from unittest import mock

import imagecodecs
import pydicom
import pytest

import csi_gpu
from csi_gpu.files.common import progress
from csi_gpu.files.formats import dicom_frames
from tests.files import writers
from tests.files.checks import GE, check, refused


def zipped(folder, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.iterdir():
            archive.write(file, f"./export/{file.name}")
        archive.writestr("__MACOSX/export/._a", b"\0" * 128 + b"DICM")
        archive.writestr("../outside.txt", bytes(1_000_000))
    return path


@pytest.mark.parametrize("enhanced", [False, True])
def test_a_zip_is_read_in_place_and_under_the_size_limit(tmp_path, enhanced):
    writers.dicom(tmp_path / "files", enhanced=enhanced)
    path = zipped(tmp_path / "files", tmp_path / "a.zip")
    shutil.rmtree(tmp_path / "files")
    check(csi_gpu.load(path), geometry=True)
    check(csi_gpu.load(tmp_path))
    assert list(tmp_path.iterdir()) == [path]
    assert path.stat().st_size < 500_000
    refused(path, "beyond the size limit", max_bytes=500_000)
    path.write_bytes(path.read_bytes()[:-50])
    refused(path, "truncated or damaged")


def test_a_zip_of_other_files_says_to_unpack_it(tmp_path):
    refused(zipped(writers.dcm2niix(tmp_path / "files"), tmp_path / "a.zip"), "Unpack it")


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (pydicom.uid.JPEGLosslessSV1, lambda x: imagecodecs.ljpeg_encode(x.view("u2"))),
        (pydicom.uid.JPEGLSLossless, lambda x: imagecodecs.jpegls_encode(x.view("u2"))),
        (pydicom.uid.JPEG2000Lossless, lambda x: imagecodecs.jpeg2k_encode(x, codecformat="j2k")),
    ],
)
@pytest.mark.parametrize(("vendor", "parts"), [("SIEMENS", "MP"), (GE, "RI")])
def test_compressed_pixels(tmp_path, syntax, encode, vendor, parts):
    def compress(dataset, *_):
        dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(dataset.pixel_array))])
        dataset.file_meta.TransferSyntaxUID = syntax

    check(csi_gpu.load(writers.edit(writers.dicom(tmp_path, vendor, parts), compress)))


def test_deflated_dicom_keeps_to_the_size_limit(tmp_path):
    def deflate(dataset, *_):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
        dataset.EncapsulatedDocument = bytes(1_000_000)

    check(csi_gpu.load(writers.edit(writers.dicom(tmp_path), deflate)))
    refused(tmp_path, "beyond the size limit", max_bytes=500_000)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.mat", "Octave.*-v7"),
        ("meas.dat", "Siemens raw data.*BART"),
        ("a.nrrd", "NRRD.*SimpleITK"),
        ("2dseq", "Bruker.*brkraw"),
        ("a.tar.gz", "archive.*Unpack"),
        ("a.REC", "XML/REC"),
    ],
)
def test_other_formats_are_named_with_a_converter(tmp_path, name, message):
    (tmp_path / name).write_bytes(
        b"# Created by Octave 9" if name == "a.mat" else bytes(range(200))
    )
    refused(tmp_path / name, message)
    refused(tmp_path, message)


def test_each_header_is_parsed_once_and_only_the_wanted_pixels_are_read(
    tmp_path, monkeypatch, capsys
):
    wanted = writers.dicom(tmp_path, series=7)
    for series in (1, 3, 5, 9):
        writers.dicom(tmp_path, series=series)
    parses = mock.Mock(wraps=pydicom.dcmread)
    reads = mock.Mock(wraps=dicom_frames.read_pixels)
    monkeypatch.setattr(pydicom, "dcmread", parses)
    monkeypatch.setattr(dicom_frames, "read_pixels", reads)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    check(csi_gpu.load(tmp_path, series=7, progress=True))
    assert parses.call_count == 5 * len(wanted)
    assert sorted(call.args[0].path for call in reads.mock_calls) == sorted(wanted.values())
    assert "/240" in capsys.readouterr().err

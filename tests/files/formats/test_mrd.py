"""ISMRMRD as Gadgetron, converters and scanners write it, and the maps that go back."""

import base64

import h5py
import ismrmrd
import numpy as np
import pydicom
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from csi_gpu.cli.main import main
from tests.files import writers
from tests.files.checks import TYPED, check, refused
from tests.files.writers import AFFINE, ECHOES, XML, mrd, mrd_images
from tests.support import close, separate


@pytest.mark.parametrize(("parts", "slab"), [("C", 4), ("C", 1), ("MP", 1), ("RI", 2)])
def test_from_a_file_and_from_memory(tmp_path, parts, slab):
    images = mrd_images(parts, slab)
    before = [image.data.copy() for image in images]
    for scan in (csi_gpu.load(mrd(tmp_path / "a.h5", images)), csi_gpu.from_mrd(images, XML)):
        check(scan, geometry=True)
        assert (scan.format, scan.repetition_time) == ("ISMRMRD", 0.01)
    scan.echoes[:] = 0
    assert all((image.data == old).all() for image, old in zip(images, before, strict=True))


def test_what_is_no_list_of_images():
    with pytest.raises(TypeError, match="holds a ndarray; pass ismrmrd"):
        csi_gpu.from_mrd(ECHOES)
    with pytest.raises(ValueError, match="header is not XML"):
        csi_gpu.from_mrd(mrd_images(), "a.xml")
    with pytest.raises(ValueError, match="without images"):
        csi_gpu.from_mrd([], XML)


def test_gadgetrons_client_with_extracted_parts_and_maps(tmp_path):
    phase = mrd_images("P", image_series_index=3001)
    water, fieldmap = (mrd_images(x, image_series_index=n)[1] for x, n in (("C", 101), ("M", 201)))
    water.meta, fieldmap.image_type = {"GADGETRON_DataRole": "WATER"}, ismrmrd.IMTYPE_COMPLEX
    for image in phase:
        image.data[:] += np.pi
    images = [*mrd_images("M", image_series_index=1), *phase, water, fieldmap]
    path = mrd(tmp_path / "a.h5", images, None, "2001-02-03 04:05:06")
    refused(path, "does not give the echo times")
    assert len(check(csi_gpu.load(path, **TYPED), geometry=True).skipped) == 2


@pytest.mark.parametrize("counter", ["contrast", "slice"])
def test_a_series_for_each_echo_or_slice(tmp_path, counter):
    images = mrd_images("C", 1)
    for image in images:
        image.image_series_index = getattr(image, counter)
    check(csi_gpu.load(mrd(tmp_path / "a.h5", images, None), **TYPED), geometry=True)


def test_echo_times_of_the_images_outrank_the_header(tmp_path):
    images = mrd_images()
    for image in images:
        image.meta, image.contrast = {"EchoTime": 1000 * SIX[image.contrast]}, 0
    check(csi_gpu.load(mrd(tmp_path / "a.h5", images, XML.replace("<TE>", "<TE>9"))))


def test_two_series_are_listed_and_never_mixed(tmp_path):
    other = mrd_images("MP", echoes=ECHOES[:, ::-1], image_series_index=1)
    path = mrd(tmp_path / "a.h5", [*other, *mrd_images("MP", image_series_index=2)])
    refused(path, "several candidate series: 1 'dataset', 2 'dataset'\\.")
    check(csi_gpu.load(path, series=2))


@pytest.mark.parametrize(
    "other",
    [{"measurement_uid": 8}, {"acquisition_time_stamp": 90_000}, {"repetition": 1}],
    ids=str,
)
def test_no_phase_is_taken_from_another_measurement(tmp_path, other):
    own = {"measurement_uid": 7, "acquisition_time_stamp": 1000}
    images = mrd_images("M", **own) + mrd_images("P", image_series_index=1, **own | other)
    assert "--series" not in refused(mrd(tmp_path / "a.h5", images), "magnitude-only")


def test_dicom2mrd_is_read_by_the_dicom_headers_in_it(tmp_path):
    images = []
    for header in map(pydicom.dcmread, writers.dicom(tmp_path / "dicom").values()):
        images.append(ismrmrd.Image.from_array(header.pixel_array, transpose=False))
        del header.PixelData
        images[-1].meta = {"DicomJson": base64.b64encode(header.to_json().encode()).decode()}
    scan = check(csi_gpu.load(mrd(tmp_path / "a.h5", images), keep_study=True), geometry=True)
    assert scan.format == "ISMRMRD"


def test_what_is_named_and_not_read(tmp_path):
    refused(mrd(tmp_path / "raw.h5", []), "ISMRMRD without images.*Reconstruct")
    for start in (b"yardl\x01\0\0\0", b'{"yardl":{"version":1'):
        (tmp_path / "a.mrd").write_bytes(start)
        refused(tmp_path / "a.mrd", "MRD version 2")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["Mrd/$yardl_schema"] = "{}"
    refused(tmp_path / "b.h5", "MRD version 2")
    (tmp_path / "a.mrd").write_bytes(b"\3\0" + len(XML).to_bytes(4, "little") + XML.encode())
    refused(tmp_path / "a.mrd", "ISMRMRD stream")


@pytest.mark.parametrize("slab", [1, 2, 4])
def test_maps_have_the_geometry_of_their_source(tmp_path, slab):
    own = {"measurement_uid": 7, "patient_table_position": (0, 0, -900.5), "image_series_index": 3}
    sources = sorted(mrd_images("C", slab, **own)[: 4 // slab], key=lambda image: image.slice)
    path = mrd(tmp_path / "a.h5", mrd_images("C", slab, **own))
    assert not main(["separate", str(path), "-o", str(tmp_path / "out"), "--format", "mrd", "-q"])
    result = csi_gpu.load_result(tmp_path / "out")
    with ismrmrd.Dataset(str(tmp_path / "out" / "result.mrd"), create_if_needed=False) as dataset:
        header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
        names = sorted(set(dataset.list()) - {"xml"})
        images = [dataset.read_image(name, i) for name in names for i in range(4 // slab)]
    close(header.sequenceParameters.TE, 1000 * SIX, 1e-9)
    assert min(image.image_series_index for image in images) == 4
    for kind, unit, expected in (
        ("FAT_FRACTION", "%", 100 * result.pdff),
        ("B0", "Hz", result.fieldmap),
    ):
        found = [image for image in images if kind in image.meta["ImageType"]]
        close(np.concatenate([image.data[0] for image in found]), expected, 1e-4)
        for image, source in zip(found, sources, strict=True):
            assert (image.meta["Units"], image.measurement_uid) == (unit, 7)
            for name in ("position", "field_of_view", "read_dir", "phase_dir", "slice_dir"):
                close(np.array(getattr(image, name)), np.array(getattr(source, name)), 1e-4)
            assert tuple(image.patient_table_position) == own["patient_table_position"]
    refused(tmp_path / "out" / "result.mrd", "no echo images, only derived")


def test_maps_of_another_format_go_slice_by_slice(tmp_path):
    writers.dicom(tmp_path)
    scan = csi_gpu.load(tmp_path, keep_study=True)
    images = csi_gpu.to_mrd(separate(scan.echoes), scan)
    close(np.array(images[2].position) * [-1, -1, 1], (AFFINE @ [11.5, 9.5, 2, 1])[:3], 1e-4)
    assert not any(writers.PATIENT in image.attribute_string for image in images)
    with pytest.raises(ValueError, match="pass the scan that they were made from"):
        csi_gpu.to_mrd(separate(scan.echoes[:, :2]), scan)

"""Small files that claim much are refused before anything is allocated for them."""

import gzip
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import csi_gpu
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats import matlab, mrd_images
from csi_gpu.files.reading.label_files import read_layers
from tests.files.checks import refused
from tests.support import separate, small_body

TOO_MUCH = "claims more data than it holds"


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize(
    "inner", [np.full((3, 7), 1.0, object), np.ones((3, 7))], ids=["cell", "numbers"]
)
def test_a_shape_deep_in_a_matlab_file(tmp_path, inner, is_compressed):
    scipy.io.savemat(path := tmp_path / "a.mat", {"outer": {"field": inner}})
    raw = path.read_bytes().replace(struct.pack("=2i", 3, 7), struct.pack("=2i", 3, 10**7))
    if is_compressed:
        packed = zlib.compress(raw[128:])
        raw = raw[:128] + struct.pack("=2I", 15, len(packed)) + packed
    path.write_bytes(raw)
    refused(path, TOO_MUCH)


def test_what_matlab_itself_saved_still_opens():
    files = list((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("test*_[67].*.mat"))
    if not files:
        pytest.skip("this SciPy comes without its samples")
    for path in files:
        if scipy.io.matlab.matfile_version(path)[0] == 1:
            expected = {k for k, x in scipy.io.loadmat(path).items() if isinstance(x, np.ndarray)}
            assert matlab.load_version5(path, Request()).keys() == expected


@pytest.mark.parametrize("name", ["data", "header"])
def test_mrd_images_that_were_never_written(tmp_path, name):
    csi_gpu.save_result(separate(small_body()[1]), tmp_path, formats=["mrd"])
    with h5py.File(path := tmp_path / "result.mrd", "r+") as file:
        next(x for x in file["dataset"].values() if hasattr(x, "keys"))[name].resize(2_000_000, 0)
    refused(path, TOO_MUCH)


def test_a_linked_group_is_visited_once(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("g")
        group["again"] = group["and again"] = group
        assert len(list(mrd_images._groups(file, 4, set()))) == 2


def test_labels_that_unpack_beyond_their_header(tmp_path):
    header = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 2 2 2\nencoding: gzip\n\n"
    (tmp_path / "a.nrrd").write_bytes(header + gzip.compress(bytes(1 << 20)))
    with pytest.raises(ValueError, match="more data than its header claims"):
        list(read_layers(tmp_path / "a.nrrd"))

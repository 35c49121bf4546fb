"""The stored values of a DICOM file, compressed or not."""

from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from csi_gpu import forks
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.dicom_frames import read_dataset
from csi_gpu.files.scan import FileError

# pydicom's own plugins for lossless JPEG are GPL, or break its import beside a folder named dl.
_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}


def read_pixels(path: File, request: Request) -> np.ndarray:
    """Read them as (frame, y, x)."""
    dataset = read_dataset(path, request, with_pixels=True)
    shape = (int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns)
    request.allow(path, shape, 8)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _CODECS:
        return _decompress(dataset, shape, _CODECS[syntax])
    if syntax not in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        raise FileError(path, f"it is compressed as {syntax.name}", "Export it uncompressed")
    return np.asarray(dataset.pixel_array).reshape(shape)


def _decompress(dataset: Any, shape: tuple[int, int, int], codec: str) -> np.ndarray:
    with forks.postponed():
        import imagecodecs

    frames = pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=shape[0])
    decode = getattr(imagecodecs, codec)
    room = 4 * shape[1] * shape[2]  # whatever a stream claims
    values = np.stack([decode(frame, out=bytearray(room)) for frame in frames]).reshape(shape)
    if not dataset.PixelRepresentation:
        return values
    sign = 1 << (dataset.BitsStored - 1)  # a stream may hold signed values as unsigned ones
    return ((values.astype(np.int64) & (2 * sign - 1)) ^ sign) - sign

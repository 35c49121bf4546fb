"""The stored values of a DICOM file, compressed or not. Its header is not parsed again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import uid
from pydicom.filereader import data_element_generator
from pydicom.pixels import get_decoder

from csi_gpu import forks
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.dicom_files import Parsed, parse, value_of
from csi_gpu.files.scan import FileError

# pydicom's own plugins for lossless JPEG are GPL, or break its import beside a folder named dl.
_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
_LAYOUT = {
    "rows": "Rows",
    "columns": "Columns",
    "samples_per_pixel": "SamplesPerPixel",
    "bits_allocated": "BitsAllocated",
    "bits_stored": "BitsStored",
    "pixel_representation": "PixelRepresentation",
    "photometric_interpretation": "PhotometricInterpretation",
}


class Storage(NamedTuple):
    """Where the pixels of a file lie, and how they are encoded."""

    path: File
    start: int
    syntax: Any
    is_implicit: bool  # as the elements are written, which the syntax may misstate
    frames: int
    layout: Mapping[str, Any]  # by the names of pydicom's decoders


def locate_pixels(path: File, parsed: Parsed) -> Storage:
    header = parsed.dataset
    if parsed.is_at_end:
        raise EOFError("it ends before its pixels")
    return Storage(
        path=path,
        start=parsed.end,
        syntax=header.file_meta.get("TransferSyntaxUID", uid.ImplicitVRLittleEndian),
        is_implicit=header.get_item("Columns").is_implicit_VR,
        frames=int(value_of(header, "NumberOfFrames") or 1),
        layout={name: value_of(header, keyword) for name, keyword in _LAYOUT.items()},
    )


def read_pixels(storage: Storage, request: Request) -> np.ndarray:
    """Read them as (frame, y, x)."""
    syntax = storage.syntax
    shape = (storage.frames, storage.layout["rows"], storage.layout["columns"])
    request.allow(storage.path, shape, 8)
    if syntax not in (*uid.UncompressedTransferSyntaxes, uid.RLELossless, *_CODECS):
        cause = f"it is compressed as {syntax.name}"
        raise FileError(storage.path, cause, "Export it uncompressed")
    if (storage.layout["samples_per_pixel"] or 1) > 1:
        raise FileError(storage.path, "it is a colour picture", "Export the original images")
    content = _read_content(storage, request)
    if syntax in _CODECS:
        return _decompress(content, shape, storage)
    values, _ = get_decoder(syntax).as_array(
        content, pixel_keyword="PixelData", number_of_frames=storage.frames, **storage.layout
    )
    return np.reshape(values, shape)


def _read_content(storage: Storage, request: Request) -> bytes:
    if storage.syntax.is_deflated:  # no place in such a file can be reached without the rest
        return parse(storage.path, request, with_pixels=True).dataset.PixelData
    with storage.path.open("rb") as file:
        file.seek(storage.start)
        is_little_endian = storage.syntax.is_little_endian
        for element in data_element_generator(file, storage.is_implicit, is_little_endian):
            return element.value
    raise EOFError("it ends before its pixels")


def _decompress(content: bytes, shape: tuple[int, int, int], storage: Storage) -> np.ndarray:
    with forks.postponed():
        import imagecodecs

    frames = pydicom.encaps.generate_frames(content, number_of_frames=storage.frames)
    decode = getattr(imagecodecs, _CODECS[storage.syntax])
    room = 4 * shape[1] * shape[2]  # whatever a stream claims
    values = np.stack([decode(frame, out=bytearray(room)) for frame in frames]).reshape(shape)
    if not storage.layout["pixel_representation"]:
        return values
    sign = 1 << (storage.layout["bits_stored"] - 1)  # signed values may be held as unsigned ones
    return ((values.astype(np.int64) & (2 * sign - 1)) ^ sign) - sign

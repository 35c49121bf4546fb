"""Open a DICOM file, and look up the values in its header."""

import functools
import struct
import zlib
from typing import Any, NamedTuple

import pydicom
from pydicom.dataelem import RawDataElement, convert_raw_data_element

from csi_gpu.files.common.folders import File
from csi_gpu.files.common.request import Request

_DEFLATED = b"1.2.840.10008.1.2.1.99"


class Parsed(NamedTuple):
    dataset: Any
    end: int  # the place in the file at which the parser stopped
    is_at_end: bool  # whether nothing follows it


def is_dicom(path: File) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or (
        len(start) == 132 and start[:2] == b"\x08\x00" and start[3] == 0
    )


def parse(path: File, request: Request, with_pixels: bool = False) -> Parsed:
    with path.open("rb") as file:
        if _DEFLATED in (start := file.read(1024)):  # pydicom inflates all of it, without a limit
            file.seek(144 + struct.unpack_from("<I", start, 140)[0])
            inflater = zlib.decompressobj(-zlib.MAX_WBITS)
            size = 0
            while piece := file.read(1 << 14):
                size += len(inflater.decompress(piece))
                request.allow(path, [size], 1)
        file.seek(0)
        dataset = pydicom.dcmread(file, stop_before_pixels=not with_pixels, force=True)
        end = file.tell()
        return Parsed(dataset, end, is_at_end=_DEFLATED not in start and not file.read(1))


def value_of(dataset: Any, keyword: str) -> Any:
    """Most values repeat from file to file, and converting them takes longer than reading."""
    tag = _tag_of(keyword)
    if tag not in dataset.keys():  # noqa: SIM118 (the dataset's own test is slow)
        return None
    element = dataset.get_item(tag)
    if not isinstance(element, RawDataElement):
        return element.value
    return _convert(int(tag), element.VR, element.value, element.is_little_endian)


def items_of(dataset: Any, keyword: str) -> list[Any]:
    """Return the datasets of a sequence, or none."""
    tag = _tag_of(keyword)
    return list(dataset[tag].value or ()) if tag in dataset else []


_tag_of = functools.cache(pydicom.tag.Tag)


@functools.lru_cache(maxsize=4096)
def _convert(tag: int, kind: str | None, content: bytes | None, is_little_endian: bool) -> Any:
    raw = RawDataElement(
        tag=pydicom.tag.Tag(tag),
        VR=kind,
        length=len(content or b""),
        value=content,
        value_tell=0,
        is_implicit_VR=kind is None,
        is_little_endian=is_little_endian,
    )
    return convert_raw_data_element(raw).value

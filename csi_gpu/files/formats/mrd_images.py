"""The images of ISMRMRD (MRD) version 1, from a file or from a pipeline's memory."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from csi_gpu import forks
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.hdf5 import members, require_plausible, values_of
from csi_gpu.files.formats.unread import MRD_2
from csi_gpu.files.scan import FileError

_DEEPEST = 4  # groups above a series of images


class Image(NamedTuple):
    header: Mapping[str, Any]
    attributes: Mapping[str, list[str]]
    shape: tuple[int, ...]  # (channel, z, y, x)
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or bool(self.dtype.names)

    def numbers(self, name: str) -> list[float]:
        return [float(text) for text in self.attributes.get(name, ()) if text]


class Dataset(NamedTuple):
    name: str
    xml: ElementTree.Element  # empty if there is no header
    images: list[Image]


def datasets_in(file: Any, path: Path, request: Request) -> list[Dataset]:
    """Return none for an HDF5 file of another kind."""
    found = []
    for group in _groups(file, _DEEPEST, seen=set()):
        items = members(group)
        if "$yardl_schema" in items:
            raise FileError(path, f"it is {MRD_2[0]}, which csi_gpu does not read", MRD_2[1])
        series = [members(item) for item in items.values() if hasattr(item, "keys")]
        if ("xml" in items and group.name != "/") or any(map(_has_headers, series)):
            text = np.ravel(values_of(items["xml"], path, request))[0] if "xml" in items else ""
            images = [x for own in series if "data" in own for x in _stored(own, path, request)]
            found.append(Dataset(group.name.strip("/"), _parse(text), images))
    return found


def in_memory(images: Iterable[Any], header: Any) -> Dataset:
    """Take the contents of `ismrmrd.Image` objects.

    `header` is the XML, its parsed form, or None.
    """
    with forks.postponed():
        import ismrmrd

    def described(image: Any) -> Image:
        if not isinstance(image, ismrmrd.Image):
            kind = type(image).__name__
            raise TypeError(f"images holds a {kind}; pass ismrmrd.Image objects, or use load.")
        head = np.frombuffer(image.getHead(), ismrmrd.hdf5.image_header_dtype)[0]
        data = image.data
        return Image(head, _attributes(image.attribute_string), data.shape, data.dtype, data.view)

    text = header if isinstance(header, str | bytes | None) else ismrmrd.xsd.ToXML(header)
    try:
        xml = _parse(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"header is not XML ({error}); pass the MRD header, or None.") from error
    return Dataset("images", xml, list(map(described, images)))


def _groups(group: Any, depth: int, seen: set[Any]) -> Iterator[Any]:
    """Yield each once, however often it is linked."""
    seen.add(group.id)
    yield group
    for name, item in members(group).items() if depth else ():
        if hasattr(item, "keys") and not name.startswith("#") and item.id not in seen:
            yield from _groups(item, depth - 1, seen)


def _has_headers(series: Mapping[str, Any]) -> bool:
    fields = getattr(getattr(series.get("header"), "dtype", None), "names", None)
    return "image_series_index" in (fields or ())


def _stored(series: Mapping[str, Any], path: Path, request: Request) -> Iterator[Image]:
    if not _has_headers(series):
        cause = "its ISMRMRD images lack their headers, which tell the echoes apart"
        raise FileError(path, cause, "Write them again with the ismrmrd library")
    data = series["data"]
    require_plausible(data, path, request)
    headers = values_of(series["header"], path, request)
    texts = values_of(series["attributes"], path, request) if "attributes" in series else None
    if data.ndim != 5 or len(data) != len(headers):
        cause = f"its {len(headers)} ISMRMRD images have the shape {data.shape}"
        raise FileError(path, cause, "Write them again")
    shape = data.shape[1:]
    dtype = data.dtype
    for index, header in enumerate(headers):
        attributes = {} if texts is None else _attributes(texts[index])
        read = functools.partial(values_of, data, path, request, index)
        yield Image(header, attributes, shape, dtype, read)


def _attributes(text: str | bytes) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for meta in _parse(text).iterfind("{*}meta"):
        values = found.setdefault(meta.findtext("{*}name", "").strip(), [])
        values += [(value.text or "").strip() for value in meta.iterfind("{*}value")]
    return found


def _parse(text: Any) -> ElementTree.Element:
    """C++ writers may end the text with a null."""
    text = text and text.strip(b"\0 \t\r\n" if isinstance(text, bytes) else "\0 \t\r\n")
    return ElementTree.fromstring(text or "<empty/>")

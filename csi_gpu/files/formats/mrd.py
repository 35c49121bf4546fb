"""Find the images in an ISMRMRD (MRD) file."""

import functools
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from csi_gpu.files.assembly.images import Found, Grid, Origin, StoredImage, grid_of, grouped
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats.hdf5 import members, values_of
from csi_gpu.files.scan import FileError

_COMPONENTS = {1: "magnitude", 2: "phase", 3: "real", 4: "imaginary", 5: "complex"}
_REPEATS = ("repetition", "average", "phase", "set")
_KEYS = (*_REPEATS, "image_type", "contrast")


def datasets_in(file: Any) -> list[Any]:
    """The groups that hold an ISMRMRD dataset."""
    return [g for g in members(file).values() if hasattr(g, "keys") and "xml" in members(g)]


def find_mrd(path: Path, datasets: list[Any], request: Request) -> Found:
    found = Found()
    for dataset in datasets:
        items = members(dataset)
        text = np.ravel(values_of(items["xml"], path, request))[0]
        xml = ElementTree.fromstring(text)
        rows = []
        for group in (members(item) for item in items.values() if hasattr(item, "keys")):
            if "data" in group and "header" not in group:
                cause = "its ISMRMRD images lack their headers, which tell the echoes apart"
                raise FileError(path, cause, "Write them again with the ismrmrd library")
            if "data" in group:
                headers = values_of(group["header"], path, request)
                rows += [(header, group["data"], index) for index, header in enumerate(headers)]
        stacks = grouped(rows, lambda row: (_version(row), *(int(row[0][key]) for key in _KEYS)))
        found.images += [_image(path, dataset.name, xml, stack, request) for stack in stacks]
    if not found.images:
        cause = "it is ISMRMRD without images, probably raw k-space"
        raise FileError(path, cause, "Reconstruct it first, for example with Gadgetron or BART")
    return found


def _image(path: Path, name: str, xml: Any, stack: list[Any], request: Request) -> StoredImage:
    def numbers(tag: str) -> list[float]:
        return [float(element.text or 0) for element in xml.iterfind(f".//{{*}}{tag}")]

    def number(tag: str, unit: float = 1.0) -> float | None:
        return next((value * unit for value in numbers(tag)), None)

    stack.sort(key=lambda row: (row[0]["position"] @ row[0]["slice_dir"], row[0]["slice"]))
    header, data, _ = stack[0]
    if data.ndim != 5:
        raise FileError(path, f"its ISMRMRD images have the shape {data.shape}", "Write them again")
    echo, times = int(header["contrast"]), numbers("TE")
    label = " ".join(
        [name.strip("/"), *(f"{key} {header[key]}" for key in _REPEATS if header[key])]
    )
    is_complex = data.dtype.kind == "c" or bool(data.dtype.names)

    def read() -> np.ndarray:
        values = np.concatenate([values_of(own, path, request, i) for _, own, i in stack], axis=1)
        return values if is_complex else values.astype(np.float32)

    return StoredImage(
        format="ISMRMRD",
        paths=[path],
        series=label,
        version=_version(stack[0]),
        number=None,
        label=label,
        origin=Origin(folder=label),
        acquisition=Acquisition(
            number("H1resonanceFrequency_Hz", 1e-6),
            number("systemFieldStrength_T"),
            number("TR", 1e-3),
            number("flipAngle_deg"),
        ),
        vendor="",
        component="complex"
        if is_complex
        else _COMPONENTS.get(int(header["image_type"]), "magnitude"),
        echo_time=times[echo] / 1000 if echo < len(times) else None,
        echo_number=echo + 1,
        grid=functools.cache(lambda: _grid(path, [row[0] for row in stack], data.shape[2:])),
        read=read,
        coils=data.shape[1],
    )


def _version(row: Any) -> str:
    """Writers differ in whether the echoes of a series share a group, so groups do not count."""
    return f"{row[1].shape[1:]} {row[1].dtype}"


def _grid(path: Path, headers: list[Any], shape: tuple[int, ...]) -> Grid:
    """A header gives the centre of its image. Without directions, the axes stand in for them."""
    first, sizes = headers[0], np.array(shape[::-1])
    directions = np.array([first[key] for key in ("read_dir", "phase_dir", "slice_dir")], float)
    has_geometry = bool(np.linalg.det(directions))
    spacing = np.where(first["field_of_view"] > 0, first["field_of_view"] / sizes, 1.0)
    steps = (directions if has_geometry else np.eye(3)) * spacing[:, None]
    if len(headers) > 1 and shape[0] > 1:
        raise FileError(path, "it holds several slabs of each echo", "Write each to its own file")
    centres = [h["position"] if has_geometry else int(h["slice"]) * steps[2] for h in headers]
    corners = [(path, centre - (sizes - 1) / 2 @ steps) for centre in centres]
    return grid_of((shape[0] * len(headers), *shape[1:]), steps, corners)

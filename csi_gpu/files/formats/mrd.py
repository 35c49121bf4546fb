"""Find the echoes among ISMRMRD (MRD) images."""

import base64
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.contrast import SPIN_ECHO
from csi_gpu.files.assembly.images import (
    Found,
    Origin,
    StoredImage,
    derived_kind,
    group_by,
    tokens_of,
    vendor_of,
)
from csi_gpu.files.assembly.stacking import Place, grid_of, stacked
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats.mrd_images import Dataset, Image
from csi_gpu.files.scan import FileError

_COMPONENTS = {0: "magnitude", 1: "magnitude", 2: "phase", 3: "real", 4: "imaginary"}
_REPEATS = ("repetition", "average", "phase", "set")
_ROLES = ("ImageType", "DataRole", "GADGETRON_DataRole")
_EXTRACTED = {"real": 1000, "imaginary": 2000, "phase": 3000}  # Gadgetron adds these to a series
_SPIN_ECHO = re.compile(r"^([ft]|me)?se$|spin.?echo", re.IGNORECASE)
_TICK = 2.5e-3  # seconds of a time stamp, at the most
_INHERITED = ("measurement_uid", "acquisition_time_stamp", "patient_table_position")


def find_mrd(path: Path, datasets: Sequence[Dataset], request: Request) -> Found:
    if not any(dataset.images for dataset in datasets):
        cause = "it is ISMRMRD without images, probably raw k-space"
        raise FileError(path, cause, "Reconstruct it first, for example with Gadgetron or BART")
    found = Found()
    for dataset in datasets:
        if _add_converted(found, path, dataset, request):
            continue
        kinds = [(image, _derived(image)) for image in dataset.images]
        found.skip_derived((_number(image), kind) for image, kind in kinds if kind)
        echoes = [image for image, kind in kinds if not kind]
        for series in _series(echoes):
            found.images += [_image(path, dataset, stack) for stack in group_by(series, _echo)]
    return found


def _add_converted(found: Found, path: Path, dataset: Dataset, request: Request) -> bool:
    """dicom2mrd misstates contrasts and positions, but keeps each image's DICOM header."""
    images = dataset.images
    if not all("DicomJson" in x.attributes and x.shape[:2] == (1, 1) for x in images):
        return False
    with forks.postponed():
        import pydicom

        from csi_gpu.files.formats import dicom, dicom_frames

    texts = (base64.b64decode(x.attributes["DicomJson"][0]) for x in images)
    frames = []
    for image, text in zip(images, texts, strict=True):
        read = functools.partial(_first_channel, image)
        source = dicom_frames.Source(path, pydicom.Dataset.from_json(text), read)
        frames.append(dicom_frames.classic_frame(source, index=0))
    if any(x.is_complex or x.shape[2:] != f.plane for x, f in zip(images, frames, strict=True)):
        return False
    first = len(found.images)
    dicom.add_frames(found, frames, request)
    found.images[first:] = [replace(x, format="ISMRMRD", study=None) for x in found.images[first:]]
    return True


def _first_channel(image: Image) -> np.ndarray:
    return image.read()[0]


def _derived(image: Image) -> str | None:
    """A map often keeps the header of the first echo."""
    roles = tokens_of([word for name in _ROLES for word in image.attributes.get(name, ())])
    return (
        derived_kind(roles)
        or ("quantitative" if "QUANTITATIVE" in roles else None)
        or (None if _component(image) else "no part of an echo")
    )


def _component(image: Image) -> str | None:
    return "complex" if image.is_complex else _COMPONENTS.get(int(image.header["image_type"]))


def _number(image: Image) -> int:
    return int(image.header["image_series_index"])


def _series(images: Sequence[Image]) -> list[list[Image]]:
    """Group the images by their index, unless that merely counts the slices.

    Their groups in a file say nothing.
    """
    pairs = {(_number(image), int(image.header["slice"])) for image in images}
    counts_slices = all(len(set(each)) == len(pairs) for each in zip(*pairs, strict=True))
    keys = ("measurement_uid", *_REPEATS)
    return group_by(images, lambda x: (counts_slices or _number(x), *(x.header[k] for k in keys)))


def _echo(image: Image) -> object:
    own = _component(image), image.header["contrast"], *image.numbers("EchoTime")
    return _version(image), *own


def _version(image: Image) -> str:
    return f"{image.shape[0]} {image.shape[2:]} {image.is_complex}"


def _image(path: Path, dataset: Dataset, images: Sequence[Image]) -> StoredImage:
    def numbers(tag: str) -> list[float]:
        return [float(x.text or 0) for x in dataset.xml.iterfind(f".//{{*}}{tag}")]

    def number(tag: str, unit: float = 1.0) -> float | None:
        return next((value * unit for value in numbers(tag)), None)

    pieces = stacked(((image, _place(path, image)) for image in images), lambda piece: piece[1])
    first = images[0]
    index = min(map(_number, images))
    component = str(_component(images[0]))
    header = first.header
    echo = int(first.header["contrast"])
    times = first.numbers("EchoTime")
    times = times if len(times) == 1 else (times or numbers("TE"))[echo:]
    label = " ".join([dataset.name, *(f"{key} {header[key]}" for key in _REPEATS if header[key])])
    sequence = dataset.xml.findtext(".//{*}sequence_type", "")
    offset = _EXTRACTED.get(component, 0)
    if not offset <= index < offset + 1000:
        offset = 0
    return StoredImage(
        format="ISMRMRD",
        paths=[path],
        series=f"{label} {index - offset}",
        version=_version(first),
        number=index,
        label=label,
        origin=Origin(
            study=str(header["measurement_uid"] or "") or None,
            folder=label,
            start=min(_TICK * int(x.header["acquisition_time_stamp"]) for x in images) or None,
        ),
        acquisition=Acquisition(
            megahertz=number("H1resonanceFrequency_Hz", 1e-6),
            tesla=number("systemFieldStrength_T"),
            repetition_time=number("TR", 1e-3),
            flip_angle=number("flipAngle_deg"),
            traits=frozenset([SPIN_ECHO] if _SPIN_ECHO.search(sequence) else []),
        ),
        vendor=vendor_of(dataset.xml.findtext(".//{*}systemVendor")),
        component=component,
        echo_time=times[0] / 1000 if times else None,
        echo_number=echo + 1,
        grid=functools.cache(lambda: grid_of([place for _, place in pieces])),
        read=functools.partial(_values, [x for x, _ in pieces], offset == _EXTRACTED["phase"]),
        coils=first.shape[0],
        study=lambda: _inherit(dataset, first),
    )


def _values(images: Sequence[Image], is_gadgetrons_phase: bool) -> np.ndarray:
    """Gadgetron adds π to the angle."""

    def rescaled(image: Image) -> np.ndarray:
        slope, intercept = (sum(image.numbers(f"Rescale{x}")[:1]) for x in ("Slope", "Intercept"))
        if image.is_complex:
            return image.read() * (slope or 1.0) + intercept * (1 + 1j)
        return image.read().astype(np.float32) * (slope or 1.0) + intercept

    values = np.concatenate(list(map(rescaled, images)), axis=1)
    is_shifted = is_gadgetrons_phase and -0.01 < values.min() <= values.max() < 2 * math.pi + 0.01
    return values - math.pi if is_shifted else values


def _place(path: Path, image: Image) -> Place:
    """The header's directions are as acquired; the attributes', as the image was turned since."""
    header = image.header
    shape = image.shape[1:]
    directions = np.array([header[key] for key in ("read_dir", "phase_dir", "slice_dir")], float)
    for axis, name in enumerate(("ImageRowDir", "ImageColumnDir")):
        directions[axis] = image.numbers(name) or directions[axis]
    if not directions[2].any():
        directions[2] = np.cross(*directions[:2])
    view = header["field_of_view"]
    spacing = np.where(view > 0, view / np.array(shape[::-1]), 1.0)[:, None]
    if np.linalg.det(directions):
        return Place.around(path, shape, header["position"], directions * spacing)
    centre = np.array([0, 0, int(header["slice"]) * shape[0] * spacing[2, 0]])
    return Place.around(path, shape, centre, np.eye(3) * spacing)


def _inherit(dataset: Dataset, image: Image) -> dict[str, str]:
    values: dict[str, Any] = {key: image.header[key] for key in _INHERITED}
    values |= {"last_series": max(map(_number, dataset.images)), "slab": image.shape[1]}
    return {key: "\\".join(map(str, np.ravel(value))) for key, value in values.items()}

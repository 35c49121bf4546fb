"""Combine the images of one scan into echoes, refusing any that is incomplete."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from csi_gpu.files.assembly import phase, plausibility
from csi_gpu.files.assembly.images import EXPORT_AGAIN, Grid, StoredImage, group_by
from csi_gpu.files.assembly.pairing import Candidate, Form
from csi_gpu.files.assembly.parts import convert, from_cartesian, read_parts
from csi_gpu.files.assembly.series import is_complex
from csi_gpu.files.common.request import Acquisition, Contents, Request
from csi_gpu.files.scan import FileError

Echo = Sequence[StoredImage]  # in the order of the form's components


def combine(candidate: Candidate, derived: Collection[int], request: Request) -> Contents:
    """Read the first sound form, and compare it with the others.

    `derived` are echo numbers that belong to the scanner's own maps.
    """
    forms = [
        form for form in candidate if is_complex(form) or form[0].first.component == "magnitude"
    ]
    read: list[tuple[Form, Contents]] = []
    faults = []
    for form in forms:
        try:
            read.append((form, _read(form, derived, request)))
        except FileError as fault:
            faults.append(fault.with_traceback(None))  # which would keep its images alive
            if form[-1].first.component == "phase":  # its magnitude can still be compared
                forms.append(form[:1])
    usable = [
        (form, contents) for form, contents in read if is_complex(form) or request.magnitude_only
    ]
    if not usable:
        raise faults[0]
    form, contents = max(usable, key=lambda each: len(each[1].echoes))
    if form is not forms[0]:
        if faults and len(contents.echoes) < max(len(stack.images) for stack in forms[0]):
            raise faults[0]
        contents.notes.append(f"The {_names(forms[0])} images are incomplete or on an offset.")
    for other, more in read:
        is_comparable = other is not form and more.echoes.shape == contents.echoes.shape
        if is_comparable and not plausibility.forms_agree(contents.echoes, more.echoes):
            cause = f"its {_names(form)} images disagree with the {_names(other)}"
            cause += f" in {other[0].first.path.name}"
            raise FileError(form[0].first.path, cause, "Keep only the right ones in the folder")
    return contents


def _names(form: Form) -> str:
    return " and ".join(stack.first.component for stack in form)


def _read(form: Form, derived: Collection[int], request: Request) -> Contents:
    echoes, extras = _by_echo(form, request)
    images = list(itertools.chain(*echoes))
    notes = [f"Read from {_names(form)} images."]
    if request.echo_times is None:
        notes += _gaps(echoes, {*derived, *(image.echo_number or 0 for image in extras)})
    notes += _about_compression(images)
    grid = _common_grid(images, request)
    first = images[0]
    shape = (first.coils, *grid.shape)
    request.allow(first.path, (len(echoes), *shape), 8)
    parts = read_parts([[x.read for x in echo] for echo in echoes], shape, request.progress)
    if (last := echoes[0][-1]).component == "phase":
        note = phase.to_complex(
            parts, last.path, asked=request.phase_scale, stated=last.phase_scale, vendor=last.vendor
        )
        notes.append(note)
    elif len(form) == 2:
        convert(parts, from_cartesian)
    plausibility.require_plausible(first.path, parts.values, request)
    if len(form[0].numbers) > 1:
        notes.append(f"Each echo is a series of its own: {', '.join(map(str, form[0].numbers))}.")
    times = [echo[0].echo_time for echo in echoes]
    if not grid.is_even:
        notes = [*notes, "The slices are unevenly spaced, so there is no affine."]
    return Contents(
        format=first.format,
        echoes=parts.values,
        echo_times=None if None in times else np.array(times),
        acquisition=_join_settings(images),
        affine=grid.affine if grid.is_even else None,
        study=first.study() if request.keep_study and first.study else None,
        notes=notes,
        skipped=[
            f"{image.path.name}: no echo time or partner, so a derived map" for image in extras
        ],
    )


def _join_settings(images: Sequence[StoredImage]) -> Acquisition:
    """Take each setting from the first image that gives it."""
    stated = {
        name: value
        for image in reversed(images)
        for name, value in image.acquisition._asdict().items()
        if value
    }
    return Acquisition(**stated)


def _about_compression(images: Sequence[StoredImage]) -> list[str]:
    lossy = [image for image in images if image.is_lossy]
    for image in lossy:
        if image.component == "phase":
            cause = "its phase went through lossy compression, which smears it wherever it wraps"
            raise FileError(image.path, cause, "Export the original images from the scanner")
    return ["The images went through lossy compression, which can bias the maps."] if lossy else []


def _by_echo(form: Form, request: Request) -> tuple[list[Echo], list[StoredImage]]:
    """Return the echoes in order, and the images that are no echo."""
    images = [i for stack in form for i in stack.images]
    names = [s.first.component for s in form]
    known = {
        i.echo_number: i.echo_time for i in images if i.echo_time and i.echo_number is not None
    }
    images = [i if i.echo_time else replace(i, echo_time=known.get(i.echo_number)) for i in images]  # type: ignore[arg-type]
    by_number = len(set(known.values())) < len(known)  # some scanners give all the first one's time

    def key(image: StoredImage) -> tuple[bool, float]:
        return image.time_key is None, (not by_number and image.time_key) or image.echo_number or 0

    groups = group_by(sorted(images, key=key), key)
    echoes = list[Echo]()
    extras = []
    complete = sum(len(group) == len(form) for group in groups)
    is_counted = request.echo_times is not None and len(request.echo_times) == complete
    for group in groups:
        for image, twin in itertools.pairwise(group):
            if image.component == twin.component:
                cause = f"it repeats the echo of {image.path.name}"
                raise FileError(twin.path, cause, "Keep one acquisition in the folder")
        if len(group) == len(form):
            echoes.append(group)
        elif key(group[0])[0] and group[0].component == names[0] and (known or is_counted):
            extras.append(group[0])
        else:
            raise _missing_partner(group[0], form)
    if len(echoes) < 2:
        raise FileError(
            images[0].path, "the scan has only one echo", "Export all echoes of a multi-echo scan"
        )
    if len({echo[0].echo_time is None for echo in echoes}) > 1:  # only the numbers give the order
        echoes.sort(key=lambda echo: echo[0].echo_number or 0)
    return echoes, extras


def _missing_partner(lone: StoredImage, form: Form) -> FileError:
    if [(s.first.component, len(s.images)) for s in form] == [("magnitude", 2), ("phase", 1)]:
        return FileError(
            form[1].first.path,
            "there are two magnitudes but one phase image, which is a field-mapping "
            "phase difference",
            "Acquire a multi-echo scan that saves the phase of every echo",
        )
    lacking = next(s.first.component for s in form if s.first.component != lone.component)
    echo = f"at {lone.echo_time * 1e3:g} ms" if lone.echo_time else f"number {lone.echo_number}"
    return FileError(
        lone.path, f"the {lacking} partner of its echo {echo} is missing", EXPORT_AGAIN
    )


def _gaps(echoes: Sequence[Echo], derived: set[int]) -> list[str]:
    """Refuse a gap in the numbers, and note one in an even train that has no numbers."""
    numbers = [echo[0].echo_number or 0 for echo in echoes]
    times = np.array([echo[0].echo_time or 0 for echo in echoes])
    gaps = np.diff(times) / max(np.diff(times).min(), 1e-9)
    has_a_gap = (
        len(gaps) > 2 and np.abs(gaps - np.round(gaps)).max() < 0.03 and 1.5 < gaps.max() < 2.5
    )
    if len(set(numbers)) < len(echoes):
        note = "One gap between the echoes is twice the others: an echo may be missing."
        return [note] if has_a_gap else []
    are_times = any(
        np.abs(np.array(numbers, float) - unit * times).max() < 1 for unit in (1e3, 1e6)
    )
    missing = set(range(1, min(max(numbers), 1000))) - set(numbers) - derived
    if missing and (has_a_gap or not are_times):  # dcm2niix may number echoes by their times
        raise FileError(
            echoes[0][0].path,
            f"echo {gaps.argmax() + 2 if are_times else min(missing)} of its scan is missing",
            f"{EXPORT_AGAIN}, or pass the remaining echo_times (--echo-times-ms) to go without it",
        )
    return []


def _common_grid(images: Sequence[StoredImage], request: Request) -> Grid:
    grids = [image.grid() for image in images]
    fullest = max(range(len(images)), key=lambda i: grids[i].shape[0])
    reference = grids[fullest]
    name = images[fullest].path.name
    for image, grid in zip(images, grids, strict=True):
        if grid.shape[1:] == reference.shape[1:] and grid.shape != reference.shape:
            cause = (
                f"its {image.component} image has {grid.shape[0]} of {reference.shape[0]} slices, "
                "so a slice is missing"
            )
            raise FileError(image.path, cause, EXPORT_AGAIN)
        if not grid.matches(reference) or image.coils != images[0].coils:
            raise FileError(
                image.path,
                f"its grid does not match that of {name}",
                "Use images of one acquisition, not resampled",
            )
    if not (reference.is_even or request.has_voxel_size):
        raise FileError(
            images[0].path,
            "its slices have an uneven spacing, which no affine describes",
            "Pass voxel_size (--voxel-size) to go on without the geometry",
        )
    return reference

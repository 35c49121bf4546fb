"""Combine the images of one scan into complex echoes, refusing any that is incomplete."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from csi_gpu.files.reading import phase, series
from csi_gpu.files.reading.images import Grid, StoredImage
from csi_gpu.files.reading.request import Contents, Request
from csi_gpu.files.scan import FileError

_FORMS = (("complex",), ("real", "imaginary"), ("magnitude", "phase"))  # in order of preference
EXPORT_AGAIN = "Export the whole series again"


def combine(
    kind: str,
    images: Sequence[StoredImage],
    skipped: list[str],
    path: Path,
    request: Request,
    derived_numbers: Sequence[int] = (),
) -> Contents:
    """Choose the scan at `path`, a folder or one of its files, and read it."""
    group = series.choose(images, path, request.series, path if path.is_file() else None)
    others = {image.series: image for image in images if image not in group}
    skipped = [
        *skipped,
        *(f"series {series.describe([image])}: not part of this scan" for image in others.values()),
    ]
    form = _form(group)
    echoes, extras = _by_echo([image for image in group if image.component in form], form, request)
    skipped += [f"{image.path.name}: no echo time or partner, so a derived map" for image in extras]
    if request.echo_times is None:
        _require_no_gap(echoes, [*derived_numbers, *(image.echo_number or 0 for image in extras)])
    grid = _common_grid([image for echo in echoes for image in echo])
    first = echoes[0][0]
    request.allow(first.path, (len(echoes), *grid.shape), 8)

    parts = [np.stack([echo[i].read() for echo in echoes]) for i in range(len(form))]
    notes = [f"Read from {' and '.join(form)} images."]
    if form == ("magnitude", "phase"):
        source = echoes[0][1]
        radians, scale = phase.to_radians(
            parts[1], source.path, source.vendor, source.phase_scale, request.phase_scale
        )
        if np.nanmin(parts[0]) < -0.1 * np.nanmax(parts[0]):
            raise FileError(
                first.path,
                "it has large negative values, so it is no magnitude",
                "Check which file is which",
            )
        parts = [parts[0] * np.cos(radians), parts[0] * np.sin(radians)]
        notes.append(f"Phase scale: {scale}.")
    data = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    times = [echo[0].echo_time for echo in echoes]
    return Contents(
        format=kind,
        echoes=data[:, None],
        echo_times=None if None in times else np.array(times),
        field_strength=next(
            (image.field_strength for image in group if image.field_strength), None
        ),
        affine=grid.affine,
        notes=notes,
        skipped=skipped,
    )


def _form(group: Sequence[StoredImage]) -> tuple[str, ...]:
    present = [image.component for image in group]
    complete = [form for form in _FORMS if all(name in present for name in form)]
    if complete:  # a lone real or phase image beside a full pair is a derived map
        return max(complete, key=lambda form: min(map(present.count, form)) > 1)
    if set(present) == {"magnitude"}:
        raise FileError(
            group[0].path,
            "the scan is magnitude-only, but separation needs the phase",
            "Export phase, or real and imaginary, images too; name a separate phase file with "
            "phase (--phase)",
        )
    raise FileError(
        group[0].path,
        f"the scan has only {' and '.join(sorted(set(present)))} images",
        "Export magnitude and phase, or real and imaginary, into one folder",
    )


def _by_echo(
    images: list[StoredImage], form: tuple[str, ...], request: Request
) -> tuple[list[list[StoredImage]], list[StoredImage]]:
    """Each echo's images in the order of `form`, and the images that are no echo."""
    known = {image.echo_number: image.echo_time for image in images if image.echo_time is not None}
    known.pop(None, None)
    found: dict[tuple[bool, float], dict[str, StoredImage]] = {}
    for image in images:
        if image.echo_time is None:
            image = replace(image, echo_time=known.get(image.echo_number))
        key = (image.time_key is None, image.time_key or image.echo_number or 0)
        if (twin := found.setdefault(key, {}).setdefault(image.component, image)) is not image:
            raise FileError(
                image.path,
                f"it repeats the echo of {twin.path.name}",
                "Keep one acquisition in the folder",
            )
    echoes, extras = [], []
    for (untimed, _), echo in sorted(found.items()):
        lone = next(iter(echo.values()))
        if len(echo) == len(form):
            echoes.append([echo[name] for name in form])
        elif (
            untimed and lone.component == form[0] and (known or _count_agrees(found, form, request))
        ):
            extras.append(lone)
        else:
            raise _missing_partner(lone, images, form)
    if len(echoes) < 2:
        raise FileError(
            images[0].path, "the scan has only one echo", "Export all echoes of a multi-echo scan"
        )
    if (
        len({echo[0].echo_time is None for echo in echoes}) > 1
    ):  # the order must then come from the numbers
        echoes.sort(key=lambda echo: echo[0].echo_number or 0)
    return echoes, extras


def _count_agrees(
    found: dict[tuple[bool, float], dict[str, StoredImage]], form: tuple[str, ...], request: Request
) -> bool:
    complete = sum(len(echo) == len(form) for echo in found.values())
    return request.echo_times is not None and len(request.echo_times) == complete


def _missing_partner(
    lone: StoredImage, images: Sequence[StoredImage], form: tuple[str, ...]
) -> FileError:
    phases = [image for image in images if image.component == "phase"]
    if len(phases) == 1 and len(images) == 3:
        return FileError(
            phases[0].path,
            "there are two magnitudes but one phase image, which is a field-mapping "
            "phase difference",
            "Acquire a multi-echo scan that saves the phase of every echo",
        )
    lacking = next(name for name in form if name != lone.component)
    echo = f"at {lone.echo_time * 1e3:g} ms" if lone.echo_time else f"number {lone.echo_number}"
    return FileError(
        lone.path, f"the {lacking} partner of its echo {echo} is missing", EXPORT_AGAIN
    )


def _require_no_gap(echoes: Sequence[Sequence[StoredImage]], derived: Sequence[int]) -> None:
    numbers = {echo[0].echo_number or 0 for echo in echoes}
    if len(numbers) == len(echoes) and (
        missing := set(range(1, min(max(numbers), 1000))) - numbers - set(derived)
    ):
        raise FileError(
            echoes[0][0].path,
            f"echo {min(missing)} of its scan is missing",
            f"{EXPORT_AGAIN}, or pass the remaining echo_times (--echo-times-ms) to go without it",
        )


def _common_grid(images: Sequence[StoredImage]) -> Grid:
    grids = [image.grid() for image in images]
    fullest = max(range(len(images)), key=lambda i: grids[i].shape[0])
    reference, name = grids[fullest], images[fullest].path.name
    for image, grid in zip(images, grids, strict=True):
        if grid.shape[1:] == reference.shape[1:] and grid.shape != reference.shape:
            cause = (
                f"its {image.component} image has {grid.shape[0]} of {reference.shape[0]} slices, "
                "so a slice is missing"
            )
            raise FileError(image.path, cause, EXPORT_AGAIN)
        if not grid.matches(reference):
            raise FileError(
                image.path,
                f"its grid does not match that of {name}",
                "Use images of one acquisition, not resampled",
            )
    return reference

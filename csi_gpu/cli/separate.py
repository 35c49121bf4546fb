"""`csi-gpu separate`: read a scan, separate it, and write the maps."""

import argparse
import contextlib
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.selection import resolve
from csi_gpu.cli import measures, outputs, provenance, tables
from csi_gpu.cli.console import list_numbers, say, warn
from csi_gpu.cli.naming import Entry, read_sidecar
from csi_gpu.cli.options import arguments_for, settings
from csi_gpu.cli.outputs import PICTURE, SLICES, THUMBNAIL
from csi_gpu.cli.pictures.view import View, view_of
from csi_gpu.compiler import policy
from csi_gpu.files.assembly.contrast import SPOILT_MAPS, ContrastWarning
from csi_gpu.files.reading.completion import NO_THICKNESS
from csi_gpu.files.reading.labels import load_regions, paint
from csi_gpu.files.reading.loading import load
from csi_gpu.files.reading.regions import Space, load_map
from csi_gpu.files.scan import Scan
from csi_gpu.files.writing import results, staging
from csi_gpu.separation.result import Result, SeparationWarning

NAMES_PATIENT = "DICOM output carries the patient's details from a DICOM input."
_VERDICTS = {True: "fits", False: "does not fit", None: "cannot be checked: no echo is spare"}


class Made(NamedTuple):
    result: Result
    notes: list[str]  # about its regions
    figures: Mapping[str, Any]  # for a batch's summary


def run(options: argparse.Namespace) -> int:
    start = time.perf_counter()
    check(options)
    resolve(options.backend, options.device)
    staging.require_free(options.output, outputs.list_main_files(options), options.overwrite)
    scan = read(options.input, options, progress=not options.quiet)
    if not options.quiet:
        say(describe_scan(scan))
    earlier = read_sidecar(options.output)
    entry = Entry(options.input, options.output, station=earlier.get("station", 0))
    is_of_batch = earlier.get("input_id") == entry.identity
    made = process(scan, entry, options, is_of_batch=is_of_batch, progress=not options.quiet)
    result = made.result
    warn([*result.warnings, *made.notes])
    if scan.format == "DICOM" and "dicom" in options.format:
        warn([NAMES_PATIENT])
    if not options.quiet:
        say(
            [
                *describe_result(result),
                f"Wrote {options.output} in {time.perf_counter() - start:.1f} s.",
            ]
        )
    return 0


def check(options: argparse.Namespace) -> None:
    """Refuse bad options before any file is read. The device is not looked at."""
    settings(options)
    measures.check(options)
    tables.check(options)
    outputs.check(options)
    for one, other in (("noise_map", "noise_std"), ("bipolar", "polarities")):
        if getattr(options, one) and getattr(options, other) is not None:
            flags = f"--{one} and --{other}".replace("_", "-")
            raise ValueError(f"{flags} say the same in two ways; pass one of them.")


def read(path: Path, options: argparse.Namespace, progress: bool = False) -> Scan:
    keep_study = bool({"dicom", "mrd"} & set(options.format))
    arguments = arguments_for(options, "load")
    with warnings.catch_warnings(action="ignore", category=ContrastWarning):  # the result has them
        return load(path, keep_study=keep_study, progress=progress, **arguments)


def process(
    scan: Scan, entry: Entry, options: argparse.Namespace, is_of_batch: bool, progress: bool = False
) -> Made:
    """Separate `scan` and write everything. A batch's result also records what it was made from."""
    space = _space_of(scan, options)
    regions = tables.load(options.labels, space, options) if options.labels else []
    given = _load_given(scan, space, options, progress)
    with quiet_separation(options.eager):
        result = measures.measure(scan, options, given)
    extra: dict[str, Any] = {
        "settings": settings(options),
        "input": {"format": scan.format, "notes": scan.notes},
    }
    if is_of_batch:
        extra |= provenance.describe(entry, scan, result)
    notes = outputs.describe_unmade(result, options)
    if not regions and (entry.folder / tables.REGIONS).exists():
        notes.append(f"{tables.REGIONS} is that of the earlier maps; renew it with `measure`.")
    with results.replacing(entry.folder, options.overwrite) as scratch:
        if not options.no_picture:
            _draw(result, scratch, view_of(space, scan.format, regions), is_of_batch)
        if regions:
            found = tables.measure(result, regions, space, options)
            tables.write(scratch, found)
            notes += tables.describe_notes(found)
        results.write_result(
            scratch,
            result,
            options.format,
            affine=scan.affine,
            extra=extra,
            study=scan.study,
            progress=progress,
            maps=outputs.choose_maps(options),
        )
    return Made(result=result, notes=notes, figures=extra.get("summary", {}))


def _space_of(scan: Scan, options: argparse.Namespace) -> Space:
    sizes = scan.voxel_size
    return Space(
        shape=scan.echoes.shape[-3:],
        affine=scan.affine,
        voxel_size=sizes[-2:] if sizes and NO_THICKNESS in scan.notes else sizes,
        is_resized=options.voxel_size is not None,
    )


def _load_given(
    scan: Scan, space: Space, options: argparse.Namespace, progress: bool
) -> measures.Given:
    def load_if_named(path: Path | None) -> np.ndarray | None:
        return None if path is None else load_map(path, space).astype(float)

    mask = load_if_named(options.mask)
    field = load_if_named(options.initial_fieldmap)
    noise = load_if_named(options.noise_map)
    arguments = arguments_for(options, "fit") | {
        "voxel_size": scan.voxel_size,
        "mask": None if mask is None else np.nan_to_num(mask) != 0,
        "noise_std": options.noise_std if noise is None else noise,
        "progress": progress and sys.stderr.isatty(),
    }
    swapped = None
    if options.repair:
        swapped = paint(load_regions(options.repair, space), space.shape) > 0
    return measures.Given(arguments=arguments, field=field, swapped=swapped)


def _draw(result: Result, folder: Path, view: View, has_thumbnail: bool) -> None:
    from csi_gpu.cli.pictures.overview import draw_overview
    from csi_gpu.cli.pictures.slices import draw_slices

    draw_overview(result, folder / PICTURE, view, folder / THUMBNAIL if has_thumbnail else None)
    draw_slices(result, folder / SLICES, view._replace(regions=None, names=()))
    if view.regions is not None:
        draw_slices(result, folder / tables.PICTURE, view)


@contextlib.contextmanager
def quiet_separation(eager: bool) -> Iterator[None]:
    """The command prints a result's warnings itself."""
    with warnings.catch_warnings(), policy.fusion(False if eager else policy.switch()):
        warnings.simplefilter("ignore", SeparationWarning)
        yield


def describe_scan(scan: Scan) -> list[str]:
    coils = f", {scan.echoes.shape[1]} coils" if scan.coil_axis else ""
    size = (
        f"of {list_numbers(scan.voxel_size, 3, ' x ')} mm"
        if scan.voxel_size
        else "of unknown size, taken as isotropic (see --voxel-size)"
    )
    unlisted = len(scan.skipped) - 10
    more = [f"Skipped {unlisted} more."] if unlisted > 0 else []
    return [
        f"Read {scan.format}: {len(scan.echo_times)} echoes at "
        f"{list_numbers(scan.echo_times * 1000)} ms, {scan.field_strength:.4g} T{coils}.",
        f"Grid: {list_numbers(scan.echoes.shape[-3:], 6, ' x ')} voxels (z, y, x) {size}.",
        *(note for note in scan.notes if note not in SPOILT_MAPS),
        *(f"Skipped {entry}" for entry in scan.skipped[:10]),
        *more,
    ]


def describe_result(result: Result) -> list[str]:
    sign = "conjugated" if result.conjugated else "used as read"
    noise = "unknown" if result.noise_std is None else f"{result.noise_std:.3g}"
    of_phase = [
        f"Sign: echoes {sign}; the fit "
        f"{'confirms' if result.sign_confirmed else 'does not confirm'} this.",
        f"Removed from the echoes: {'; '.join(result.corrections) or 'nothing'}.",
    ]
    return [
        f"Separated {', '.join(result.species)} with {result.engine}; noise {noise}; "
        f"{result.excluded} empty or invalid voxels left out.",
        *(["Fitted magnitudes, so there is no fieldmap."] if result.fieldmap is None else of_phase),
        *([f"Corrected for T1 with {result.t1_correction}."] if result.t1_correction else []),
        f"The model {_VERDICTS[result.fits_model]}.",
    ]

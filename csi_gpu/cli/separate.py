"""`csi-gpu separate`: read a scan, separate it, and write the maps."""

import argparse
import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends.selection import resolve
from csi_gpu.cli import measures
from csi_gpu.cli.console import list_numbers, say, warn
from csi_gpu.cli.options import arguments_for, settings
from csi_gpu.compiler import policy
from csi_gpu.files.common.text import csv_text
from csi_gpu.files.reading import regions
from csi_gpu.files.reading.loading import NO_THICKNESS, load
from csi_gpu.files.scan import Scan
from csi_gpu.files.writing import results, staging
from csi_gpu.files.writing.mrd import MRD
from csi_gpu.files.writing.region_table import region_tables
from csi_gpu.files.writing.result_formats import MAT, NPZ
from csi_gpu.separation.result import Result, SeparationWarning

PICTURE = "overview.png"
REGIONS = ("regions.csv", "regions_by_slice.csv")
THUMBNAIL = "thumbnail.png"
NAMES_PATIENT = "DICOM output carries the patient's details from a DICOM input."
_VERDICTS = {True: "fits", False: "does not fit", None: "cannot be checked: no echo is spare"}


def run(options: argparse.Namespace) -> int:
    start = time.perf_counter()
    check(options)
    resolve(options.backend, options.device)
    staging.require_free(options.output, _main_outputs(options), options.overwrite)
    scan = read(options.input, options, progress=not options.quiet)
    if not options.quiet:
        say(describe_scan(scan))
    result = process(scan, options.output, options, progress=not options.quiet)
    names_patient = scan.format == "DICOM" and "dicom" in options.format
    warn([*result.warnings, *[NAMES_PATIENT] * names_patient])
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
    for one, other in (("noise_map", "noise_std"), ("bipolar", "polarities")):
        if getattr(options, one) and getattr(options, other) is not None:
            flags = f"--{one} and --{other}".replace("_", "-")
            raise ValueError(f"{flags} say the same in two ways; pass one of them.")


def read(path: Path, options: argparse.Namespace, progress: bool = False) -> Scan:
    keep_study = bool({"dicom", "mrd"} & set(options.format))
    return load(path, keep_study=keep_study, progress=progress, **arguments_for(options, "load"))


def process(
    scan: Scan,
    folder: Path,
    options: argparse.Namespace,
    progress: bool = False,
    details: Callable[[Result], Mapping[str, Any]] = lambda _: {},
    has_thumbnail: bool = False,
) -> Result:
    """Separate `scan` and write everything to `folder`. `details` adds to the sidecar."""
    is_resized = options.voxel_size is not None
    labels = options.labels and regions.load_labels(options.labels, scan, is_resized)
    mask, initial, noise = (
        path and regions.load_map(path, scan, is_resized).astype(float)
        for path in (options.mask, options.initial_fieldmap, options.noise_map)
    )
    given = {
        "voxel_size": scan.voxel_size,
        "mask": None if mask is None else np.nan_to_num(mask) != 0,
        "noise_std": options.noise_std if noise is None else noise,
        "progress": progress and sys.stderr.isatty(),
    }
    with quiet_separation(options.eager):
        result = measures.measure(scan, options, arguments_for(options, "fit") | given, initial)
    with results.replacing(folder, options.overwrite) as scratch:
        if not options.no_picture:
            from csi_gpu.cli.pictures.overview import draw_overview

            thumbnail = scratch / THUMBNAIL if has_thumbnail else None
            x_is_rows = scan.format.startswith("MATLAB")
            draw_overview(result, scratch / PICTURE, scan.affine, x_is_rows, thumbnail)
        if labels is not None:
            sized = replace(result, voxel_size=None) if NO_THICKNESS in scan.notes else result
            tables = region_tables(labels, sized, options.liver_iron)
            for name, rows in zip(REGIONS, tables, strict=True):
                (scratch / name).write_text(csv_text(rows), encoding="utf-8")
        extra = {
            "settings": settings(options),
            "input": {"format": scan.format, "notes": scan.notes},
            **details(result),
        }
        results.write_result(
            scratch,
            result,
            options.format,
            affine=scan.affine,
            extra=extra,
            study=scan.study,
            progress=progress,
        )
    return result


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
        *scan.notes,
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


def _main_outputs(options: argparse.Namespace) -> list[str]:
    by_format = {
        "nifti": [f"{name}.nii.gz" for name in ("water", "fat", "pdff", "fieldmap", "r2star")],
        "npz": [NPZ],
        "mat": [MAT],
        "dicom": ["pdff_0001.dcm"],
        "mrd": [MRD],
    }
    names = [name for kind in results.with_whole_copy(options.format) for name in by_format[kind]]
    if not options.no_picture:
        names.append(PICTURE)
    if options.labels:
        names += REGIONS
    return [results.SIDECAR, *names]

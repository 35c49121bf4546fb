"""`csi-gpu separate`: read a scan, separate it, and write the maps."""

import argparse
import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends.selection import resolve
from csi_gpu.cli import measures
from csi_gpu.cli.console import listed, say, warn
from csi_gpu.compiler import policy
from csi_gpu.files.reading import regions
from csi_gpu.files.reading.loading import load
from csi_gpu.files.scan import Scan
from csi_gpu.files.text import csv_text, parse_numbers
from csi_gpu.files.writing import results, staging
from csi_gpu.files.writing.region_table import region_tables
from csi_gpu.files.writing.result_formats import MAT, NPZ
from csi_gpu.model.species import Species
from csi_gpu.separation.result import Result, SeparationWarning

PICTURE, REGIONS = "overview.png", ("regions.csv", "regions_by_slice.csv")
NAMES_PATIENT = "DICOM output carries the patient's details from a DICOM input."
_FIT_OPTIONS = ("gradient_bound", "temperature", "fixed_r2star")
_READ_OPTIONS = ("phase_scale", "variable", "echo_axis", "coil_axis")
_SWITCH: dict[str, bool | str] = {"auto": "auto", "yes": True, "no": False}
_VERDICTS = {True: "fits", False: "does not fit", None: "cannot be checked: no echo is spare"}


def run(options: argparse.Namespace) -> int:
    start = time.perf_counter()
    check(options)
    staging.require_free(options.output, _main_outputs(options), options.overwrite)
    scan = read(options.input, options, progress=not options.quiet)
    if not options.quiet:
        say(describe_scan(scan))
    result = process(scan, options.output, options, progress=not options.quiet)
    warn([*result.warnings, *[NAMES_PATIENT] * bool(scan.study)])
    if not options.quiet:
        say(
            [
                *describe_result(result),
                f"Wrote {options.output} in {time.perf_counter() - start:.1f} s.",
            ]
        )
    return 0


def check(options: argparse.Namespace, device_is_here: bool = True) -> None:
    """Refuse bad options before any file is read."""
    species_of(options)
    measures.check(options)
    _typed_times(options.echo_times_ms)
    if options.noise_map and options.noise_std is not None:
        raise ValueError("--noise-map and --noise-std both give the noise; pass one of them.")
    if device_is_here:
        resolve(options.backend, options.device)


def species_of(options: argparse.Namespace) -> list[str]:
    return [
        Species.preset(name).name
        for word in options.species
        for name in word.split(",")
        if name.strip()
    ]


def seconds(words: Sequence[str]) -> list[float]:
    """Typed milliseconds as seconds."""
    times = parse_numbers(words)
    if times and 0 < max(times) < 0.1:
        raise ValueError(
            f"--echo-times-ms reach only {max(times):g}, which looks like seconds; pass "
            "milliseconds."
        )
    if times and max(times) >= 500:
        raise ValueError(
            f"--echo-times-ms reach {max(times):g}, which looks like microseconds; pass "
            "milliseconds."
        )
    return [time / 1000 for time in times]


def read(path: Path, options: argparse.Namespace, progress: bool = False) -> Scan:
    return load(
        path,
        echo_times=_typed_times(options.echo_times_ms),
        field_strength=options.field_strength,
        voxel_size=options.voxel_size and parse_numbers(options.voxel_size),
        phase=options.phase,
        series=options.series,
        max_bytes=options.max_size,
        magnitude_only=options.magnitude_only,
        keep_study="dicom" in options.format,
        progress=progress,
        **{name: getattr(options, name) for name in _READ_OPTIONS},
    )


def settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that shape the output. Paths and series names could name a patient: left out."""
    plain = (
        *_FIT_OPTIONS,
        *_READ_OPTIONS,
        "noise_std",
        "field_strength",
        "conjugate",
        "bipolar",
        "polarities",
        "format",
    )
    times = _typed_times(options.echo_times_ms)
    # Options that came later are named only if given, so that `batch` still knows earlier results.
    later = {
        "echo_correction": options.echo_correction != "auto" and options.echo_correction,
        "fat_spectrum": options.fat_spectrum,
        "noise_map": bool(options.noise_map),
        **{name: getattr(options, name) for name in measures.OPTIONS},
    }
    return {
        **{name: value for name, value in later.items() if value},
        **{name: getattr(options, name) for name in plain},
        **{name: getattr(options, name) is not None for name in ("mask", "initial_fieldmap")},
        "species": species_of(options),
        "echo_times": "from a file" if isinstance(times, Path) else times,
        "voxel_size": options.voxel_size and parse_numbers(options.voxel_size),
        "series": options.series if str(options.series).isdigit() else options.series is not None,
    }


def process(
    scan: Scan,
    folder: Path,
    options: argparse.Namespace,
    progress: bool = False,
    details: Callable[[Result], Mapping[str, Any]] = lambda _: {},
) -> Result:
    """Separate `scan` and write everything to `folder`. `details` adds to the sidecar."""
    labels = options.labels and regions.load_labels(options.labels, scan)
    mask = options.mask and np.nan_to_num(regions.load_map(options.mask, scan)) != 0
    initial = options.initial_fieldmap and regions.load_map(options.initial_fieldmap, scan).astype(
        float
    )
    echoes = scan.echoes
    if resolve(options.backend, options.device).device.startswith(
        "mps"
    ):  # it has no double precision
        echoes = echoes.astype(np.float32 if options.magnitude_only else np.complex64, copy=False)
    with quiet_separation(options.eager):
        result = measures.measure(
            echoes,
            scan,
            options,
            species=species_of(options),
            voxel_size=scan.voxel_size,
            mask=mask,
            initial_fieldmap=initial,
            conjugate=_SWITCH[options.conjugate or ("no" if scan.sign_stated else "auto")],
            bipolar=options.polarities or options.bipolar,
            echo_correction=_SWITCH[options.echo_correction],
            fat_spectrum=options.fat_spectrum,
            noise_std=regions.load_map(options.noise_map, scan)
            if options.noise_map
            else options.noise_std,
            coil_axis=scan.coil_axis,
            backend=options.backend,
            device=options.device,
            progress=progress and sys.stderr.isatty(),
            memory_budget=options.memory_budget,
            **{name: getattr(options, name) for name in _FIT_OPTIONS},
        )
    with results.replacing(folder, options.overwrite) as scratch:
        if not options.no_picture:
            from csi_gpu.cli.overview import draw_overview

            draw_overview(
                result, scratch / PICTURE, scan.affine, x_is_rows=scan.format.startswith("MATLAB")
            )
        if labels is not None:
            tables = region_tables(labels, result, options.liver_iron)
            for name, rows in zip(REGIONS, tables, strict=True):
                (scratch / name).write_text(csv_text(rows), encoding="utf-8")
        extra = {
            "settings": settings(options),
            "input": {"format": scan.format, "notes": scan.notes},
            **details(result),
        }
        results.write_result(
            scratch, result, options.format, scan.affine, extra, scan.study, progress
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
        f"of {listed(scan.voxel_size, 3, ' x ')} mm"
        if scan.voxel_size
        else "of unknown size, taken as isotropic (see --voxel-size)"
    )
    more = [f"Skipped {len(scan.skipped) - 10} more."] * (len(scan.skipped) > 10)
    return [
        f"Read {scan.format}: {len(scan.echo_times)} echoes at {listed(scan.echo_times * 1000)} "
        f"ms, {scan.field_strength:.4g} T{coils}.",
        f"Grid: {listed(scan.echoes.shape[-3:], 6, ' x ')} voxels (z, y, x) {size}.",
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
        *[f"Corrected for T1 with {result.t1_correction}."] * bool(result.t1_correction),
        f"The model {_VERDICTS[result.fits_model]}.",
    ]


def _typed_times(words: Sequence[str] | None) -> list[float] | Path | None:
    if words is None:
        return None
    names_file = len(words) == 1 and any(
        Path(words[0] + suffix).is_file() for suffix in ("", ".cfl")
    )
    return Path(words[0]) if names_file else seconds(words)


def _main_outputs(options: argparse.Namespace) -> list[str]:
    by_format = {
        "nifti": [f"{name}.nii.gz" for name in ("water", "fat", "pdff", "fieldmap", "r2star")],
        "npz": [NPZ],
        "mat": [MAT],
        "dicom": ["pdff_0001.dcm"],
    }
    names = [name for kind in results.with_whole_copy(options.format) for name in by_format[kind]]
    return [
        results.SIDECAR,
        *names,
        *[PICTURE] * (not options.no_picture),
        *REGIONS * bool(options.labels),
    ]

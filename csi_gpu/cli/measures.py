"""The command's choice of fit, and its T1 correction."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

import csi_gpu
from csi_gpu.files.scan import Scan
from csi_gpu.model.decay import iron_calibration
from csi_gpu.model.relaxation import LONGEST_REPETITION
from csi_gpu.separation.relaxation import (
    LIVER_PDFF,
    apparent_pdff,
    checked_repetition_time,
    correct_t1,
)
from csi_gpu.separation.result import Result

_T1_VALUES = ("t1_water_ms", "t1_fat_ms")
_MILLISECONDS = {
    "repetition_time_ms": (1, round(1000 * LONGEST_REPETITION)),
    **dict.fromkeys(_T1_VALUES, (10, 10_000)),
}
OPTIONS = (
    "magnitude_only",
    "summed_coils",
    "liver_iron",
    "fat_composition",
    "t1_correction",
    "flip_angle",
    *_MILLISECONDS,
)
_NOT_FOR_MAGNITUDES = {
    **dict.fromkeys(("fat_composition", "conjugate", "polarities", "initial_fieldmap")),
    "fat_spectrum": None,
    "bipolar": False,
    "echo_correction": "auto",
    "gradient_bound": "auto",
    "memory_budget": None,
}
_FOR_MAGNITUDES = ("voxel_size", "mask", "temperature", "fixed_r2star", "noise_std")
_NOTABLE_BIAS = 0.01


def check(options: argparse.Namespace) -> None:
    for name, default in _NOT_FOR_MAGNITUDES.items():
        if options.magnitude_only and getattr(options, name) != default:
            raise ValueError(f"{_flag(name)} does not apply to --magnitude-only; leave one out.")
    if options.summed_coils is not None and (
        options.summed_coils < 1 or not options.magnitude_only
    ):
        raise ValueError("--summed-coils takes 1 or more, together with --magnitude-only.")
    if options.liver_iron and (not options.labels or options.fixed_r2star is not None):
        raise ValueError(
            "--liver-iron adds to the table of --labels, from a fitted R2*; pass labels, and no "
            "--fixed-r2star."
        )
    for name, (least, most) in _MILLISECONDS.items():
        if (value := getattr(options, name)) is not None and not least <= value <= most:
            raise ValueError(f"{_flag(name)} is {value:g}; pass milliseconds, {least} to {most}.")
    if options.flip_angle is not None and not 1 <= options.flip_angle <= 180:
        raise ValueError(f"--flip-angle is {options.flip_angle:g}; pass degrees, 1 to 180.")
    for name in _T1_VALUES:
        if getattr(options, name) is not None and not options.t1_correction:
            raise ValueError(f"{_flag(name)} has no effect alone; add --t1-correction.")


def measure(
    echoes: np.ndarray, scan: Scan, options: argparse.Namespace, **arguments: Any
) -> Result:
    """`arguments` are those of `separate`."""
    excitation = _excitation(scan, options)
    if options.liver_iron:
        iron_calibration(scan.field_strength)  # refuses another field before the work
    result = _fit(echoes, scan, options, arguments)
    if excitation is None:
        return result
    if options.t1_correction:
        water, fat = (ms and ms / 1000 for ms in (options.t1_water_ms, options.t1_fat_ms))
        return correct_t1(result, *excitation, t1_water=water, t1_fat=fat)
    apparent = apparent_pdff(*excitation, scan.field_strength)
    if result.pdff is None or apparent - LIVER_PDFF <= _NOTABLE_BIAS:
        return result
    note = (
        f"At a repetition time of {1000 * excitation[0]:g} ms and {excitation[1]:g} degrees, T1 "
        f"makes a liver of {LIVER_PDFF:.0%} fat read as {apparent:.1%}. See --t1-correction."
    )
    return replace(result, warnings=(*result.warnings, note))


def _fit(
    echoes: np.ndarray, scan: Scan, options: argparse.Namespace, arguments: dict[str, Any]
) -> Result:
    protocol = scan.echo_times, scan.field_strength
    if options.magnitude_only:
        kept = {n: arguments[n] for n in ("species", "backend", "device", *_FOR_MAGNITUDES)}
        combined = np.hypot.reduce(echoes, axis=1) if scan.coil_axis else echoes
        coils = (options.summed_coils or 1) * (echoes.shape[1] if scan.coil_axis else 1)
        return csi_gpu.separate_magnitudes(combined, *protocol, coils=coils, **kept)
    if options.fat_composition:
        arguments["echo_correction"] = options.echo_correction == "yes"
        return csi_gpu.fat_composition(
            echoes, *protocol, unknowns=options.fat_composition, **arguments
        )
    return csi_gpu.separate(echoes, *protocol, **arguments)


def _excitation(scan: Scan, options: argparse.Namespace) -> tuple[float, float] | None:
    """The repetition time and the flip angle, if both are known."""
    seconds, degrees = scan.repetition_time, options.flip_angle or scan.flip_angle
    if options.repetition_time_ms:
        seconds = checked_repetition_time(options.repetition_time_ms / 1000, scan.echo_times.max())
    if seconds and degrees:
        return seconds, degrees
    if options.t1_correction:
        lacking = ["--repetition-time-ms"] * (not seconds) + ["--flip-angle"] * (not degrees)
        raise ValueError(
            f"The scan does not give all that --t1-correction needs; pass {' and '.join(lacking)}."
        )
    return None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")

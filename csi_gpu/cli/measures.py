"""The command's choice of fit, and its T1 correction."""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import csi_gpu
from csi_gpu.backends.selection import resolve
from csi_gpu.backends.types import array_namespace
from csi_gpu.cli.options import ALL, arguments_for
from csi_gpu.cli.repair import repair
from csi_gpu.cli.values import SWITCH, choose_species, species
from csi_gpu.files.assembly.contrast import SPOILT_MAPS
from csi_gpu.files.scan import Scan
from csi_gpu.files.writing.result_formats import VALID
from csi_gpu.model.decay import iron_calibration
from csi_gpu.model.relaxation import LONGEST_REPETITION
from csi_gpu.separation.relaxation import (
    LIVER_PDFF,
    apparent_pdff,
    check_repetition_time,
    correct_t1,
)
from csi_gpu.separation.result import Result

_T1_VALUES = ("t1_water_ms", "t1_fat_ms", "t1_other_ms")
_MILLISECONDS = {
    "repetition_time_ms": (1, round(1000 * LONGEST_REPETITION)),
    **dict.fromkeys(_T1_VALUES, (10, 10_000)),
}
_NOTABLE_BIAS = 0.01


class Given(NamedTuple):
    arguments: dict[str, Any]  # those that every fit takes
    field: np.ndarray | None  # to start from
    swapped: np.ndarray | None  # the region to repair


def check(options: argparse.Namespace) -> None:
    _check_magnitudes(options)
    if options.liver_iron and (not options.labels or options.fixed_r2star is not None):
        raise ValueError(
            "--liver-iron adds to the table of --labels, from a fitted R2*; pass labels, and no "
            "--fixed-r2star."
        )
    choose_species(options)  # refuses a spectrum's file without one fat to replace
    if options.fat_spectrum_file and options.fat_composition:
        raise ValueError("--fat-composition fits its own peaks; leave out --fat-spectrum-file.")
    if options.repair:
        _check_repair(options)
    _check_t1(options)


def measure(scan: Scan, options: argparse.Namespace, given: Given) -> Result:
    excitation = excitation_of(scan, options)
    if options.liver_iron:
        iron_calibration(scan.field_strength)  # refuses another field before the work
    result = _fit(scan, options, given)
    if given.swapped is not None:
        same_sign = {"conjugate": "yes" if result.conjugated else "no"}
        again = argparse.Namespace(**vars(options) | same_sign)
        result = repair(result, given.swapped, lambda x: _fit(scan, again, given._replace(field=x)))
    result = _disown_spoilt_maps(result, scan)
    if excitation is None:
        return result
    if options.t1_correction:
        return correct_t1(
            result,
            *excitation,
            t1_water=_to_seconds(options.t1_water_ms),
            t1_fat=_to_seconds(options.t1_fat_ms),
            t1_other=_to_seconds(options.t1_other_ms),
        )
    apparent = apparent_pdff(*excitation, scan.field_strength)
    if result.pdff is None or apparent - LIVER_PDFF <= _NOTABLE_BIAS:
        return result
    note = (
        f"At a repetition time of {1000 * excitation[0]:g} ms and {excitation[1]:g} degrees, T1 "
        f"makes a liver of {LIVER_PDFF:.0%} fat read as {apparent:.1%}. See --t1-correction."
    )
    return replace(result, warnings=(*result.warnings, note))


def _check_magnitudes(options: argparse.Namespace) -> None:
    for option in ALL:
        is_given = option.value(options) != option.default
        if options.magnitude_only and option.use == "phase" and is_given:
            raise ValueError(f"{option.flag} does not apply to --magnitude-only; leave one out.")
    coils = options.summed_coils
    if coils is not None and (coils < 1 or not options.magnitude_only):
        raise ValueError("--summed-coils takes 1 or more, together with --magnitude-only.")


def _check_repair(options: argparse.Namespace) -> None:
    if isinstance(options.gradient_bound, float):
        raise ValueError("--repair moves the field by a jump; leave out the --gradient-bound.")
    names = set(species(options.species))
    fats = names - {"water", "silicone"}
    if "water" not in names or not fats:
        raise ValueError("--repair exchanges water and fat; pass both in --species.")


def _check_t1(options: argparse.Namespace) -> None:
    if options.t1_correction and "silicone" in species(options.species) and not options.t1_other_ms:
        raise ValueError("Silicone has no typical T1 for --t1-correction; pass --t1-other-ms.")
    for name, (least, most) in _MILLISECONDS.items():
        if (value := getattr(options, name)) is not None and not least <= value <= most:
            raise ValueError(f"{_flag(name)} is {value:g}; pass milliseconds, {least} to {most}.")
    if options.flip_angle is not None and not 1 <= options.flip_angle <= 180:
        raise ValueError(f"--flip-angle is {options.flip_angle:g}; pass degrees, 1 to 180.")
    for name in _T1_VALUES:
        if getattr(options, name) is not None and not options.t1_correction:
            raise ValueError(f"{_flag(name)} has no effect alone; add --t1-correction.")


def _to_seconds(milliseconds: float | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def _disown_spoilt_maps(result: Result, scan: Scan) -> Result:
    """The fit cannot see what the scan's header says of its sequence."""
    flaws = [note for note in scan.notes if note in SPOILT_MAPS]
    names = {VALID[name] for flaw in flaws for name in SPOILT_MAPS[flaw]}
    present = {name: x for name in names if (x := getattr(result, name)) is not None}
    flags = {name: array_namespace(x).zeros_like(x) for name, x in present.items()}
    return replace(result, warnings=(*flaws, *result.warnings), **flags)


def _fit(scan: Scan, options: argparse.Namespace, given: Given) -> Result:
    arguments: dict[str, Any] = given.arguments | {"species": choose_species(options)}
    echoes = scan.echoes
    protocol = (scan.echo_times, scan.field_strength)
    if resolve(options.backend, options.device).device.startswith("mps"):  # it has no float64
        echoes = echoes.astype(np.float32 if options.magnitude_only else np.complex64, copy=False)
    if options.magnitude_only:
        coils = (options.summed_coils or 1) * (echoes.shape[1] if scan.coil_axis else 1)
        combined = np.hypot.reduce(echoes, axis=1) if scan.coil_axis else echoes
        return csi_gpu.separate_magnitudes(combined, *protocol, coils=coils, **arguments)
    arguments = arguments | arguments_for(options, "phase")
    del arguments["repair"]
    arguments |= {
        "conjugate": SWITCH[options.conjugate or ("no" if scan.sign_stated else "auto")],
        "echo_correction": SWITCH[options.echo_correction],
        "bipolar": arguments.pop("polarities") or options.bipolar,
        "initial_fieldmap": given.field,
        "coil_axis": scan.coil_axis,
    }
    if unknowns := arguments.pop("fat_composition"):
        return csi_gpu.fat_composition(echoes, *protocol, unknowns=unknowns, **arguments)
    return csi_gpu.separate(echoes, *protocol, **arguments)


def excitation_of(scan: Scan, options: argparse.Namespace) -> tuple[float, float] | None:
    """Return the repetition time and the flip angle, if both are known."""
    seconds = scan.repetition_time
    degrees = options.flip_angle or scan.flip_angle
    if options.repetition_time_ms:
        seconds = check_repetition_time(options.repetition_time_ms / 1000, scan.echo_times.max())
    if seconds and degrees:
        return seconds, degrees
    if options.t1_correction:
        needed = {"--repetition-time-ms": seconds, "--flip-angle": degrees}
        lacking = [flag for flag, value in needed.items() if not value]
        raise ValueError(
            f"The scan does not give all that --t1-correction needs; pass {' and '.join(lacking)}."
        )
    return None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")

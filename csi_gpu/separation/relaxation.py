"""Correct a result for the different T1 of its species."""

from dataclasses import replace
from typing import Any

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.kernels.measures import relaxation
from csi_gpu.model.relaxation import LONGEST_REPETITION, saturation, typical_t1
from csi_gpu.separation.calls import planes_of, without_axis
from csi_gpu.separation.result import Result

_LONGEST_T1 = 10.0  # seconds; more are milliseconds
_LEAST_FLIP = 1.0  # degrees; less is radians
LIVER_PDFF = 0.1  # at which the bias is told


@for_any_library
def correct_t1(
    result: Result,
    repetition_time: float,
    flip_angle: Array | float,
    *,
    t1_water: Array | float | None = None,
    t1_fat: Array | float | None = None,
    t1_other: Array | float | None = None,
) -> Result:
    """Remove the bias from the species' different T1, for a spoiled gradient echo in steady state.

    Args:
        result: What `separate`, `separate_magnitudes` or `fat_composition` returned.
        repetition_time: Seconds.
        flip_angle: Degrees: a number, or a map of the angle that was reached.
        t1_water, t1_fat: Seconds: numbers or maps. By default those of liver and of subcutaneous
            fat (de Bazelaire et al., 2004): 0.586 and 0.343 at 1.5 T, 0.809 and 0.382 at 3 T, and
            a power law through both at other fields. Pass your own for muscle or a diseased liver.
        t1_other: The same for any species that is neither. It has no default.

    Returns:
        A new `Result` with the concentrations, PDFF and its deviation as at full relaxation. Its
        `t1_correction` records the values used.

    Raises:
        ValueError: A value is in the wrong unit, a T1 is missing, or `result` is corrected already.

    Example:
        >>> import csi_gpu
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> result = csi_gpu.correct_t1(csi_gpu.separate(echoes, times, 3.0), 0.010, 10)
        >>> print(f"{result.pdff[body.labels == 4].mean():.0%}")
        11%
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass what `separate` returned.")
    if result.t1_correction:
        raise ValueError("The result is corrected for T1 already; pass the uncorrected one.")
    repetition_time = check_repetition_time(repetition_time, max(result.echo_times))
    kinds = [
        "fat" if n in result.fat_species else "water" if n == "water" else "other"
        for n in result.species
    ]
    given = {"water": t1_water, "fat": t1_fat, "other": t1_other}
    like = result.r2star
    t1 = {kind: _default(given[kind], kind, result) for kind in dict.fromkeys(kinds)}
    with devices.on_device(like), policy.job(int(np.prod(like.shape))):
        degrees = _check(
            flip_angle,
            result,
            "flip_angle",
            unit="degrees",
            limits=(_LEAST_FLIP, 180.0),
            mistake="radians",
        )
        limits = (0.0, _LONGEST_T1)
        times = {
            k: _check(x, result, f"t1_{k}", unit="seconds", limits=limits, mistake="milliseconds")
            for k, x in t1.items()
        }
        found = relaxation.relax(
            planes_of(result.concentrations, like),
            result.mask[None, ...],
            None if result.pdff_std is None else result.pdff_std[None, ...],
            is_fat=[int(kind == "fat") for kind in kinds],
            repetition_time=repetition_time,
            degrees=degrees[None, ...],
            t1=[times[kind][None, ...] for kind in kinds],
        )
    c, pdff, pdff_std = (x if x is None else without_axis(x, like) for x in found)
    used = ", ".join(f"{kind} {_in_words(value, 1000, 'ms')}" for kind, value in t1.items())
    text = f"{excitation_in_words(repetition_time, flip_angle)} T1 of {used}"
    pdff = None if result.pdff is None else pdff
    return replace(result, concentrations=c, pdff=pdff, pdff_std=pdff_std, t1_correction=text)


def excitation_in_words(repetition_time: float, flip_angle: Array | float) -> str:
    """Word it as `Result.t1_correction` begins."""
    return f"TR {1000 * repetition_time:g} ms, flip angle {_in_words(flip_angle, 1, 'degrees')};"


def apparent_pdff(repetition_time: float, flip_angle: float, tesla: float) -> float:
    """Return what a liver of `LIVER_PDFF` reads as without the correction."""
    water, fat = (
        saturation(np, repetition_time, flip_angle, typical_t1(k, tesla)) for k in ("water", "fat")
    )
    return float(LIVER_PDFF * fat / (LIVER_PDFF * fat + (1 - LIVER_PDFF) * water))


def check_repetition_time(value: Any, last_echo: float) -> float:
    seconds = checks.number(value, "repetition_time", "seconds", allow_zero=False)
    if seconds > LONGEST_REPETITION:
        raise ValueError(
            f"repetition_time is {seconds:g}, which looks like milliseconds; pass seconds."
        )
    if seconds < last_echo:
        raise ValueError(
            f"repetition_time is {1000 * seconds:g} ms, which is before the last echo at "
            f"{1000 * last_echo:g} ms; pass the time between two excitations."
        )
    return seconds


def _default(value: Any, kind: str, result: Result) -> Any:
    if value is None and (kind == "other" or result.field_strength is None):
        raise ValueError(f"There is no typical T1 for the species of this result; pass t1_{kind}.")
    return typical_t1(kind, result.field_strength or 0) if value is None else value


def _check(
    value: Any, result: Result, name: str, unit: str, limits: tuple[float, float], mistake: str
) -> Array:
    """Return a map. Only the fitted voxels count, and the unit is judged by their mean."""
    values = checks.real_map(value, result.r2star, name, unit)
    xp = array_namespace(values)
    inside = devices.detach(xp.where(result.mask, values, 0.0))
    is_bad = result.mask & ~(xp.isfinite(values) & (values > 0))
    whole, count, bad = devices.read(
        xp.sum(inside), xp.count_nonzero(result.mask), xp.count_nonzero(is_bad)
    )
    if bad:
        raise ValueError(
            f"{name} is zero, negative or not finite in fitted voxels; pass positive {unit}."
        )
    if count and not limits[0] <= whole / count * (1 + 1e-5) <= limits[1]:
        raise ValueError(f"{name} is {whole / count:.4g}, which looks like {mistake}; pass {unit}.")
    return xp.where(result.mask, values, 1.0)


def _in_words(value: Any, factor: float, unit: str) -> str:
    value = as_array(value)
    return "from a map" if value.ndim else f"{factor * float(value):.4g} {unit}"

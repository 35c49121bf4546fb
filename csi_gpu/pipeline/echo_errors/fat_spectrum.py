"""The scan's own fat: fit its departure from the given spectrum, use it, or warn of it."""

from typing import NamedTuple

import numpy as np

from csi_gpu.compiler.base.trees import per_item
from csi_gpu.kernels.fit.in_phase import Fats
from csi_gpu.model import fat
from csi_gpu.model.signal_model import SignalModel, spectra_of
from csi_gpu.model.species import PPM_PER_DEGREE
from csi_gpu.pipeline.echo_errors.evidence import Equations
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning import echo_errors as tuned

_PRIOR = np.diag(fat.SPREAD**-2)


class Departure(NamedTuple):
    """Both have the parts of `model.fat` on their last axis."""

    value: np.ndarray
    deviation: np.ndarray


def fit_departure(equations: Equations, so_far: np.ndarray, model: SignalModel) -> Departure:
    """Take a step from `so_far`, and keep within what fat can be.

    A shift or double bonds that lie k deviations beyond that show the evidence to be overrated, as
    at the edges of tissues in a body. It is then divided by 1 + k².
    """
    target = equations.pull[..., None] + equations.weight @ so_far[..., None]
    least, most = fat.limits(model)
    free = _solve(equations.weight, target)
    allowed = free.value.clip(least, most)
    beyond = (free.value - allowed)[:, :2]
    if not beyond.any():
        return free._replace(value=allowed)
    overrated = 1 + np.sum((beyond / free.deviation[:, :2]) ** 2, axis=1)[:, None, None]
    discounted = _solve(equations.weight / overrated, target / overrated)
    return discounted._replace(value=discounted.value.clip(least, most))


def _solve(weight: np.ndarray, target: np.ndarray) -> Departure:
    covariance = np.linalg.inv(weight + _PRIOR)
    deviation = np.sqrt(abs(covariance.diagonal(axis1=1, axis2=2)))
    return Departure(value=(covariance @ target)[..., 0], deviation=deviation)


def for_kernels(departures: np.ndarray, fitting: Fitting) -> Fats:
    signals = fat.signals(fitting.model, fitting.field_strength, departures)
    return per_item(np.stack([signals.real, signals.imag], axis=-1))


def has_settled(now: Departure, before: np.ndarray, settings: Settings) -> np.ndarray:
    """Tell for each item whether its fat is at rest, as far as anything depends on that."""
    is_cold = now.value[:, 0] < tuned.COLD_FAT_PPM
    is_out_of_phase = abs(now.value[:, -1]) > fat.SPREAD[-1]
    matters = is_cold | is_out_of_phase | settings.calibrates_fat
    if not matters.any():
        return ~matters
    is_at_rest = (abs(now.value - before) < tuned.FAT_AT_REST_SHARE * fat.SPREAD).all(axis=1)
    return is_at_rest | ~matters


def is_misplaced(departure: Departure | None) -> bool:
    """Tell whether the shift points beyond a cool room's, as under wrong echo times."""
    return departure is not None and departure.value[0] < tuned.MISPLACED_FAT_PPM


def with_own_fat(fitting: Fitting, departure: Departure | None) -> Fitting:
    model = fitting.model
    tesla = fitting.field_strength
    if departure is None:
        return fitting
    spectra = [fat.depart(s, departure.value) if s.is_fat else s for s in spectra_of(model) or ()]
    own = SignalModel(model.echo_times, model.field_strength or tesla, spectra)
    return Fitting.of(own, tesla, fitting.fixed_r2star)


def describe_own_fat(departure: Departure | None) -> str | None:
    """Name what the scan does not show of a fat that the caller wants fitted."""
    deviation = fat.SPREAD if departure is None else departure.deviation
    is_unknown = deviation > tuned.FAT_UNKNOWN_SHARE * fat.SPREAD
    names = [
        name for name, flag in zip(("shift", "double bonds"), is_unknown, strict=False) if flag
    ]
    if not names:
        return None
    return (
        f"The scan does not show the fat's {' or '.join(names)}, so there the spectrum stays "
        "near the one given. It has too few echoes, too little fat mixed with water, or a "
        "signal that no fat explains."
    )


def describe_cold_fat(
    departure: Departure | None, scarcity: float, settings: Settings
) -> str | None:
    """The less tissue there is, the surer a cold fat must be."""
    if departure is None:
        return None
    shift = departure.value[0]
    margin = tuned.COLD_FAT_DEVIATIONS * scarcity**0.5 * departure.deviation[0]
    if shift + margin > tuned.COLD_FAT_PPM:
        return None
    if shift < tuned.IMPOSSIBLE_SHIFT_SHARE * fat.limits(settings.fitting.model)[0, 0]:
        return (
            "The fat lies further from water than at any temperature, as when the echo times or "
            "the field strength given are too low, so PDFF may be wrong. Check both."
        )
    colder = -shift / PPM_PER_DEGREE
    remedy = "Build the model for its temperature"
    if settings.temperature is not None:
        remedy = f"Pass temperature={settings.temperature - colder:.0f} (--temperature)"
    return (
        f"The fat's frequency shows a temperature about {colder:.0f} °C below the one declared, "
        f"so PDFF may be off by some points. {remedy}, or pass fat_spectrum='auto' "
        "(--fat-spectrum auto). In a body, check the echo times and the field strength."
    )

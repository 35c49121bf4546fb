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


class Departure(NamedTuple):
    """With the parts of `model.fat`, on the last axis."""

    value: np.ndarray
    deviation: np.ndarray


def fitted(equations: Equations, so_far: np.ndarray, model: SignalModel) -> Departure:
    """After a step from `so_far`, within what fat can be.

    A shift or double bonds that lie k deviations beyond that show the evidence to be overrated, as
    at the edges of tissues in a body. It is then divided by 1 + k².
    """
    target = equations.pull[..., None] + equations.weight @ so_far[..., None]
    limits, overrated = fat.limits(model), np.ones((len(so_far), 1, 1))
    for _ in ("as it stands", "discounted"):
        covariance = np.linalg.inv(equations.weight / overrated + np.diag(fat.SPREAD**-2))
        value = (covariance @ (target / overrated))[..., 0]
        deviation = np.sqrt(abs(covariance.diagonal(axis1=1, axis2=2)))
        beyond = ((value - value.clip(*limits)) / deviation)[:, :2]
        if not beyond.any():
            break
        overrated = 1 + np.sum(beyond**2, axis=1)[:, None, None]
    return Departure(value.clip(*limits), deviation)


def for_kernels(departures: np.ndarray, fitting: Fitting) -> Fats:
    signals = fat.signals(fitting.model, fitting.field_strength, departures)
    return per_item(np.stack([signals.real, signals.imag], axis=-1))


def has_settled(now: Departure, before: np.ndarray, settings: Settings) -> np.ndarray:
    """For each item, as far as anything rests on it."""
    is_odd = (now.value[:, 0] < tuned.COLD) | (abs(now.value[:, -1]) > fat.SPREAD[-1])
    matters = settings.calibrates_fat | is_odd
    return ~matters | (abs(now.value - before) < tuned.FAT_AT_REST * fat.SPREAD).all(axis=1)


def is_out_of_place(departure: Departure | None) -> bool:
    """Whether the shift points beyond a cool room's, as under wrong echo times."""
    return departure is not None and departure.value[0] < tuned.OUT_OF_PLACE


def with_own_fat(fitting: Fitting, departure: Departure | None) -> Fitting:
    model, tesla = fitting.model, fitting.field_strength
    if departure is None:
        return fitting
    spectra = [fat.departed(s, departure.value) if s.is_fat else s for s in spectra_of(model) or ()]
    own = SignalModel(model.echo_times, model.field_strength or tesla, spectra)
    return Fitting.of(own, tesla, fitting.fixed_r2star)


def about_fat(departure: Departure | None, scarcity: float, settings: Settings) -> str | None:
    """The less tissue there is, the surer a cold fat must be."""
    if settings.calibrates_fat:
        unknown = (
            fat.SPREAD if departure is None else departure.deviation
        ) > tuned.UNKNOWN * fat.SPREAD
        names = [
            name for name, flag in zip(("shift", "double bonds"), unknown, strict=False) if flag
        ]
        return (
            f"The scan does not show the fat's {' or '.join(names)}, so there the spectrum stays "
            "near the one given. It has too few echoes, too little fat mixed with water, or a "
            "signal that no fat explains."
            if names
            else None
        )
    margin = 3 * scarcity**0.5  # deviations
    if departure is None or departure.value[0] + margin * departure.deviation[0] > tuned.COLD:
        return None
    if departure.value[0] < 0.95 * fat.limits(settings.fitting.model)[0, 0]:
        return (
            "The fat lies further from water than at any temperature, as when the echo times or "
            "the field strength given are too low, so PDFF may be wrong. Check both."
        )
    colder = -departure.value[0] / PPM_PER_DEGREE
    remedy = "Build the model for its temperature"
    if settings.temperature is not None:
        remedy = f"Pass temperature={settings.temperature - colder:.0f} (--temperature)"
    return (
        f"The fat's frequency shows a temperature about {colder:.0f} °C below the one declared, "
        f"so PDFF may be off by some points. {remedy}, or pass fat_spectrum='auto' "
        "(--fat-spectrum auto). In a body, check the echo times and the field strength."
    )

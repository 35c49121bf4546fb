"""Check the arguments that only `separate` takes."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.checks import host_numbers
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.model.periods import even_but_for_rounding
from csi_gpu.model.signal_model import (
    SignalModel,
    checked_echo_times,
    is_separable,
    is_two_point,
    only_fat,
    spare_values,
    time_order,
)
from csi_gpu.model.species import BODY_TEMPERATURE
from csi_gpu.pipeline.error_causes import Polarities, likely_polarities
from csi_gpu.pipeline.settings import GivenMaps

_MOST_ECHOES = 128  # about a minute of compiling


def checked_coil_axis(coil_axis: Any, shape: Sequence[int]) -> int | None:
    if coil_axis is None:
        return None
    ndim = len(shape)
    is_axis = isinstance(coil_axis, numbers.Integral) and -ndim <= int(coil_axis) < ndim
    if isinstance(coil_axis, bool) or not is_axis or coil_axis % ndim == 0:
        raise ValueError(
            f"coil_axis is {coil_axis!r}, but echoes have shape {tuple(shape)} with the echoes on "
            f"axis 0; pass the axis of the coils, from 1 to {ndim - 1}."
        )
    return int(coil_axis) % ndim


def checked_polarities(bipolar: Any, model: SignalModel) -> tuple[Polarities, ...] | None:
    """The patterns that the readout may have, as ±1 in order of time; None if it has no sides."""
    count, species = model.matrix.shape
    if isinstance(bipolar, bool | np.bool_):
        if not bipolar:
            return None
        patterns = likely_polarities(sorted(model.echo_times.tolist()))
    else:
        values = np.ravel(host_numbers(bipolar, "bipolar", "+1 or -1 for each echo"))
        if len(values) != count or not (set(values) <= {1, -1} or set(values) <= {0, 1}):
            raise ValueError(
                f"bipolar is {bipolar!r}; pass True, or +1 or -1 for each of the {count} echoes."
            )
        if np.ptp(values) == 0:
            return None
        patterns = (tuple(1.0 if values[k] > 0 else -1.0 for k in time_order(model)),)
    if count < species + 2:
        raise ValueError(
            f"A bipolar readout adds an unknown phase and gain, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Correct the echoes first, or "
            "acquire more."
        )
    return patterns


def checked_switch(value: Any, name: str) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return "auto"
    raise ValueError(f"{name} is {value!r}; pass True, False or 'auto'.")


def checked_echo_correction(value: Any, model: SignalModel) -> bool | str:
    switch, (count, species) = checked_switch(value, "echo_correction"), model.matrix.shape
    if switch is True and not spare_values(model):
        raise ValueError(
            f"echo_correction needs a residual to work on, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Pass 'auto', or acquire more."
        )
    return switch


def checked_fat_spectrum(
    value: Any, model: SignalModel, shape: Sequence[int], differentiable: Any
) -> bool:
    """Whether the fat is to be calibrated."""
    if value is None:
        return False
    if not isinstance(value, str) or value != "auto":
        raise ValueError(
            f"fat_spectrum is {value!r}; pass 'auto' or None. A spectrum of your own goes into "
            "species, as in species=('water', 'adipose_fat')."
        )
    if only_fat(model) is None:
        raise ValueError(
            "fat_spectrum='auto' starts from the peaks of one fat; pass species with exactly one, "
            "as names or Species rather than as a matrix."
        )
    if differentiable and math.prod(shape[:-3]) > 1:
        raise ValueError(
            "A differentiable batch shares one model, but fat_spectrum='auto' gives each item its "
            "own; pass one item at a time, or a fitted fat_spectrum in species."
        )
    return True


def declared_temperature(species: Any, temperature: float | None) -> float | None:
    if isinstance(species, SignalModel):
        return None
    return BODY_TEMPERATURE if temperature is None else temperature


def checked_model(
    echo_times: Any, field_strength: float, species: Any, temperature: float | None
) -> SignalModel:
    times = checked_echo_times(echo_times)
    if len(times) > _MOST_ECHOES and policy.switch() is not False:
        raise ValueError(
            f"There are {len(times)} echoes. Compiling takes longer with each, so the limit is "
            f"{_MOST_ECHOES}; pass fewer, or run under csi_gpu.fusion(False) (--eager)."
        )
    if not isinstance(species, SignalModel):
        return SignalModel(echo_times, field_strength, species, temperature=temperature)
    if times.shape != species.echo_times.shape or not np.allclose(
        times, species.echo_times, atol=1e-8
    ):
        raise ValueError(
            "The SignalModel passed as species has other echo times; build it for echo_times."
        )
    if temperature is not None:
        raise ValueError(
            "temperature cannot change a SignalModel; pass it when you build the model."
        )
    return species


def with_even_times(
    model: SignalModel, species: Any, temperature: float | None
) -> SignalModel | None:
    """The model, if its times were rounded from even ones. A caller's own matrix is exact."""
    times = even_but_for_rounding(model.echo_times)
    if times is None or isinstance(species, SignalModel) or model.field_strength is None:
        return None
    even = SignalModel(times, model.field_strength, species, temperature=temperature)
    return even if is_separable(even) else None


def checked_fixed_r2star(value: Any, model: SignalModel) -> float | None:
    if value is None:
        return 0.0 if is_two_point(model) else None
    return checks.number(value, "fixed_r2star", "1/s")


def optional_number(value: Any, name: str, unit: str) -> float | None:
    return None if value is None else checks.number(value, name, unit)


def checked_maps(like: Array, mask: Any, bound: Any, initial: Any, noise: Any) -> GivenMaps:
    if isinstance(bound, str) and bound != "auto":
        raise ValueError(f"gradient_bound is {bound!r}; pass 'auto', None, or Hz per voxel.")
    if not isinstance(bound, str | None):
        bound = checks.real_map(
            devices.detached(bound), like, "gradient_bound", "Hz per voxel", True
        )
    if initial is not None:
        initial = checks.real_map(devices.detached(initial), like, "initial_fieldmap", "Hz")
    if noise is not None:
        noise = _checked_noise(devices.detached(noise), like)
    return GivenMaps(checks.checked_mask(mask, like), bound, initial, noise)


def _checked_noise(noise: Any, like: Array) -> Array:
    unit, noise = "the echoes' units", as_array(noise)
    if math.prod(noise.shape) == 1:
        noise = checks.number(noise, "noise_std", unit)
    sigma = checks.real_map(noise, like, "noise_std", unit, non_negative=True)
    xp = array_namespace(sigma)
    if not bool(xp.all(xp.isfinite(sigma))):
        raise ValueError(f"noise_std is infinite in places; pass finite values, in {unit}.")
    return sigma

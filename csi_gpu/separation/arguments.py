"""Check the arguments that only `separate` takes."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.checks import host_numbers
from csi_gpu.backends.types import Array
from csi_gpu.model.signal_model import SignalModel, checked_echo_times, is_two_point, time_order
from csi_gpu.pipeline.settings import GivenMaps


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


def checked_polarities(bipolar: Any, model: SignalModel) -> list[float] | None:
    """Each echo's polarity as ±1, in order of time, or None if there is only one."""
    count, species = model.matrix.shape
    if isinstance(bipolar, bool | np.bool_):
        polarities = (-1.0) ** np.arange(count) if bipolar else np.ones(count)
    else:
        values = np.ravel(host_numbers(bipolar, "bipolar", "+1 or -1 for each echo"))
        if len(values) != count or not (set(values) <= {1, -1} or set(values) <= {0, 1}):
            raise ValueError(
                f"bipolar is {bipolar!r}; pass True, or +1 or -1 for each of the {count} echoes."
            )
        polarities = np.where(values > 0, 1.0, -1.0)[time_order(model)]
    if np.ptp(polarities) == 0:
        return None
    if count < species + 2:
        raise ValueError(
            f"A bipolar readout adds an unknown phase and gain, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Correct the echoes first, or "
            "acquire more."
        )
    return [float(p) for p in polarities]


def checked_conjugate(conjugate: Any) -> bool | str:
    if isinstance(conjugate, bool | np.bool_):
        return bool(conjugate)
    if isinstance(conjugate, str) and conjugate == "auto":
        return "auto"
    raise ValueError(f"conjugate is {conjugate!r}; pass True, False or 'auto'.")


def checked_model(
    echo_times: Any, field_strength: float, species: Any, temperature: float | None
) -> SignalModel:
    if not isinstance(species, SignalModel):
        return SignalModel(echo_times, field_strength, species, temperature=temperature)
    times = checked_echo_times(echo_times)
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


def checked_fixed_r2star(value: Any, model: SignalModel) -> float | None:
    if value is None:
        return 0.0 if is_two_point(model) else None
    return checks.number(value, "fixed_r2star", "1/s")


def optional_number(value: Any, name: str, unit: str) -> float | None:
    return None if value is None else checks.number(value, name, unit)


def checked_maps(like: Array, mask: Any, bound: Any, initial: Any) -> GivenMaps:
    if isinstance(bound, str) and bound != "auto":
        raise ValueError(f"gradient_bound is {bound!r}; pass 'auto', None, or Hz per voxel.")
    if not isinstance(bound, str | None):
        bound = checks.real_map(
            devices.detached(bound), like, "gradient_bound", "Hz per voxel", True
        )
    if initial is not None:
        initial = checks.real_map(devices.detached(initial), like, "initial_fieldmap", "Hz")
    return GivenMaps(checks.checked_mask(mask, like), bound, initial)

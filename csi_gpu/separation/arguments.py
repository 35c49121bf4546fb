"""Check the arguments of `separate`."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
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
    checked_field_strength,
    is_separable,
    is_two_point,
    only_fat,
    residual_dof,
    time_order,
)
from csi_gpu.model.species import BODY_TEMPERATURE
from csi_gpu.pipeline.echo_errors.causes import Polarities, likely_polarities
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Settings

_SAME_FIELD = 0.05  # as 3 T is to 2.89
_MOST_ECHOES = 128  # about a minute of compiling


def checked_settings(call: SimpleNamespace, model: SignalModel, has_phase: bool = True) -> Settings:
    """`call` holds every argument, with the echoes checked."""
    coil_axis = checked_coil_axis(call.coil_axis, call.echo_axis, call.echoes)
    shape = tuple(n for axis, n in enumerate(call.echoes.shape) if axis not in (0, coil_axis))
    dims = _checked_spatial_dims(call.spatial_dims, shape, call.echoes)
    items, space = shape[: len(shape) - dims], shape[len(shape) - dims :]
    tesla = checked_field_strength(call.field_strength)
    held = 0.0 if call.fixed_r2star is None and is_two_point(model) else call.fixed_r2star
    held = _optional_number(held, "fixed_r2star", "1/s")
    even = _with_even_times(model, call) if has_phase else None
    celsius = BODY_TEMPERATURE if call.temperature is None else call.temperature
    return Settings(
        fitting=Fitting.of(model, model.field_strength or tesla, held, has_phase),
        if_rounded=None if even is None else Fitting.of(even, tesla, held),
        items=items,
        space=space,
        voxel_size=checks.checked_voxel_size(call.voxel_size, dims),
        coil_axis=coil_axis,
        coils=1 if coil_axis is None else call.echoes.shape[coil_axis],
        polarities=_checked_polarities(call.bipolar, model),
        conjugate=_checked_switch(call.conjugate, "conjugate"),
        echo_correction=_checked_echo_correction(call.echo_correction, model),
        calibrates_fat=_checked_fat_spectrum(call.fat_spectrum, model, items, call.differentiable),
        temperature=None if isinstance(call.species, SignalModel) else celsius,
        budget=_optional_number(call.memory_budget, "memory_budget", "bytes"),
        differentiable=bool(call.differentiable),
        has_phase=has_phase,
    )


def about_field_strength(call: SimpleNamespace) -> list[str]:
    own = getattr(call.species, "field_strength", None)
    if own is None or abs(own / float(call.field_strength) - 1) < _SAME_FIELD:
        return []
    return [
        f"field_strength is {float(call.field_strength):g} T, but the SignalModel is for {own:g} "
        "T, which was used. Pass the same to both."
    ]


def checked_coil_axis(coil_axis: Any, echo_axis: int, echoes: Array) -> int | None:
    """Its place in `echoes`, whose own axis has been moved to the front."""
    if coil_axis is None:
        return None
    shape, echo_axis = list(echoes.shape[1:]), int(echo_axis or 0) % echoes.ndim
    shape.insert(echo_axis, echoes.shape[0])
    if (axis := checks.axis(coil_axis, "coil_axis", "coils", shape)) == echo_axis:
        raise ValueError(
            f"coil_axis is {coil_axis!r}, but echoes have shape {tuple(shape)} with the echoes on "
            "that axis; pass the axis of the coils."
        )
    return axis + (axis < echo_axis)


def _checked_spatial_dims(value: Any, shape: tuple[int, ...], echoes: Array) -> int:
    most = min(len(shape), 3)
    if value is not None and (isinstance(value, bool) or value not in range(1, most + 1)):
        raise ValueError(
            f"spatial_dims is {value!r}, but beside the echoes and coils the axes are {shape}; "
            f"pass how many of the last are space, from 1 to {most}."
        )
    dims = most if value is None else int(value)
    if max(shape[len(shape) - dims :], default=0) > devices.largest_count(echoes):
        raise ValueError(
            f"An axis of {max(shape)} voxels is more than single precision can count; pass the "
            "images in their own shape, or in double precision."
        )
    return dims


def _checked_polarities(bipolar: Any, model: SignalModel) -> tuple[Polarities, ...] | None:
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


def _checked_switch(value: Any, name: str) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return "auto"
    raise ValueError(f"{name} is {value!r}; pass True, False or 'auto'.")


def _checked_echo_correction(value: Any, model: SignalModel) -> bool | str:
    switch, (count, species) = _checked_switch(value, "echo_correction"), model.matrix.shape
    if switch is True and not residual_dof(model):
        raise ValueError(
            f"echo_correction needs a residual to work on, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Pass 'auto', or acquire more."
        )
    return switch


def _checked_fat_spectrum(
    value: Any, model: SignalModel, items: Sequence[int], differentiable: Any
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
    if differentiable and math.prod(items) > 1:
        raise ValueError(
            "A differentiable batch shares one model, but fat_spectrum='auto' gives each item its "
            "own; pass one item at a time, or a fitted fat_spectrum in species."
        )
    return True


def checked_model(call: SimpleNamespace) -> SignalModel:
    times, species = checked_echo_times(call.echo_times), call.species
    if len(times) > _MOST_ECHOES and policy.switch() is not False:
        raise ValueError(
            f"There are {len(times)} echoes. Compiling takes longer with each, so the limit is "
            f"{_MOST_ECHOES}; pass fewer, or run under csi_gpu.fusion(False) (--eager)."
        )
    if not isinstance(species, SignalModel):
        return SignalModel(times, call.field_strength, species, temperature=call.temperature)
    own = species.echo_times
    if times.shape != own.shape or not np.allclose(times, own, atol=1e-8):
        raise ValueError(
            "The SignalModel passed as species has other echo times; build it for echo_times."
        )
    if call.temperature is not None:
        raise ValueError(
            "temperature cannot change a SignalModel; pass it when you build the model."
        )
    return species


def _with_even_times(model: SignalModel, call: SimpleNamespace) -> SignalModel | None:
    """The model, if its times were rounded from even ones. A caller's own model is exact."""
    times = even_but_for_rounding(model.echo_times)
    if times is None or isinstance(call.species, SignalModel):
        return None
    even = SignalModel(times, call.field_strength, call.species, temperature=call.temperature)
    return even if is_separable(even) else None


def _optional_number(value: Any, name: str, unit: str) -> float | None:
    return None if value is None else checks.number(value, name, unit)


def checked_maps(like: Array, call: SimpleNamespace) -> GivenMaps:
    bound, initial, noise = call.gradient_bound, call.initial_fieldmap, call.noise_std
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
    if (previous := call.previous_fieldmap) is not None:
        if initial is not None:
            raise ValueError(
                "initial_fieldmap replaces the global start, and previous_fieldmap only sets the "
                "period of that start; pass one of them."
            )
        previous = checks.real_map(devices.detached(previous), like, "previous_fieldmap", "Hz")
    return GivenMaps(checks.checked_mask(call.mask, like), bound, initial, noise, previous)


def _checked_noise(noise: Any, like: Array) -> Array:
    unit, noise = "the echoes' units", as_array(noise)
    if math.prod(noise.shape) == 1:
        noise = checks.number(noise, "noise_std", unit)
    sigma = checks.real_map(noise, like, "noise_std", unit, non_negative=True)
    xp = array_namespace(sigma)
    if not bool(xp.all(xp.isfinite(sigma))):
        raise ValueError(f"noise_std is infinite in places; pass finite values, in {unit}.")
    return sigma

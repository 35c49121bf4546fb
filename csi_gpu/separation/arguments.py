"""Check the arguments of `separate`."""

import functools
import math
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
    check_echo_times,
    check_field_strength,
    is_separable,
    is_two_point,
    only_fat,
    residual_dof,
    time_order,
)
from csi_gpu.model.species import BODY_TEMPERATURE
from csi_gpu.pipeline.echo_errors.causes import Polarities, likely_polarities
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Settings
from csi_gpu.separation.declarations import count_real_maps
from csi_gpu.separation.options import Options
from csi_gpu.separation.result import MAPS

_SAME_FIELD = 0.05  # as 3 T is to 2.89
_MOST_ECHOES = 128  # about a minute of compiling


def check_settings(options: Options, model: SignalModel, has_phase: bool = True) -> Settings:
    """The echoes in `options` have been checked, and have their own axis first."""
    coil_axis = check_coil_axis(options.coil_axis, options.echo_axis, options.echoes)
    shape = tuple(n for axis, n in enumerate(options.echoes.shape) if axis not in (0, coil_axis))
    dims = _check_spatial_dims(options.spatial_dims, shape, options.echoes)
    items = shape[: len(shape) - dims]
    space = shape[len(shape) - dims :]
    tesla = check_field_strength(options.field_strength)
    held = 0.0 if options.fixed_r2star is None and is_two_point(model) else options.fixed_r2star
    held = _optional_number(held, "fixed_r2star", "1/s")
    even = _with_even_times(model, options) if has_phase else None
    celsius = BODY_TEMPERATURE if options.temperature is None else options.temperature
    return Settings(
        fitting=Fitting.of(model, model.field_strength or tesla, held, has_phase),
        if_rounded=None if even is None else Fitting.of(even, tesla, held),
        items=items,
        space=space,
        voxel_size=checks.check_voxel_size(options.voxel_size, dims),
        coil_axis=coil_axis,
        coils=1 if coil_axis is None else options.echoes.shape[coil_axis],
        polarities=_check_polarities(options.bipolar, model),
        conjugate=_check_switch(options.conjugate, "conjugate"),
        echo_correction=_check_echo_correction(options.echo_correction, model),
        calibrates_fat=_check_fat_spectrum(
            options.fat_spectrum, model, items, options.differentiable
        ),
        temperature=None if isinstance(options.species, SignalModel) else celsius,
        budget=_optional_number(options.memory_budget, "memory_budget", "bytes"),
        differentiable=bool(options.differentiable),
        result_maps=_count_result_maps(len(model.names)),
        has_phase=has_phase,
    )


@functools.cache
def _count_result_maps(species: int) -> int:
    return count_real_maps(MAPS, {"separate"}, species)


def describe_field_strength(options: Options) -> list[str]:
    own = getattr(options.species, "field_strength", None)
    if own is None or abs(own / float(options.field_strength) - 1) < _SAME_FIELD:
        return []
    return [
        f"field_strength is {float(options.field_strength):g} T, but the SignalModel is for "
        f"{own:g} T, which was used. Pass the same to both."
    ]


def check_coil_axis(coil_axis: Any, echo_axis: int, echoes: Array) -> int | None:
    """Return its place in `echoes`, whose own axis has been moved to the front."""
    if coil_axis is None:
        return None
    shape = list(echoes.shape[1:])
    echo_axis = int(echo_axis or 0) % echoes.ndim
    shape.insert(echo_axis, echoes.shape[0])
    if (axis := checks.axis(coil_axis, "coil_axis", "coils", shape)) == echo_axis:
        raise ValueError(
            f"coil_axis is {coil_axis!r}, but echoes have shape {tuple(shape)} with the echoes on "
            "that axis; pass the axis of the coils."
        )
    return axis + (axis < echo_axis)


def _check_spatial_dims(value: Any, shape: tuple[int, ...], echoes: Array) -> int:
    dims = checks.spatial_dims(value, shape)
    if max(shape[len(shape) - dims :], default=0) > devices.largest_count(echoes):
        raise ValueError(
            f"An axis of {max(shape)} voxels is more than single precision can count; pass the "
            "images in their own shape, or in double precision."
        )
    return dims


def _check_polarities(bipolar: Any, model: SignalModel) -> tuple[Polarities, ...] | None:
    """Return the readout's possible patterns, as ±1 in order of time; None if it is monopolar."""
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


def _check_switch(value: Any, name: str) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return "auto"
    raise ValueError(f"{name} is {value!r}; pass True, False or 'auto'.")


def _check_echo_correction(value: Any, model: SignalModel) -> bool | str:
    switch = _check_switch(value, "echo_correction")
    count, species = model.matrix.shape
    if switch is True and not residual_dof(model):
        raise ValueError(
            f"echo_correction needs a residual to work on, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Pass 'auto', or acquire more."
        )
    return switch


def _check_fat_spectrum(
    value: Any, model: SignalModel, items: Sequence[int], differentiable: Any
) -> bool:
    """Tell whether the fat is to be calibrated."""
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


def check_model(options: Options) -> SignalModel:
    for name in ("echo_times", "field_strength"):
        if options.differentiable is True and devices.carries_gradients(getattr(options, name)):
            raise TypeError(checks.explain_constant(name))
    species = options.species
    if isinstance(species, SignalModel):
        model = _callers_model(species, options)
    else:
        model = _build_model(options.echo_times, options)
    if len(model.echo_times) > _MOST_ECHOES and policy.switch() is not False:
        raise ValueError(
            f"There are {len(model.echo_times)} echoes. Compiling takes longer with each, so the "
            f"limit is {_MOST_ECHOES}; pass fewer, or run under csi_gpu.fusion(False) (--eager)."
        )
    return model


def _build_model(echo_times: Any, options: Options) -> SignalModel:
    """Building one takes a tenth of a small job's time, so those of plain arguments are kept."""
    times = host_numbers(echo_times, "echo_times", "seconds")
    others = (options.field_strength, options.species, options.temperature)
    if times.ndim == 1 and all(map(_is_plain, others)):
        return _kept_model(tuple(times.tolist()), *others)
    return _kept_model.__wrapped__(times, *others)


def _is_plain(value: Any) -> bool:
    entries = value if isinstance(value, tuple) else [value]
    return all(isinstance(entry, str | float | int | None) for entry in entries)


@functools.lru_cache(maxsize=64, typed=True)
def _kept_model(times: Any, tesla: Any, species: Any, temperature: Any) -> SignalModel:
    return SignalModel(times, tesla, species, temperature=temperature)


def _callers_model(species: SignalModel, options: Options) -> SignalModel:
    times = check_echo_times(options.echo_times)
    own = species.echo_times
    if times.shape != own.shape or not np.allclose(times, own, atol=1e-8):
        raise ValueError(
            "The SignalModel passed as species has other echo times; build it for echo_times."
        )
    if options.temperature is not None:
        raise ValueError(
            "temperature cannot change a SignalModel; pass it when you build the model."
        )
    return species


def _with_even_times(model: SignalModel, options: Options) -> SignalModel | None:
    """Return the model, if its times were rounded from even ones. A caller's own model is exact."""
    times = _even_times(model)
    if times is None or isinstance(options.species, SignalModel):
        return None
    even = _build_model(times, options)
    return even if is_separable(even) else None


@functools.lru_cache(maxsize=64)
def _even_times(model: SignalModel) -> np.ndarray | None:
    return even_but_for_rounding(model.echo_times)


def _optional_number(value: Any, name: str, unit: str) -> float | None:
    return None if value is None else checks.number(value, name, unit)


def check_maps(echoes: Array, options: Options, settings: Settings) -> GivenMaps:
    bound = options.gradient_bound
    if isinstance(bound, str) and bound != "auto":
        raise ValueError(f"gradient_bound is {bound!r}; pass 'auto', None, or Hz per voxel.")
    if options.initial_fieldmap is not None and options.previous_fieldmap is not None:
        raise ValueError(
            "initial_fieldmap replaces the global start, and previous_fieldmap only sets the "
            "period of that start; pass one of them."
        )
    maps = (options.mask, options.initial_fieldmap, options.previous_fieldmap, options.noise_std)
    if isinstance(bound, str | None) and all(x is None for x in maps):
        return GivenMaps(bound=bound)
    first = (0 if axis in (0, settings.coil_axis) else slice(None) for axis in range(echoes.ndim))
    like = echoes[(*first, ...)]

    def checked_field(value: Any, name: str) -> Array | None:
        if value is None:
            return None
        return checks.real_map(devices.detach(value), like, name, "Hz")

    if not isinstance(bound, str | None):
        bound = checks.real_map(
            devices.detach(bound), like, "gradient_bound", "Hz per voxel", non_negative=True
        )
    noise = options.noise_std
    return GivenMaps(
        mask=checks.check_mask(options.mask, like),
        bound=bound,
        initial=checked_field(options.initial_fieldmap, "initial_fieldmap"),
        noise=None if noise is None else _check_noise(devices.detach(noise), like),
        previous=checked_field(options.previous_fieldmap, "previous_fieldmap"),
    )


def _check_noise(noise: Any, like: Array) -> Array:
    unit = "the echoes' units"
    noise = as_array(noise)
    if math.prod(noise.shape) == 1:
        noise = checks.number(noise, "noise_std", unit)
    sigma = checks.real_map(noise, like, "noise_std", unit, non_negative=True)
    xp = array_namespace(sigma)
    if not bool(xp.all(xp.isfinite(sigma))):
        raise ValueError(f"noise_std is infinite in places; pass finite values, in {unit}.")
    return sigma

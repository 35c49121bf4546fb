"""From echoes to maps in one call."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends import devices, policy
from csi_gpu.backends.selection import place
from csi_gpu.backends.types import Array, Device
from csi_gpu.inputs import checks
from csi_gpu.model.signal_model import (
    SignalModel,
    checked_echo_times,
    checked_field_strength,
    require_solvable,
)
from csi_gpu.model.species import Species
from csi_gpu.separation import acquisition, pipeline
from csi_gpu.separation.result import Result
from csi_gpu.solvers.objectives import is_two_point
from csi_gpu.solvers.protocol import Protocol

_OUT_OF_MEMORY = (
    "Pass memory_budget (--memory-budget) to work in slabs, pass complex64 data, "
    "or use device='cpu'."
)


def separate(
    echoes: Array,
    echo_times: Any,
    field_strength: float,
    species: Sequence[str | Species] | SignalModel = ("water", "fat"),
    *,
    voxel_size: Sequence[float] | None = None,
    mask: Array | None = None,
    gradient_bound: Array | float | str | None = "auto",
    initial_fieldmap: Array | float | None = None,
    conjugate: bool | str = False,
    bipolar: bool | Sequence[int] = False,
    coil_axis: int | None = None,
    backend: str | None = None,
    device: Device = None,
    progress: bool = False,
    temperature: float | None = None,
    fixed_r2star: float | None = None,
    noise_std: float | None = None,
    memory_budget: float | None = None,
) -> Result:
    """Fit s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t) in every voxel, without swapping the species.

    Args:
        echoes: Complex, of shape (echo, y, x) or (echo, *batch, z, y, x). Never changed.
        echo_times: Seconds, in the order of `echoes`; any spacing.
        field_strength: Tesla.
        species: Preset names or `Species`; or a `SignalModel` for these echo times.
        voxel_size: Millimetres in array order. None means isotropic.
        mask: The voxels to fit. Others are zero in every map.
        gradient_bound: The most that the fieldmap may change, in Hz per voxel: a number, a map,
            or None for no bound. "auto" holds only weak voxels to their neighbours.
        initial_fieldmap: Hz. Replaces the global start, and sets the period of the result.
        conjugate: Whether to conjugate the echoes; "auto" decides from the fit.
        bipolar: True for alternating readouts, or each echo's polarity as +1 or −1.
        coil_axis: The axis of `echoes` that holds coils to combine.
        backend: "numpy", "cupy" or "torch". None follows the input.
        device: "cpu", "cuda", "cuda:1", "mps", "auto" or a device object. None follows the input.
        progress: Show a progress bar.
        temperature: °C, for samples that are not at body temperature.
        fixed_r2star: Hold R2* at this value in 1/s. Two echoes always do, by default at zero.
        noise_std: The noise in each real component. By default it is estimated from the fit.
        memory_budget: Bytes beyond the input. A larger volume is solved in slabs.

    The result carries no gradients, even if `echoes` require them.
    """
    model = _model(echo_times, field_strength, species, temperature)
    require_solvable(model, spare_echoes=0 if len(model.names) == 2 else 1)
    echoes = devices.detached(checks.checked_echoes(echoes, model))
    coil_axis = acquisition.checked_coil_axis(coil_axis, echoes.shape)
    shape = tuple(n for axis, n in enumerate(echoes.shape) if axis not in (0, coil_axis))
    tesla = checked_field_strength(field_strength)
    settings = pipeline.Settings(
        protocol=Protocol.of(model, tesla, _fixed_r2star(fixed_r2star, model)),
        field_strength=tesla,
        shape=shape,
        voxel_size=checks.checked_voxel_size(voxel_size, len(shape)),
        coil_axis=coil_axis,
        polarities=acquisition.checked_polarities(bipolar, model),
        conjugate=acquisition.checked_conjugate(conjugate),
        noise=_optional(noise_std, "noise_std", "the echoes' units"),
        budget=_optional(memory_budget, "memory_budget", "bytes"),
        progress=progress,
    )
    with devices.memory_advice(_OUT_OF_MEMORY):
        echoes = place(echoes, backend, device)
        with devices.on_device(echoes), policy.job(math.prod(shape)) as job:
            like = echoes[
                (
                    *(0 if axis in (0, coil_axis) else slice(None) for axis in range(echoes.ndim)),
                    ...,
                )
            ]
            maps = _checked_maps(like, mask, gradient_bound, initial_fieldmap)
            return pipeline.run(echoes, maps, settings, job)


def _model(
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


def _fixed_r2star(value: Any, model: SignalModel) -> float | None:
    if value is None:
        return 0.0 if is_two_point(model) else None
    return checks.number(value, "fixed_r2star", "1/s")


def _optional(value: Any, name: str, unit: str) -> float | None:
    return None if value is None else checks.number(value, name, unit)


def _checked_maps(like: Array, mask: Any, bound: Any, initial: Any) -> pipeline.GivenMaps:
    if isinstance(bound, str) and bound != "auto":
        raise ValueError(f"gradient_bound is {bound!r}; pass 'auto', None, or Hz per voxel.")
    if not isinstance(bound, str | None):
        bound = checks.real_map(
            devices.detached(bound), like, "gradient_bound", "Hz per voxel", True
        )
    if initial is not None:
        initial = checks.real_map(devices.detached(initial), like, "initial_fieldmap", "Hz")
    return pipeline.GivenMaps(checks.checked_mask(mask, like), bound, initial)

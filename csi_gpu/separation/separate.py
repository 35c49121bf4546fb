"""From echoes to maps in one call."""

import inspect
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array, Device
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import checked_echoes
from csi_gpu.model.signal_model import SignalModel, require_enough_to_separate
from csi_gpu.model.species import Species
from csi_gpu.separation import arguments
from csi_gpu.separation.job import separated
from csi_gpu.separation.result import Result


@outside_graphs
@for_any_library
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
    echo_correction: bool | str = "auto",
    coil_axis: int | None = None,
    backend: str | None = None,
    device: Device = None,
    progress: bool = False,
    temperature: float | None = None,
    fixed_r2star: float | None = None,
    noise_std: Array | float | None = None,
    memory_budget: float | None = None,
    differentiable: bool = False,
    fat_spectrum: str | None = None,
    echo_axis: int = 0,
    spatial_dims: int | None = None,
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
        echo_correction: Remove a smooth phase, and perhaps a gain, from each echo. "auto" removes
            as much as the evidence supports, and finds a bipolar readout unaided.
        coil_axis: The axis of `echoes` that holds coils to combine.
        backend: "numpy", "cupy" or "torch". None follows the input.
        device: "cpu", "cuda", "cuda:1", "mps", "auto" or a device object. None follows the input.
        progress: Show a progress bar.
        temperature: °C, for samples that are not at body temperature.
        fixed_r2star: Hold R2* at this value in 1/s. Two echoes always do, by default at zero.
        noise_std: The noise in each real component: a number or a map. By default it is measured.
        memory_budget: Bytes beyond the input. A larger volume is solved in slabs.
        differentiable: Let the concentrations, PDFF, fieldmap and R2* carry gradients to `echoes`,
            which must be a tensor. By default no map does.
        fat_spectrum: "auto" fits the maps with the scan's own fat: its shift and its double bonds.
            None keeps the spectrum in `species`.
        echo_axis: The axis of `echoes` that holds the echoes. The maps have the other axes.
        spatial_dims: How many of the last of those are space; by default, up to three. The rest
            are a batch, so `echo_axis=1, spatial_dims=2` takes PyTorch's (batch, echo, y, x).
    """
    call = SimpleNamespace(**locals())
    model = arguments.checked_model(call)
    require_enough_to_separate(model)
    call.echoes = checked_echoes(echoes, model, echo_axis)
    return separated(call, arguments.checked_settings(call, model))


def as_for_separate(*arguments: Any, **named: Any) -> SimpleNamespace:
    """Every argument of `separate`, with its defaults for those not given."""
    bound = inspect.signature(separate).bind(*arguments, **named)
    bound.apply_defaults()
    return SimpleNamespace(**bound.arguments)

"""From echoes to maps in one call."""

import inspect
from collections.abc import Sequence
from typing import Any

from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array, Device
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import check_echoes
from csi_gpu.model.signal_model import SignalModel, require_enough_to_separate
from csi_gpu.model.species import Species
from csi_gpu.separation import arguments
from csi_gpu.separation.job import run_job
from csi_gpu.separation.options import Options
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
    previous_fieldmap: Array | float | None = None,
) -> Result:
    """Recover water, fat, PDFF, the fieldmap and R2* from complex echoes, without swaps.

    Each voxel is fitted with s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t), with fat at negative
    frequency. A fit needs one more echo than species. Two echoes of two species are the exception:
    the species then share one phase, and R2* is held.

    Args:
        echoes: Complex, of shape (echo, y, x) or (echo, *batch, z, y, x), in NumPy, CuPy, PyTorch
            or a library with DLPack. Never changed. Each item of a batch gets the maps that it
            would get alone.
        echo_times: Seconds, in the order of `echoes`; any order and spacing. At most 128, unless
            `fusion` is off. Times that are even but for rounding to 0.1 ms are taken as even,
            unless they fit clearly better as given, or `species` is a `SignalModel`.
        field_strength: Tesla.
        species: Names for `Species.preset`, or `Species`; or a `SignalModel` for these echo times.
        voxel_size: Millimetres in array order; thick slices are coupled less. None is isotropic.
        mask: The voxels to fit. Others are zero in every map, and do not affect their neighbours.
        gradient_bound: The most that the fieldmap may change, in Hz per voxel: a number, a map,
            or None to leave each voxel to its own data. "auto" holds only weak voxels, to the
            pooled data of like ones around them.
        initial_fieldmap: Hz. Replaces the global start and the unwrapping, and so sets the period
            of the result. Voxels where it is NaN use their own best fit.
        conjugate: Whether to conjugate the echoes; "auto" decides from the fit. A clearly wrong
            sign raises a warning.
        bipolar: True for alternating readouts, or each echo's polarity as +1 or −1. It needs two
            more echoes than species.
        echo_correction: Remove a smooth phase, and perhaps a gain, from each echo. "auto" removes
            as much as the evidence supports, and finds a bipolar readout unaided. True removes the
            fitted phase however weak its evidence. False removes only what `bipolar` names.
        coil_axis: The axis of `echoes` that holds coils. They get the same weights at every echo.
        backend: "numpy", "cupy" or "torch". None follows the input.
        device: "cpu", "cuda", "cuda:1", "mps", "auto" or a device object. None follows the input.
        progress: Show a progress bar.
        temperature: °C, for samples that are not at 37.
        fixed_r2star: Hold R2* at this value in 1/s. Two echoes always do, by default at zero.
        noise_std: The noise in each real component: a number or a map. By default it is measured.
        memory_budget: Bytes beyond the input; by default what is free. A larger volume is solved
            in slabs.
        differentiable: Let the concentrations, PDFF, fieldmap and R2* carry gradients to `echoes`,
            which must be a tensor. By default no map does.
        fat_spectrum: "auto" fits the maps with the scan's own fat: its shift and its double bonds.
            It is meant for phantoms. None keeps the spectrum in `species`.
        echo_axis: The axis of `echoes` that holds the echoes. The maps have the other axes.
        spatial_dims: How many of the last of those are space; by default, up to three. The rest
            are a batch, so `echo_axis=1, spatial_dims=2` takes PyTorch's (batch, echo, y, x).
        previous_fieldmap: Hz, as of the frame before in a series. The global start runs as usual,
            and each connected part then takes the period nearest to this map instead of to zero.
            So a swap in it is not handed on. NaN counts as zero. It has no effect if the echo
            times have no period, and cannot be combined with `initial_fieldmap`.

    Returns:
        A `Result`, whose maps have the input's spatial shape, library, device and precision:
        `pdff` as a fraction, `fieldmap` in Hz, `r2star` in 1/s, and complex `water` and `fat`.
        Report means over `pdff_valid` and `r2star_valid`.

    Raises:
        ValueError: A shape, a unit or an option is wrong, or the echoes cannot tell the species
            apart.
        TypeError: `echoes` is not a complex array.
        MemoryError: The job cannot fit. The message says what it needs.

    Warns:
        SeparationWarning: The maps are in doubt. The result's `warnings` keep the text.

    Example:
        >>> import csi_gpu
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> result = csi_gpu.separate(echoes, times, 3.0)
        >>> print(f"{result.pdff[(body.labels == 4) & result.pdff_valid].mean():.0%}")
        15%
    """
    options = Options(
        echoes=echoes,
        echo_times=echo_times,
        field_strength=field_strength,
        species=species,
        voxel_size=voxel_size,
        mask=mask,
        gradient_bound=gradient_bound,
        initial_fieldmap=initial_fieldmap,
        conjugate=conjugate,
        bipolar=bipolar,
        echo_correction=echo_correction,
        coil_axis=coil_axis,
        backend=backend,
        device=device,
        progress=progress,
        temperature=temperature,
        fixed_r2star=fixed_r2star,
        noise_std=noise_std,
        memory_budget=memory_budget,
        differentiable=differentiable,
        fat_spectrum=fat_spectrum,
        echo_axis=echo_axis,
        spatial_dims=spatial_dims,
        previous_fieldmap=previous_fieldmap,
    )
    model = arguments.check_model(options)
    require_enough_to_separate(model)
    options = options._replace(echoes=check_echoes(echoes, model, echo_axis))
    return run_job(options, arguments.check_settings(options, model))


def complete_options(*arguments: Any, **named: Any) -> Options:
    """Take arguments of `separate`, and fill in its defaults for the others."""
    bound = inspect.signature(separate).bind(*arguments, **named)
    bound.apply_defaults()
    return Options(**bound.arguments)

"""From echoes to maps in one call."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.types import Array, Device
from csi_gpu.compiler import policy
from csi_gpu.compiler.cpu import buffers
from csi_gpu.compiler.operations import outside_graphs
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels.implicit import Reading
from csi_gpu.kernels.maps import Maps
from csi_gpu.model.signal_model import (
    SignalModel,
    checked_field_strength,
    only_fat,
    require_enough_to_separate,
)
from csi_gpu.model.species import Species
from csi_gpu.pipeline import batch, doubts
from csi_gpu.pipeline.correction import errors_of
from csi_gpu.pipeline.descent import steps_to_refine
from csi_gpu.pipeline.locate import steps_to_locate
from csi_gpu.pipeline.run import PASSES, Separated, run
from csi_gpu.pipeline.settings import Fitting, GivenMaps, Settings
from csi_gpu.pipeline.slabs import plan_memory
from csi_gpu.separation import arguments
from csi_gpu.separation.assembly import assemble, brought_back, for_working
from csi_gpu.separation.corrected import stored_errors
from csi_gpu.separation.gradients import with_gradients
from csi_gpu.separation.result import Result
from csi_gpu.solvers.echoes import checked_echoes
from csi_gpu.solvers.polynomials import coordinates_of, for_kernels

_OUT_OF_MEMORY = (
    "Pass memory_budget (--memory-budget) to work in slabs, pass complex64 data, "
    "or use device='cpu'."
)


@outside_graphs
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
    """
    model = arguments.checked_model(echo_times, field_strength, species, temperature)
    require_enough_to_separate(model)
    echoes = checked_echoes(echoes, model)
    coil_axis = arguments.checked_coil_axis(coil_axis, echoes.shape)
    shape = tuple(n for axis, n in enumerate(echoes.shape) if axis not in (0, coil_axis))
    tesla = checked_field_strength(field_strength)
    fixed_r2star = arguments.checked_fixed_r2star(fixed_r2star, model)
    even = arguments.with_even_times(model, species, temperature)
    settings = Settings(
        fitting=Fitting.of(model, tesla, fixed_r2star),
        if_rounded=None if even is None else Fitting.of(even, tesla, fixed_r2star),
        shape=shape,
        voxel_size=checks.checked_voxel_size(voxel_size, len(shape)),
        coil_axis=coil_axis,
        coils=1 if coil_axis is None else echoes.shape[coil_axis],
        polarities=arguments.checked_polarities(bipolar, model),
        conjugate=arguments.checked_switch(conjugate, "conjugate"),
        echo_correction=arguments.checked_echo_correction(echo_correction, model),
        calibrates_fat=arguments.checked_fat_spectrum(fat_spectrum, model, shape, differentiable),
        temperature=arguments.declared_temperature(species, temperature),
        budget=arguments.optional_number(memory_budget, "memory_budget", "bytes"),
        differentiable=bool(differentiable),
    )
    with devices.memory_advice(_OUT_OF_MEMORY):
        placed, source, echoes = for_working(echoes, backend, device, differentiable)
        with devices.on_device(echoes), policy.job(math.prod(shape)) as log:
            one_image = [
                0 if axis in (0, coil_axis) else slice(None) for axis in range(echoes.ndim)
            ]
            like = echoes[(*one_image, ...)]
            given = arguments.checked_maps(like, mask, gradient_bound, initial_fieldmap, noise_std)
            found = _run(echoes, given, settings, progress)
            if source is not None:
                found = found._replace(maps=_differentiable(found, source, settings))
            result = _result(found, given, settings, log)
        return brought_back(result, placed)


def _run(echoes: Array, given: GivenMaps, settings: Settings, progress: bool) -> Separated:
    plan, items = plan_memory(echoes, settings), math.prod(settings.shape[:-3])
    is_tight = settings.budget is not None or len(plan.slabs) > 1 or plan.items_at_once < items
    with (
        buffers.not_recycled() if is_tight else contextlib.nullcontext(),
        _progress(progress, PASSES * len(plan.slabs) * items) as advance,
    ):
        return run(echoes, given, settings, plan, advance)


def _differentiable(found: Separated, source: Array, settings: Settings) -> Maps:
    """Coils are combined once more, under autograd."""
    if settings.coil_axis is not None:
        from csi_gpu.compiler.autograd import with_finite_gradient

        source = with_finite_gradient(source)
    with policy.apart():
        echoes = batch.as_items(
            source, found.fitting.model, settings.shape, settings.coil_axis, None
        )
    errors, coordinates = (
        errors_of(found.sign.corrections),
        coordinates_of(tuple(echoes.values.shape[2:])),
    )
    reading = Reading(
        order=tuple(echoes.order),
        scale=per_item(np.array([report.scale for report in found.reports])),
        sign=-1.0 if found.sign.conjugated else 1.0,
        errors=None if errors is None else for_kernels(errors, coordinates),
    )
    return with_gradients(found.maps, echoes.values, reading, found.reports[0].fitting.goal)


def _result(
    found: Separated, given: GivenMaps, settings: Settings, log: policy.LaunchLog
) -> Result:
    fitting, sign, reports, items = found.fitting, found.sign, found.reports, settings.shape[:-3]
    noises = np.array([report.noise for report in reports]).reshape(items)
    notes = batch.by_item([report.notes for report in reports], items)
    corrections = batch.by_item(
        [correction.in_words for correction in found.sign.corrections], items
    )
    if fitting is not settings.fitting:
        times = ", ".join(f"{1000 * time:.3f}" for time in fitting.model.echo_times)
        corrections.append(f"the rounding of even echo times, which are taken as {times} ms")
    verdicts = [report.fits_model for report in reports]
    return assemble(
        found.maps,
        given.mask,
        fitting.model,
        log,
        notes=[*doubts.about_protocol(fitting), *sign.notes, *notes],
        field_strength=fitting.field_strength,
        voxel_size=settings.voxel_size,
        iterations=steps_to_locate(given.initial) + steps_to_refine(given.bound),
        converged=all(report.convergence.converged for report in reports),
        bound_violation=max(report.convergence.violation for report in reports),
        noise_std=noises if noises.ndim else float(noises),
        conjugated=sign.conjugated,
        sign_confirmed=sign.confirmed,
        fits_model=None if None in verdicts else all(verdicts),
        corrections=tuple(corrections),
        echo_errors=stored_errors(
            [each.errors for each in found.sign.corrections], fitting.model, items
        ),
        fat_spectrum=_fat_spectrum(found, settings),
        r2star_corrected=fitting.fixed_r2star is None,
    )


def _fat_spectrum(found: Separated, settings: Settings) -> Species | tuple[Species, ...] | None:
    own = [only_fat(report.fitting.model) for report in found.reports]
    is_by_item = settings.calibrates_fat and len(settings.shape) > 3
    return tuple(filter(None, own)) if is_by_item else own[0]


@contextlib.contextmanager
def _progress(shown: bool, total: int) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Separating", unit="stage", leave=False) as bar:
        yield bar.update

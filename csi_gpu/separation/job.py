"""What `separate`, `separate_magnitudes` and `fat_composition` share: plan, run and report."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from csi_gpu import forks
from csi_gpu.backends import devices
from csi_gpu.backends.types import Array
from csi_gpu.compiler import policy
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.policy import LaunchLog
from csi_gpu.data.polynomials import coefficients_of, coordinates_of, for_kernels
from csi_gpu.kernels.fit.implicit import Reading
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.model.signal_model import only_fat
from csi_gpu.pipeline.echo_errors.correction import stack_errors
from csi_gpu.pipeline.quality.protocol import describe_protocol
from csi_gpu.pipeline.run import Separated, run
from csi_gpu.pipeline.setup import batch
from csi_gpu.pipeline.setup.memory import plan_memory
from csi_gpu.pipeline.setup.settings import GivenMaps, Settings
from csi_gpu.separation import arguments
from csi_gpu.separation.assembly import VoxelCounts, announce, assemble, bring_back, place_for_work
from csi_gpu.separation.corrected import stored_errors
from csi_gpu.separation.gradients import with_gradients
from csi_gpu.separation.options import Options
from csi_gpu.separation.result import Result

_OUT_OF_MEMORY = (
    "Pass memory_budget (--memory-budget) to work in slabs, pass single-precision data, "
    "or use device='cpu'."
)
_ITERATED_WORK = 12  # how much longer the eager fits of magnitudes and of the composition take
_PASSES_WITH_PHASE = 3  # over the slabs: the voxels' fits, the noise and the maps


def run_job(options: Options, settings: Settings, notes: Sequence[str] = ()) -> Result:
    """The echoes in `options` have been checked, and have their own axis first."""
    return announce(run_quietly(options, settings, notes))


def run_quietly(options: Options, settings: Settings, notes: Sequence[str] = ()) -> Result:
    """Do the same, but only keep the warnings in the result."""
    work = math.prod(settings.shape)
    if settings.composition_unknowns or not settings.has_phase:
        work *= _ITERATED_WORK
    with devices.memory_advice(_OUT_OF_MEMORY):
        echoes = place_for_work(
            options.echoes, options.backend, options.device, options.differentiable
        )
        with devices.on_device(echoes.detached), policy.job(work) as log:
            given = arguments.check_maps(echoes.detached, options, settings)
            found = _run_within_memory(echoes.detached, given, settings, log, options.progress)
            if echoes.tracked is not None:
                found = found._replace(maps=_attach_gradients(found, echoes.tracked, settings))
            notes = [*arguments.describe_field_strength(options), *notes]
            result = _make_result(found, settings, log, notes)
        return bring_back(result, echoes.placed)


def _run_within_memory(
    echoes: Array, given: GivenMaps, settings: Settings, log: LaunchLog, shows_progress: bool
) -> Separated:
    plan = plan_memory(echoes, settings)
    items = math.prod(settings.items)
    with contextlib.ExitStack() as stack:
        if settings.budget is not None or len(plan.slabs) > 1 or plan.items_at_once < items:
            stack.enter_context(buffers.not_recycled())
        if shows_progress:
            passes = _PASSES_WITH_PHASE if settings.has_phase else 1
            stack.enter_context(_progress_bar(log, total=passes * len(plan.slabs) * items))
        return run(echoes, given, settings, plan)


@contextlib.contextmanager
def _progress_bar(log: LaunchLog, total: int) -> Iterator[None]:
    with forks.postponed():
        from tqdm.auto import tqdm

    with tqdm(total=total, desc="Separating", unit="stage", leave=False) as bar:
        log.on_progress = bar.update
        yield


def _attach_gradients(found: Separated, source: Array, settings: Settings) -> Maps:
    """Coils are combined once more, under autograd."""
    if settings.coil_axis is not None:
        with forks.postponed():
            from csi_gpu.compiler.torch.autograd import with_finite_gradient

        source = with_finite_gradient(source)
    with policy.apart():
        echoes = batch.arrange_echoes(source, found.maps.mask, settings)
    errors = stack_errors([sign.correction for sign in found.signs])
    coordinates = coordinates_of(tuple(echoes.values.shape[2:]))
    reading = Reading(
        order=tuple(echoes.order),
        scale=per_item(np.array([report.scale for report in found.reports])),
        sign=per_item(np.array([sign.factor for sign in found.signs])),
        errors=None if errors is None else for_kernels(coefficients_of(errors), coordinates),
    )
    return with_gradients(found.maps, echoes.values, reading, found.reports[0].fitting.goal)


def _make_result(found: Separated, settings: Settings, log: LaunchLog, notes: list[str]) -> Result:
    fitting = found.fitting
    reports = found.reports
    items = settings.items
    verdicts = [report.fits_model for report in reports if report.fits_model is not None]
    fats = tuple(only_fat(report.fitting.model) for report in reports)
    errors = [sign.correction.errors for sign in found.signs]
    return assemble(
        found.maps,
        VoxelCounts(fitted=found.fitted_voxels, offered=found.offered_voxels),
        fitting.model,
        log,
        notes=[*notes, *_collect_notes(found, settings)],
        field_strength=fitting.field_strength,
        voxel_size=settings.voxel_size,
        iterations=max(report.steps for report in reports),
        converged=all(report.converged for report in reports),
        bound_violation=max(report.violation for report in reports),
        noise_std=_collect_noise(found, items),
        conjugated=_collect_signs(found, items),
        sign_confirmed=all(sign.is_confirmed for sign in found.signs),
        fits_model=all(verdicts) if verdicts else None,
        corrections=_describe_corrections(found, settings),
        echo_errors=stored_errors(errors, fitting.model, items),
        fat_spectrum=fats if settings.calibrates_fat and items else fats[0],
        r2star_corrected=fitting.fixed_r2star is None,
    )


def _collect_notes(found: Separated, settings: Settings) -> list[str]:
    of_each = []
    for sign, report in zip(found.signs, found.reports, strict=True):
        of_each.append([sign.note, *report.notes] if sign.note else report.notes)
    of_all = describe_protocol(found.fitting, settings.has_phase)
    return of_all + batch.merge_notes(of_each, settings.items)


def _collect_noise(found: Separated, items: tuple[int, ...]) -> float | np.ndarray | None:
    if found.maps.noise_map is None:
        return None
    levels = [report.noise for report in found.reports]
    return np.reshape(levels, items) if items else float(levels[0])


def _collect_signs(found: Separated, items: tuple[int, ...]) -> bool | np.ndarray:
    """There is a flag for each item only if they differ."""
    flags = [sign.is_conjugated for sign in found.signs]
    return flags[0] if len(set(flags)) == 1 else np.reshape(flags, items)


def _describe_corrections(found: Separated, settings: Settings) -> tuple[str, ...]:
    texts = batch.merge_notes([sign.correction.in_words for sign in found.signs], settings.items)
    if found.fitting is not settings.fitting:
        times = ", ".join(f"{1000 * time:.3f}" for time in found.fitting.model.echo_times)
        texts.append(f"the rounding of even echo times, which are taken as {times} ms")
    return tuple(texts)

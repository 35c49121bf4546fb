"""What `separate`, `separate_magnitudes` and `fat_composition` share: plan, run and report."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.backends import devices
from csi_gpu.backends.types import Array
from csi_gpu.compiler import policy
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.polynomials import coefficients_of, coordinates_of, for_kernels
from csi_gpu.kernels.fit.implicit import Reading
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.model.signal_model import only_fat
from csi_gpu.pipeline.echo_errors.correction import errors_of
from csi_gpu.pipeline.quality import protocol
from csi_gpu.pipeline.run import Separated, run
from csi_gpu.pipeline.setup import batch
from csi_gpu.pipeline.setup.settings import GivenMaps, Settings
from csi_gpu.pipeline.setup.slabs import plan_memory
from csi_gpu.separation import arguments
from csi_gpu.separation.assembly import assemble, brought_back, for_working
from csi_gpu.separation.corrected import stored_errors
from csi_gpu.separation.gradients import with_gradients
from csi_gpu.separation.result import Result

_OUT_OF_MEMORY = (
    "Pass memory_budget (--memory-budget) to work in slabs, pass single-precision data, "
    "or use device='cpu'."
)


def separated(call: SimpleNamespace, settings: Settings, notes: Sequence[str] = ()) -> Result:
    """`call` holds every argument of `separate`, with the echoes checked."""
    work = math.prod(settings.shape) * (1 if settings.has_phase and not settings.counts else 12)
    with devices.memory_advice(_OUT_OF_MEMORY):
        placed, source, echoes = for_working(
            call.echoes, call.backend, call.device, call.differentiable
        )
        with devices.on_device(echoes), policy.job(work) as log:
            image = (0 if a in (0, settings.coil_axis) else slice(None) for a in range(echoes.ndim))
            given = arguments.checked_maps(echoes[(*image, ...)], call)
            found = _run(echoes, given, settings, call.progress)
            if source is not None:
                found = found._replace(maps=_differentiable(found, source, settings))
            notes = [*arguments.about_field_strength(call), *notes]
            result = _result(found, settings, log, notes)
        return brought_back(result, placed)


def _run(echoes: Array, given: GivenMaps, settings: Settings, progress: bool) -> Separated:
    plan, items = plan_memory(echoes, settings), math.prod(settings.items)
    is_tight = settings.budget is not None or len(plan.slabs) > 1 or plan.items_at_once < items
    passes = 3 if settings.has_phase else 1  # over the slabs
    with (
        buffers.not_recycled() if is_tight else contextlib.nullcontext(),
        _progress(progress, passes * len(plan.slabs) * items) as advance,
    ):
        return run(echoes, given, settings, plan, advance)


def _differentiable(found: Separated, source: Array, settings: Settings) -> Maps:
    """Coils are combined once more, under autograd."""
    if settings.coil_axis is not None:
        with forks.postponed():
            from csi_gpu.compiler.torch.autograd import with_finite_gradient

        source = with_finite_gradient(source)
    with policy.apart():
        echoes = batch.as_items(source, settings, found.maps.mask)
    errors = errors_of(found.sign.corrections)
    coordinates = coordinates_of(tuple(echoes.values.shape[2:]))
    reading = Reading(
        order=tuple(echoes.order),
        scale=per_item(np.array([report.scale for report in found.reports])),
        sign=per_item(np.where(found.sign.conjugated, -1.0, 1.0)),
        errors=None if errors is None else for_kernels(coefficients_of(errors), coordinates),
    )
    return with_gradients(found.maps, echoes.values, reading, found.reports[0].fitting.goal)


def _result(
    found: Separated, settings: Settings, log: policy.LaunchLog, notes: list[str]
) -> Result:
    (maps, fitting, sign, reports, counts), items = found, settings.items
    notes += protocol.about_protocol(fitting, settings.has_phase)
    of_each = [[*a, *b.notes] for a, b in zip(sign.notes, reports, strict=True)]
    notes += batch.by_item(of_each, items)
    corrections = batch.by_item([correction.in_words for correction in sign.corrections], items)
    if fitting is not settings.fitting:
        times = ", ".join(f"{1000 * time:.3f}" for time in fitting.model.echo_times)
        corrections.append(f"the rounding of even echo times, which are taken as {times} ms")
    verdicts = [report.fits_model for report in reports if report.fits_model is not None]
    noises = np.reshape([report.noise for report in reports], items)
    fats = tuple(only_fat(report.fitting.model) for report in reports)
    is_one_sign = sign.conjugated.all() == sign.conjugated.any()
    return assemble(
        maps,
        counts,
        fitting.model,
        log,
        notes=notes,
        field_strength=fitting.field_strength,
        voxel_size=settings.voxel_size,
        iterations=max(report.steps for report in reports),
        converged=all(report.converged for report in reports),
        bound_violation=max(report.violation for report in reports),
        noise_std=None if maps.noise_map is None else noises if items else float(noises),
        conjugated=bool(sign.conjugated[0]) if is_one_sign else sign.conjugated.reshape(items),
        sign_confirmed=sign.confirmed,
        fits_model=all(verdicts) if verdicts else None,
        corrections=tuple(corrections),
        echo_errors=stored_errors([each.errors for each in sign.corrections], fitting.model, items),
        fat_spectrum=fats if settings.calibrates_fat and items else fats[0],
        r2star_corrected=fitting.fixed_r2star is None,
    )


@contextlib.contextmanager
def _progress(shown: bool, total: int) -> Iterator[Callable[[int], Any] | None]:
    if not shown:
        yield None
        return
    with forks.postponed():
        from tqdm.auto import tqdm

    with tqdm(total=total, desc="Separating", unit="stage", leave=False) as bar:
        yield bar.update

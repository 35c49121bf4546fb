"""Take checked input through the stages, one volume of a batch at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.analysis.precision import conditioning_warning
from csi_gpu.backends import buffers, devices
from csi_gpu.backends.engines import will_fuse
from csi_gpu.backends.policy import Job
from csi_gpu.backends.trees import flatten, rebuild
from csi_gpu.backends.types import Array
from csi_gpu.inputs.checks import in_time_order
from csi_gpu.inputs.source import survey
from csi_gpu.separation import acquisition, stages
from csi_gpu.separation.assembly import assemble
from csi_gpu.separation.neighbourhood import neighbourhood
from csi_gpu.separation.result import Result
from csi_gpu.separation.slabs import Slab, plan_slabs
from csi_gpu.solvers.objectives import is_two_point
from csi_gpu.solvers.protocol import Protocol

_SAMPLE_BYTES = 2_000_000  # what the sampled estimates hold, whatever the size of the image


@dataclass(frozen=True)
class Settings:
    protocol: Protocol
    field_strength: float
    shape: tuple[int, ...]  # of the maps
    voxel_size: tuple[float, ...] | None
    coil_axis: int | None
    polarities: Sequence[float] | None
    conjugate: bool | str
    noise: float | None
    budget: float | None
    progress: bool


class GivenMaps(NamedTuple):
    mask: Array | None
    bound: Array | str | None
    initial: Array | None


def run(echoes: Array, given: GivenMaps, settings: Settings, job: Job) -> Result:
    slabs, shape = _slabs(echoes, settings), settings.shape
    is_tight = settings.budget is not None or len(slabs) > 1
    with buffers.not_recycled() if is_tight else contextlib.nullcontext():
        tasks, sign = _tasks(echoes, given, settings, slabs)
        with _progress(settings.progress, 2 * len(slabs) * len(tasks)) as advance:
            outcomes = [stages.run(task, advance) for task in tasks]
    images = _joined([outcome.images for outcome in outcomes], shape)
    noises = np.reshape([outcome.noise for outcome in outcomes], shape[:-3])
    return assemble(
        *(images.maps, images.fitted, given.mask, settings.protocol.model, job),
        [*_protocol_notes(settings.protocol, any(o.out_of_reach for o in outcomes)), *sign.notes],
        swap_confidence=images.confidence,
        gradient_bound=images.bound,
        field_strength=settings.field_strength,
        voxel_size=settings.voxel_size,
        iterations=outcomes[0].iterations,
        converged=all(outcome.converged for outcome in outcomes),
        bound_violation=max(outcome.violation for outcome in outcomes),
        noise_std=noises if noises.ndim else float(noises),
        conjugated=sign.sources[0].sign < 0,
        sign_confirmed=sign.confirmed,
        r2star_corrected=settings.protocol.fixed_r2star is None,
    )


def _tasks(
    echoes: Array, given: GivenMaps, settings: Settings, slabs: Sequence[Slab]
) -> tuple[list[stages.Task], acquisition.Oriented]:
    protocol, items = settings.protocol, list(np.ndindex(settings.shape[:-3]))
    planes, coils = in_time_order(echoes, protocol.model), 1
    if settings.coil_axis is not None:
        coils = echoes.shape[settings.coil_axis]
        planes = acquisition.without_coils(planes, settings.coil_axis - 1)
    sources = [survey([_item(z, i) for z in planes], _item(given.mask, i)) for i in items]
    sign = acquisition.orient(sources, protocol, settings.conjugate, settings.polarities)
    tasks = [
        stages.Task(
            source=source,
            bound=_item(given.bound, i),
            initial=_item(given.initial, i),
            protocol=protocol,
            neighbourhood=neighbourhood(source, settings.voxel_size),
            slabs=slabs,
            noise=settings.noise,
            coils=coils,
        )
        for source, i in zip(sign.sources, items, strict=True)
    ]
    return tasks, sign


def _protocol_notes(protocol: Protocol, out_of_reach: bool) -> list[str]:
    notes = [conditioning_warning(protocol.model)]
    if is_two_point(protocol.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {protocol.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay."
        )
    if out_of_reach:
        notes.append(
            f"The field reaches ±{protocol.plan.reach:.0f} Hz, the edge of the search for these "
            "uneven echo times, and species may swap beyond it. Pass an initial_fieldmap."
        )
    return [note for note in notes if note]


def _slabs(echoes: Array, settings: Settings) -> list[Slab]:
    shape, protocol, budget = settings.shape, settings.protocol, settings.budget
    voxels = math.prod(shape)
    real_bytes = array_namespace(echoes).finfo(devices.real_dtype(echoes)).bits // 8
    footprint, fixed = stages.footprint(protocol, real_bytes, will_fuse(echoes)), _SAMPLE_BYTES
    if settings.coil_axis is not None:  # the running sums and one coil's echoes, then the result
        fixed += voxels * real_bytes * 6 * len(protocol.model.echo_times)
    if len(shape) > 3:  # the results of all items, and their copy when they are stacked
        fixed += 2 * voxels * footprint.resident
    limit = devices.free_memory(echoes) if budget is None else int(budget)
    return plan_slabs((1, 1, 1, *shape)[-3:], footprint, fixed, limit, imposed=budget is not None)


def _item(x: Any, index: tuple[int, ...]) -> Any:
    """One (z, y, x) volume of a batch."""
    if x is None or isinstance(x, str):
        return x
    return x[(*index, ...)] if x.ndim >= 3 else x[(*[None] * (3 - x.ndim), ...)]


def _joined(items: Sequence[stages.Images], shape: tuple[int, ...]) -> stages.Images:
    """The volumes of a batch as maps of the input's shape."""
    leaves: list[list[Array]] = [[] for _ in items]
    for item, found in zip(items, leaves, strict=True):
        structure = flatten(item, found)
    xp = array_namespace(leaves[0][0])

    def join(parts: Sequence[Array]) -> Array:
        whole = parts[0] if len(parts) == 1 else xp.stack(parts, axis=-4)
        return xp.reshape(whole, (*parts[0].shape[:-3], *shape))

    return rebuild(structure, map(join, zip(*leaves, strict=True)))


@contextlib.contextmanager
def _progress(shown: bool, total: int) -> Iterator[Callable[[], Any]]:
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Separating", unit="stage", leave=False) as bar:
        yield bar.update

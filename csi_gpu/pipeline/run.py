"""The whole of `separate`: its stages, in order. Many items share each one's launches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.weak_signal import Own
from csi_gpu.pipeline import batch, doubts
from csi_gpu.pipeline.correction import Correction, errors_of
from csi_gpu.pipeline.fast_decay import has_fast_decay
from csi_gpu.pipeline.fat_spectrum import about_fat, with_own_fat
from csi_gpu.pipeline.locate import locate
from csi_gpu.pipeline.model_check import Verdict, check_model, judged
from csi_gpu.pipeline.neighbourhood import Neighbourhood, measure_neighbourhoods
from csi_gpu.pipeline.noise import measure_noise
from csi_gpu.pipeline.refine import Convergence, refine
from csi_gpu.pipeline.regions import about_regions
from csi_gpu.pipeline.sample import Sample, take_sample
from csi_gpu.pipeline.settings import Fitting, GivenMaps, Settings
from csi_gpu.pipeline.sign import Sign, decide_sign
from csi_gpu.pipeline.slabs import Plan, SlabReader
from csi_gpu.pipeline.timing import settle_echo_times
from csi_gpu.pipeline.unwrap import unwrap
from csi_gpu.pipeline.validity import Criteria, silicone_search
from csi_gpu.solvers.echoes import EchoReader, survey
from csi_gpu.solvers.sampling import scarcity

PASSES = 3  # over the slabs; after each slab, `advance` is told how many items it held


class Report(NamedTuple):
    """On one item."""

    fitting: Fitting
    scale: float  # of the signals that were fitted
    noise: float  # in the echoes' units
    fits_model: bool | None
    convergence: Convergence
    notes: list[str]


class Separated(NamedTuple):
    maps: Maps
    fitting: Fitting
    sign: Sign
    reports: list[Report]


def run(
    values: Array, given: GivenMaps, settings: Settings, plan: Plan, advance: Callable[[int], Any]
) -> Separated:
    echoes = batch.as_items(
        values, settings.fitting.model, settings.shape, settings.coil_axis, given.mask
    )
    given = GivenMaps._make(batch.map_as_items(x, settings.shape) for x in given)
    items, size = np.arange(math.prod(settings.shape[:-3])), plan.items_at_once
    readers = [r for first in items[::size] for r in survey(echoes, items[first : first + size])]
    settings = settle_echo_times(readers, settings)
    sign = decide_sign(readers, settings, plan.room)
    reports: dict[int, Report] = {}

    def groups() -> Iterator[tuple[np.ndarray, Maps]]:
        for reader, own in _by_model(readers, sign.corrections, settings):
            errors = errors_of([sign.corrections[item] for item in reader.items.tolist()])
            reader = reader._replace(sign=reader.sign * (-1) ** sign.conjugated, errors=errors)
            for alike, around in measure_neighbourhoods(reader, settings.voxel_size):
                slabs = SlabReader(alike, plan.slabs, advance)
                maps, found = _solve(slabs, batch.given_for(given, alike.items), around, sign, own)
                reports.update(zip(alike.items.tolist(), found, strict=True))
                del slabs
                yield alike.items, maps
                del maps

    maps = batch.joined(groups(), settings.shape)
    return Separated(maps, settings.fitting, sign, [reports[i] for i in items.tolist()])


def _by_model(
    readers: list[EchoReader], corrections: list[Correction], settings: Settings
) -> Iterator[tuple[EchoReader, Settings]]:
    """An item that is fitted with its own fat shares no launch."""
    for reader in readers:
        if not settings.calibrates_fat:
            yield reader, settings
            continue
        for place, item in enumerate(reader.items.tolist()):
            fitting = with_own_fat(settings.fitting, corrections[item].fat)
            yield reader.select(np.array([place])), replace(settings, fitting=fitting)


def _solve(
    slabs: SlabReader, given: GivenMaps, around: Neighbourhood, sign: Sign, settings: Settings
) -> tuple[Maps, list[Report]]:
    fitting = settings.fitting
    fits = locate(slabs, given.initial, around, fitting)
    noise = measure_noise(slabs, fits, given.noise, settings)
    fits = judged(fits, noise, fitting)
    sample = take_sample(slabs, fits, noise, fitting)
    verdicts, confidence = check_model(slabs, fits, sample, sign, settings)
    field, at_edge = fits.own.fieldmap, {}
    if given.initial is None:
        field = unwrap(fits, fitting.search.ruler.period, noise)
        at_edge = doubts.about_field(field, sample, fitting)
    start = [Own(field, fits.own.r2star, fits.own.compliance, fits.energy)]  # `refine` frees it
    del fits, field
    fast = has_fast_decay(sample, fitting)
    judgement = confidence, _criteria(verdicts, sample, given, sign, fitting)
    maps, ends = refine(
        slabs, start.pop(), given.bound, noise, around.couplings, settings, fast, *judgement
    )
    regions, scales = about_regions(maps, sample, given.mask, fitting), slabs.reader.scale
    sigmas = noise.typical.entries**0.5 / scales
    scarce, reports = scarcity(sample.counts.visible, sample.visible), []
    for item, (fits_model, notes, _) in enumerate(verdicts):
        notes = [*notes, *filter(None, [at_edge.get(item)])]
        is_explained = fits_model is False or sign.is_wrong  # which would spoil the rest too
        notes += [] if is_explained else regions.get(item, [])
        fat = about_fat(sign.corrections[slabs.reader.items[item]].fat, scarce[item], settings)
        notes += [fat] if fat and (settings.calibrates_fat or not is_explained) else []
        reports.append(Report(fitting, scales[item], sigmas[item], fits_model, ends[item], notes))
    return maps._replace(fast_decay=None, silicone=None), reports


def _criteria(
    verdicts: list[Verdict], sample: Sample, given: GivenMaps, sign: Sign, fitting: Fitting
) -> Criteria:
    is_sound = np.array([not (verdict.has_fault or sign.is_wrong) for verdict in verdicts])
    has_r2star = fitting.fixed_r2star is None
    # With three echoes, a dip by fat in the last could pass for a signal that has gone.
    is_pooled = has_r2star and given.bound is not None and len(fitting.model.echo_times) > 3
    largest = fitting.goal.largest_r2star * is_pooled
    return Criteria(is_sound, has_r2star, largest, silicone_search(sample, fitting))

"""The whole of `separate`: its stages, in order. Many items share each one's launches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.echoes import EchoReader, survey
from csi_gpu.data.sampling import scarcity
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Own
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.pipeline.echo_errors.correction import errors_of
from csi_gpu.pipeline.echo_errors.fat_spectrum import about_fat, with_own_fat
from csi_gpu.pipeline.echo_errors.sign import Sign, decide_sign
from csi_gpu.pipeline.fieldmap.locate import VoxelFits, locate, steps_to_locate
from csi_gpu.pipeline.fieldmap.neighbourhood import Neighbourhood, measure_neighbourhoods
from csi_gpu.pipeline.fieldmap.timing import settle_echo_times
from csi_gpu.pipeline.fieldmap.unwrap import unwrap
from csi_gpu.pipeline.measures.composition import with_free_spectrum
from csi_gpu.pipeline.measures.magnitudes import fit_magnitudes
from csi_gpu.pipeline.quality import protocol
from csi_gpu.pipeline.quality.model_check import Verdict, check_model, judged
from csi_gpu.pipeline.quality.noise import measure_noise
from csi_gpu.pipeline.quality.regions import about_regions
from csi_gpu.pipeline.quality.sample import Sample, take_sample
from csi_gpu.pipeline.quality.validity import Criteria, silicone_search
from csi_gpu.pipeline.refine.descent import steps_to_refine
from csi_gpu.pipeline.refine.fast_decay import has_fast_decay
from csi_gpu.pipeline.refine.final import refine
from csi_gpu.pipeline.setup import batch
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Report, Settings
from csi_gpu.pipeline.setup.slabs import Plan, Slab, SlabReader
from csi_gpu.tuning.measures import COMPOSITION_STEPS


class Separated(NamedTuple):
    maps: Maps
    fitting: Fitting
    sign: Sign
    reports: list[Report]


def run(
    values: Array, given: GivenMaps, settings: Settings, plan: Plan, advance: Callable[[int], Any]
) -> Separated:
    """After each slab of a pass, `advance` is told how many items it held."""
    echoes = batch.as_items(values, settings, given.mask)
    given = GivenMaps._make(batch.map_as_items(x, settings.four_axes) for x in given)
    items, size = np.arange(math.prod(settings.items)), plan.items_at_once
    parts = (items[first : first + size] for first in items[::size])
    readers = [reader for part in parts for reader in survey(echoes, part, settings.has_phase)]
    settings = settle_echo_times(readers, settings)
    sign = decide_sign(readers, settings, plan.room)
    reports: dict[int, Report] = {}

    def groups() -> Iterator[tuple[np.ndarray, Maps]]:
        for reader, around, own in _groups(readers, sign, settings):
            slabs = SlabReader(reader, plan.slabs, advance)
            maps_given = batch.given_for(given, reader.items)
            if around is None:
                maps, found = fit_magnitudes(slabs, maps_given.noise, own)
            else:
                maps, found = _solve(slabs, maps_given, around, sign, own)
            reports.update(zip(reader.items.tolist(), found, strict=True))
            del slabs
            yield reader.items, maps
            del maps

    maps = batch.joined(groups(), settings)
    return Separated(maps, settings.fitting, sign, [reports[i] for i in items.tolist()])


def _groups(
    readers: list[EchoReader], sign: Sign, settings: Settings
) -> Iterator[tuple[EchoReader, Neighbourhood | None, Settings]]:
    """The items that can share their launches, corrected. Magnitudes need no neighbourhood."""
    if settings.calibrates_fat:  # each has its own model
        readers = [r.select(np.array([i])) for r in readers for i in range(len(r.items))]
    for reader in readers:
        own = [sign.corrections[item] for item in reader.items.tolist()]
        signs = np.where(sign.conjugated[reader.items], -reader.sign, reader.sign)
        reader = reader._replace(sign=signs, errors=errors_of(own))
        fitting = with_own_fat(settings.fitting, own[0].fat if settings.calibrates_fat else None)
        if not settings.has_phase:
            yield reader, None, settings
            continue
        for alike, around in measure_neighbourhoods(reader, settings.voxel_size):
            yield alike, around, replace(settings, fitting=fitting)


def _solve(
    slabs: SlabReader, given: GivenMaps, around: Neighbourhood, sign: Sign, settings: Settings
) -> tuple[Maps, list[Report]]:
    fitting = settings.fitting
    fits = locate(slabs, given.initial, around, fitting)
    noise = measure_noise(slabs, fits, given.noise, settings)
    if settings.counts:
        fits = _with_best_spectrum(slabs, fits, noise.variance, settings)
    fits = judged(fits, noise, fitting)
    sample = take_sample(slabs, fits, noise, fitting)
    verdicts, confidence = check_model(slabs, fits, sample, sign, settings)
    field, at_edge = fits.own.fieldmap, {}
    if given.initial is None:
        field = unwrap(fits, fitting.search.wrapping.period, noise)
        at_edge = protocol.about_field(field, sample, fitting)
    start = [Own(field, fits.own.r2star, fits.own.inverse_curvature, fits.energy)]
    del fits, field  # so that `refine` can free them
    fast = has_fast_decay(sample, fitting)
    is_wrong = sign.is_wrong[slabs.reader.items]
    judgement = confidence, _criteria(verdicts, is_wrong, sample, given, fitting)
    maps, ends = refine(
        slabs, start.pop(), given.bound, noise, around.couplings, settings, fast, *judgement
    )
    regions, scales = about_regions(maps, sample, given.mask, fitting), slabs.reader.scale
    sigmas = noise.typical.entries**0.5 / scales
    steps = steps_to_locate(given.initial) + steps_to_refine(given.bound)
    steps += COMPOSITION_STEPS * bool(settings.counts)
    scarce, reports = scarcity(sample.counts.visible, sample.visible), []
    for item, (fits_model, notes, _) in enumerate(verdicts):
        notes = [*notes, *filter(None, [at_edge.get(item)])]
        is_explained = fits_model is False or is_wrong[item]  # which would spoil the rest too
        notes += [] if is_explained else regions.get(item, [])
        fat = about_fat(sign.corrections[slabs.reader.items[item]].fat, scarce[item], settings)
        notes += [fat] if fat and (settings.calibrates_fat or not is_explained) else []
        reports.append(
            Report(fitting, scales[item], sigmas[item], fits_model, steps, *ends[item], notes)
        )
    return maps._replace(fast_decay=None, silicone=None), reports


def _with_best_spectrum(
    slabs: SlabReader, fits: VoxelFits, noise2: Array, settings: Settings
) -> VoxelFits:
    """The model is to be judged by what the fit of the composition leaves."""

    def in_slab(signals: Signals, slab: Slab, _: object) -> Array:
        fieldmap, r2star, variance = map(slab.of, (*fits.own[:2], noise2))
        residual = with_free_spectrum(signals, fieldmap, r2star, variance, settings).residual
        return 0.5 * residual * residual

    return fits._replace(own=fits.own._replace(value=slabs.gather(in_slab, is_a_pass=False)))


def _criteria(
    verdicts: list[Verdict],
    is_wrong: np.ndarray,
    sample: Sample,
    given: GivenMaps,
    fitting: Fitting,
) -> Criteria:
    is_sound = ~(is_wrong | [verdict.has_fault for verdict in verdicts])
    has_r2star = fitting.fixed_r2star is None
    # With three echoes, a dip by fat in the last could pass for a signal that has gone.
    is_pooled = has_r2star and given.bound is not None and len(fitting.model.echo_times) > 3
    largest = fitting.goal.largest_r2star * is_pooled
    return Criteria(is_sound, has_r2star, largest, silicone_search(sample, fitting))

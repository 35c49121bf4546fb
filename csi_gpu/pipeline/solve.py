"""The stages for one group of items: two replayed ones, with the host's checks between them."""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import Bundle, bundle, fetch_record
from csi_gpu.data.reductions import count_voxels, unstack_as
from csi_gpu.data.sampling import is_map
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.quality.counting import Marks
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.fieldmap.locate import count_polishing_steps, locate
from csi_gpu.pipeline.fieldmap.unwrap import (
    Unwrapping,
    centre_periods,
    finish_unwrapping,
    start_unwrapping,
)
from csi_gpu.pipeline.measures.composition import judge_by_best_spectrum
from csi_gpu.pipeline.quality.model_check import (
    Symptoms,
    check_model,
    lower_confidence,
    measure_confidence,
    measure_symptoms,
)
from csi_gpu.pipeline.quality.noise import measure_noise
from csi_gpu.pipeline.quality.regions import LeftOut, Regions, describe_regions, mark_left_out
from csi_gpu.pipeline.quality.report import Ending, report_items
from csi_gpu.pipeline.quality.sample import Sample, take_sample
from csi_gpu.pipeline.quality.validity import Judgement, choose_criteria
from csi_gpu.pipeline.refine.bound import descend_under_bound, has_callers_bound
from csi_gpu.pipeline.refine.final import Mapped, map_descended, refine_and_map
from csi_gpu.pipeline.refine.states import Descended
from csi_gpu.pipeline.setup.group import Group, GroupResult
from csi_gpu.tuning.measures import COMPOSITION_STEPS
from csi_gpu.tuning.refine import BOUND_STEPS


class _FirstStatistics(NamedTuple):
    symptoms: Symptoms
    is_growing: Array | None  # whether each item's unwrapping has more to do


class _Start(NamedTuple):
    """What the descent starts from, and uses up."""

    own: Own
    unwrapping: Unwrapping | None


class _FirstFit(NamedTuple):
    signals: Signals | None  # of a volume that is one slab
    start: _Start
    noise: Noise
    confidence: Array
    sample: Sample
    statistics: Bundle[_FirstStatistics]


class _FinalFit(NamedTuple):
    maps: Maps
    left_out: LeftOut
    ending: Bundle[Ending]


def solve_group(group: Group, signs: Sequence[Sign]) -> GroupResult:
    """Fit one group of items, each of which has its entry in `signs`."""
    first = _fit_each_voxel(group)
    group = group._replace(slabs=group.slabs._replace(whole=first.signals))
    statistics = fetch_record(first.statistics)
    checks = check_model(group, statistics.symptoms, first.sample, signs)
    judgement = Judgement(
        noise=first.noise,
        confidence=lower_confidence(first.confidence, checks),
        criteria=choose_criteria(checks, signs, group.fitting),
        sample=first.sample,
    )
    unwrapping = finish_unwrapping(first.start.unwrapping, statistics.is_growing)
    start = Handover([_Start(first.start.own, unwrapping)])
    del first, unwrapping  # the next stage frees `start` as it goes, which lowers the peak

    if has_callers_bound(group):  # how long that takes depends on the data, so the host steers it
        descended = descend_under_bound(group, Handover([_unwrap(start)]), judgement.noise)
        final = _finish_descended(group, descended, judgement)
    else:
        final = _finish(group, start, judgement)

    ending = fetch_record(final.ending)
    regions = Regions(
        maps=final.maps,
        left_out=final.left_out,
        where=judgement.sample.where,
        marked=unstack_as(Marks, ending.marked),
        seen=checks.counts,
    )
    notes = describe_regions(regions, group.fitting)
    return GroupResult(
        items=group.reader.items,
        maps=final.maps,
        reports=report_items(group, signs, checks, ending, notes),
        fitted_voxels=int(ending.fitted_voxels.sum()),
    )


@replayed
def _fit_each_voxel(group: Group) -> _FirstFit:
    """Fit each voxel on its own, measure what the checks need, and begin to unwrap."""
    group = group._replace(slabs=group.slabs.load())
    fits = locate(group)
    noise = measure_noise(group, fits)
    if group.settings.composition_unknowns:
        fits = judge_by_best_spectrum(group, fits, noise)
    confidence = measure_confidence(fits, noise, group.fitting)
    sample, counts = take_sample(group, fits, confidence, noise)
    symptoms = measure_symptoms(group, fits, noise, sample, counts)
    unwrapping = start_unwrapping(group, fits, noise)
    own = Own(
        fieldmap=fits.own.fieldmap,
        r2star=fits.own.r2star,
        inverse_curvature=fits.own.inverse_curvature,
        energy=fits.energy,
    )
    is_growing = None if unwrapping is None else unwrapping.forest.is_growing.array
    return _FirstFit(
        signals=group.slabs.whole,
        start=_Start(own, unwrapping),
        noise=noise,
        confidence=confidence,
        sample=sample,
        statistics=bundle(_FirstStatistics(symptoms, is_growing)),
    )


@replayed
def _unwrap(start: Handover[_Start]) -> Own:
    own, unwrapping = start.pop()
    if unwrapping is None:
        return own
    return own._replace(fieldmap=centre_periods(unwrapping, own.fieldmap, own.energy))


@replayed
def _finish(group: Group, start: Handover[_Start], judgement: Judgement) -> _FinalFit:
    mapped = refine_and_map(group, Handover([_unwrap(start)]), judgement)
    return _summarise(group, mapped, judgement.sample)


@replayed
def _finish_descended(
    group: Group, descended: Handover[Descended], judgement: Judgement
) -> _FinalFit:
    mapped = map_descended(group, descended, judgement)
    return _summarise(group, mapped, judgement.sample)


def _summarise(group: Group, mapped: Mapped, sample: Sample) -> _FinalFit:
    maps = mapped.maps
    left_out, marked = mark_left_out(maps, mapped.reasons, sample, group.given.mask)
    ending = Ending(
        fitted_voxels=count_voxels(maps.mask, like=maps.r2star),
        marked=marked,
        violation=mapped.violation,
        unsettled=mapped.unsettled,
        steps=_count_steps(group),
    )
    return _FinalFit(maps=maps, left_out=left_out, ending=bundle(ending))


def _count_steps(group: Group) -> int:
    steps = count_polishing_steps(group)
    steps += BOUND_STEPS if is_map(group.given.bound) else 1
    if group.settings.composition_unknowns:
        steps += COMPOSITION_STEPS
    return steps

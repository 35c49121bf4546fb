"""The stages for one group of items: two plans, with the host's verdicts between them."""

import math
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import Handover, replayed
from csi_gpu.data.sampling import count_in, counted, fetched_together
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import scarcity
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.pipeline.echo_errors.fat_spectrum import about_fat
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.fieldmap.locate import VoxelFits, locate, steps_to_locate
from csi_gpu.pipeline.fieldmap.neighbourhood import Neighbourhood
from csi_gpu.pipeline.fieldmap.unwrap import (
    Forest,
    Pyramid,
    blocks_to_unwrap,
    grown,
    planted,
    unwrapped,
)
from csi_gpu.pipeline.measures.composition import with_free_spectrum
from csi_gpu.pipeline.quality import protocol
from csi_gpu.pipeline.quality.model_check import (
    Symptoms,
    Verdict,
    check_model,
    measure_confidence,
    symptoms_of,
)
from csi_gpu.pipeline.quality.noise import measure_noise
from csi_gpu.pipeline.quality.regions import about_regions, left_out
from csi_gpu.pipeline.quality.sample import Counts, Sample, take_sample
from csi_gpu.pipeline.quality.validity import Criteria, silicone_search
from csi_gpu.pipeline.refine.descent import steps_to_refine
from csi_gpu.pipeline.refine.final import refine
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Report, Settings
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader
from csi_gpu.tuning.measures import COMPOSITION_STEPS


class _Examined(NamedTuple):
    own: Own
    confidence: Array
    noise: Noise
    sample: Sample
    counts: Array
    symptoms: Symptoms
    blocks: Pyramid | None  # if the field is to be unwrapped
    forest: Forest | None
    near_edge: Array | None  # if it cannot be


class _Finished(NamedTuple):
    maps: Maps
    marks: Planes  # of the voxels left out
    used: Array
    left_out: Array
    violation: Array
    unsettled: list[Array]


def solve(
    slabs: SlabReader,
    given: GivenMaps,
    has_gaps: bool,
    around: Neighbourhood,
    sign: Sign,
    settings: Settings,
) -> tuple[Maps, list[Report], int]:
    """Also how many voxels were fitted. `has_gaps` is as for `locate`."""
    reader, fitting = slabs.reader, settings.fitting
    found = _examine(slabs, given, has_gaps, around, settings)
    own, confidence, noise, sample, counts, symptoms, blocks, forest, near_edge = found
    is_growing = Later(forest.is_growing.array) if forest else None
    numbers = (reader.scale.array, noise.typical.array, counts, near_edge, *symptoms)
    scales, typical, counts, near_edge, *on_host = fetched_together(numbers)

    counts, is_wrong = Counts._make(counts), sign.is_wrong[reader.items]
    scarce = scarcity(np, counts.visible, math.prod(sample.visible.shape[1:]))
    verdicts, confidence = check_model(
        reader, confidence, Symptoms._make(on_host), counts, scarce, sign, settings
    )
    at_edge = {} if near_edge is None else protocol.about_field(near_edge, counts, fitting)
    tree = forest and is_growing and grown(forest, is_growing, fitting.search.wrapping.period)
    start = Handover([own, blocks, tree])
    del found, own, blocks, forest, tree
    judgement = confidence, _criteria(verdicts, is_wrong, counts, given, fitting)
    end = _finish(slabs, start, given, noise, sample, around, settings, *judgement)

    used = Later(end.used)
    sums, violations, *moving = fetched_together((end.left_out, end.violation, *end.unsettled))
    regions = about_regions(end.maps, end.marks, sums, sample, counts, fitting)
    steps = steps_to_locate(given.initial) + steps_to_refine(given.bound)
    steps += COMPOSITION_STEPS * bool(settings.counts)
    sigmas, converged, reports = typical**0.5 / scales, (np.sum(moving, axis=0) <= 0).tolist(), []
    for item, (fits_model, notes, _) in enumerate(verdicts):
        notes = [*notes, *filter(None, [at_edge.get(item)])]
        is_explained = fits_model is False or is_wrong[item]  # which would spoil the rest too
        notes += [] if is_explained else regions.get(item, [])
        fat = about_fat(sign.corrections[reader.items[item]].fat, scarce[item], settings)
        notes += [fat] if fat and (settings.calibrates_fat or not is_explained) else []
        ending = steps, converged[item], float(violations[item])
        reports.append(Report(fitting, scales[item], sigmas[item], fits_model, *ending, notes))
    return end.maps._replace(fast_decay=None, silicone=None), reports, count_in(used)


@replayed
def _examine(
    slabs: SlabReader, given: GivenMaps, has_gaps: bool, around: Neighbourhood, settings: Settings
) -> _Examined:
    """Fit each voxel on its own, measure what the verdicts need, and begin to unwrap."""
    fitting = settings.fitting
    blocks = None
    forest = None
    near_edge = None
    fits = locate(slabs, given.initial, has_gaps, around, fitting)
    noise = measure_noise(slabs, fits, given.noise, settings)
    if settings.counts:
        fits = _with_best_spectrum(slabs, fits, noise.variance, settings)
    confidence = measure_confidence(fits, noise, fitting)
    sample, counts = take_sample(slabs, fits, confidence, noise, fitting)
    symptoms, period = symptoms_of(slabs, fits, fitting), fitting.search.wrapping.period
    if given.initial is None and period:
        blocks = blocks_to_unwrap(fits, noise, given.previous, period, around.plane)
        forest = planted(blocks.levels[-1], period)
    elif given.initial is None:
        near_edge = protocol.near_edge(fits.own.fieldmap, sample, fitting)
    own = Own(fits.own.fieldmap, fits.own.r2star, fits.own.inverse_curvature, fits.energy)
    return _Examined(own, confidence, noise, sample, counts, symptoms, blocks, forest, near_edge)


@replayed
def _finish(
    slabs: SlabReader,
    start: Handover,
    given: GivenMaps,
    noise: Noise,
    sample: Sample,
    around: Neighbourhood,
    settings: Settings,
    confidence: Array,
    criteria: Criteria,
) -> _Finished:
    """`start` holds each voxel's own fit; then its blocks and their tree, or twice None."""
    tree, blocks = start.pop(), start.pop()
    if tree is not None:
        period = settings.fitting.search.wrapping.period
        field = unwrapped(tree, blocks, start[0].fieldmap, start[0].energy, period)
        start[0] = start[0]._replace(fieldmap=field)
        del tree, blocks, field
    maps, violation, unsettled = refine(
        slabs, start.pop(), given.bound, noise, around, settings, confidence, criteria
    )
    marks, sums = left_out(maps, sample, given.mask)
    return _Finished(maps, marks, counted(maps.mask, maps.r2star), sums, violation, unsettled)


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
    counts: Counts,
    given: GivenMaps,
    fitting: Fitting,
) -> Criteria:
    is_sound = ~(is_wrong | [verdict.has_fault for verdict in verdicts])
    has_r2star = fitting.fixed_r2star is None
    return Criteria(per_item(is_sound), has_r2star, silicone_search(counts, fitting))

"""The whole of `separate`: a first look at all items, and then the groups that share launches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.echoes import Echoes, EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.items import group_alike, take_items
from csi_gpu.data.reductions import count_voxels, finish_sums
from csi_gpu.data.survey import survey
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.pipeline.echo_errors.correction import stack_errors
from csi_gpu.pipeline.echo_errors.fat_spectrum import with_own_fat
from csi_gpu.pipeline.echo_errors.sign import Sign, decide_signs
from csi_gpu.pipeline.fieldmap.timing import settle_echo_times
from csi_gpu.pipeline.measures.magnitudes import fit_magnitudes
from csi_gpu.pipeline.setup import batch
from csi_gpu.pipeline.setup.group import Group, GroupResult, Report
from csi_gpu.pipeline.setup.memory import MemoryPlan
from csi_gpu.pipeline.setup.neighbourhood import find_imaging_planes, measure_neighbourhood
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Settings
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.pipeline.solve import solve_group


class Separated(NamedTuple):
    maps: Maps
    fitting: Fitting
    signs: list[Sign]  # for each item, as are the reports
    reports: list[Report]
    fitted_voxels: int
    offered_voxels: int  # those in the caller's mask


class _Batch(NamedTuple):
    """What is known of all items before any is solved."""

    given: GivenMaps
    signs: list[Sign]
    settings: Settings
    plan: MemoryPlan


class _Kind(NamedTuple):
    """What the items of a group have in common."""

    plane: Axes
    has_gaps: bool
    own_fat: int | None  # the item's place, if it has a spectrum of its own


def run(values: Array, given: GivenMaps, settings: Settings, plan: MemoryPlan) -> Separated:
    echoes = batch.arrange_echoes(values, given.mask, settings)
    readers = _survey_in_parts(echoes, plan.items_at_once, settings.has_phase)
    settings = settle_echo_times(readers, settings)
    signs = decide_signs(readers, settings, plan.room)
    known = _Batch(batch.arrange_maps(given, settings), signs, settings, plan)
    result = batch.join_results(_solve_each_group(readers, known), settings)
    return Separated(
        maps=result.maps,
        fitting=settings.fitting,
        signs=signs,
        reports=result.reports,
        fitted_voxels=result.fitted_voxels,
        offered_voxels=_count_offered(echoes),
    )


def _survey_in_parts(echoes: Echoes, items_at_once: int, needs_phase: bool) -> list[EchoReader]:
    items = np.arange(echoes.values.shape[1])
    parts = (items[first : first + items_at_once] for first in range(0, len(items), items_at_once))
    return [reader for part in parts for reader in survey(echoes, part, needs_phase)]


def _solve_each_group(readers: Sequence[EchoReader], known: _Batch) -> Iterator[GroupResult]:
    for reader in readers:
        if known.settings.has_phase:
            for group in _form_groups(reader, known):
                yield solve_group(group, _signs_of(group.reader, known))
        else:
            given = batch.take_given(known.given, reader.items)
            yield fit_magnitudes(SlabReader(reader, known.plan.slabs), given.noise, known.settings)


def _form_groups(reader: EchoReader, known: _Batch) -> Iterator[Group]:
    """Split a reader's items into those that can share their launches, and correct their echoes."""
    settings = known.settings
    count = len(reader.items)
    around = measure_neighbourhood(reader, settings.voxel_size)
    planes = find_imaging_planes(around, count)
    gaps = _find_gaps(known.given.initial, reader.items)
    own_fats = range(count) if settings.calibrates_fat else [None] * count
    for kind, places in group_alike(map(_Kind, planes, gaps, own_fats)).items():
        alike = reader.select(places)
        signs = _signs_of(alike, known)
        if settings.calibrates_fat:
            fitting = with_own_fat(known.settings.fitting, signs[0].correction.fat)
            settings = replace(known.settings, fitting=fitting)
        yield Group(
            slabs=SlabReader(_correct(alike, signs), known.plan.slabs),
            given=batch.take_given(known.given, alike.items),
            has_gaps=kind.has_gaps,
            around=around.select(places, kind.plane),
            settings=settings,
        )


def _signs_of(reader: EchoReader, known: _Batch) -> list[Sign]:
    return [known.signs[item] for item in reader.items.tolist()]


def _correct(reader: EchoReader, signs: Sequence[Sign]) -> EchoReader:
    factors = np.array([sign.factor for sign in signs])
    return reader.signed(factors, stack_errors([sign.correction for sign in signs]))


def _find_gaps(initial: Array | None, items: np.ndarray) -> list[bool]:
    if initial is None:
        return [False] * len(items)
    (gaps,) = fetch(finish_sums(statistics.count_not_finite(take_items(initial, items))))
    return [count > 0 for count in gaps.tolist()]


def _count_offered(echoes: Echoes) -> int:
    if echoes.mask is None:
        return math.prod(echoes.values.shape[1:])
    return int(fetch(count_voxels(echoes.mask, like=echoes.values[0, ...])).sum())

"""The whole of `separate`: a first look at all items, and then the groups that share launches."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import count_in, counted
from csi_gpu.data.survey import Survey, surveyed
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.pipeline.echo_errors.correction import errors_of
from csi_gpu.pipeline.echo_errors.fat_spectrum import with_own_fat
from csi_gpu.pipeline.echo_errors.sign import Sign, decide_sign
from csi_gpu.pipeline.fieldmap.neighbourhood import Comparison, Neighbourhood
from csi_gpu.pipeline.fieldmap.timing import settle_echo_times
from csi_gpu.pipeline.measures.magnitudes import fit_magnitudes
from csi_gpu.pipeline.setup import batch
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Report, Settings
from csi_gpu.pipeline.setup.slabs import Plan, SlabReader
from csi_gpu.pipeline.solve import solve


class Separated(NamedTuple):
    maps: Maps
    fitting: Fitting
    sign: Sign
    reports: list[Report]
    counts: tuple[int, int]  # of the voxels that were fitted, and of those asked for


def run(values: Array, given: GivenMaps, settings: Settings, plan: Plan, advance: Any) -> Separated:
    """After each slab of a pass, `advance` is told how many items it held, unless it is None."""
    echoes = batch.as_items(values, settings, given.mask)
    given = GivenMaps._make(batch.map_as_items(x, settings.four_axes) for x in given)
    items, size = np.arange(math.prod(settings.items)), plan.items_at_once
    asked = None if given.mask is None else Later(counted(given.mask, values))
    known = None
    if given.initial is not None:
        known = Later(counted(array_namespace(values).isfinite(given.initial), values))
    parts = (items[first : first + size] for first in items[::size])
    surveys = [Survey(echoes, part, settings.has_phase) for part in parts]
    if settings.if_rounded:
        settings = surveyed(surveys, functools.partial(settle_echo_times, settings=settings))

    def first_look(readers: list[EchoReader]) -> tuple[Any, Sign]:
        compared = [settings.has_phase and Comparison(x, settings.voxel_size) for x in readers]
        return zip(readers, compared, strict=True), decide_sign(readers, settings, plan.room)

    compared, sign = surveyed(surveys, first_look)
    voxels, used, reports = math.prod(settings.shape), list[int](), dict[int, Report]()
    has_gaps = known is not None and count_in(known) < voxels

    def groups() -> Iterator[tuple[np.ndarray, Maps]]:
        for reader, around, own in _groups(compared, sign, settings):
            slabs = SlabReader.of(reader, plan.slabs, advance)
            maps_given = batch.given_for(given, reader.items)
            if around is None:
                maps, found, count = fit_magnitudes(slabs, maps_given.noise, own)
            else:
                maps, found, count = solve(slabs, maps_given, has_gaps, around, sign, own)
            reports.update(zip(reader.items.tolist(), found, strict=True))
            used.append(count)
            del slabs
            yield reader.items, maps
            del maps

    maps = batch.joined(groups(), settings)
    counts = sum(used), voxels if asked is None else count_in(asked)
    return Separated(maps, settings.fitting, sign, [reports[i] for i in items.tolist()], counts)


def _groups(
    compared: Iterable[tuple[EchoReader, Comparison]], sign: Sign, settings: Settings
) -> Iterator[tuple[EchoReader, Neighbourhood | None, Settings]]:
    """The items that can share their launches, corrected. Magnitudes need no neighbourhood."""
    for reader, comparison in compared:
        if not settings.has_phase:
            yield reader, None, settings
            continue
        for which, around in comparison.groups(len(reader.items), alone=settings.calibrates_fat):
            alike, own = reader.select(which), settings
            corrections = [sign.corrections[item] for item in alike.items.tolist()]
            if settings.calibrates_fat:
                own = replace(own, fitting=with_own_fat(own.fitting, corrections[0].fat))
            signs = np.where(sign.conjugated[alike.items], -1.0, 1.0)
            yield alike.signed(signs, errors_of(corrections)), around, own

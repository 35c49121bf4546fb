"""Mark the voxels whose PDFF and R2* can be reported, and keep the reasons against the others."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.compiler.language import Direction
from csi_gpu.data.reductions import sum_windows
from csi_gpu.data.sampling import plane_axes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Pooled
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.quality import silicone, validity
from csi_gpu.kernels.quality.counting import Counts
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.quality.model_check import Checks
from csi_gpu.pipeline.quality.sample import Sample, shifts_at
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned


class SiliconeSearch(NamedTuple):
    shifts: silicone.Shifts  # silicone's is for each item, and zero in those without a sign of it
    wrapping: Wrapping


class Criteria(NamedTuple):
    is_sound: EachItem  # 0 if a fault spoils all of it, and else 1
    has_r2star: bool
    silicone: SiliconeSearch | None = None


class Judgement(NamedTuple):
    """What the final maps are judged by."""

    noise: Noise
    confidence: Array
    criteria: Criteria
    sample: Sample


class Reasons(NamedTuple):
    """Maps of why voxels are not valid, for the warnings."""

    fast_decay: Array  # see `validity.Tests`
    silicone: Array | None  # 1 or more where it was found


def choose_criteria(checks: Checks, signs: Sequence[Sign], fitting: Fitting) -> Criteria:
    pairs = zip(checks.verdicts, signs, strict=True)
    is_sound = [not (verdict.has_fault or sign.is_wrong) for verdict, sign in pairs]
    return Criteria(
        is_sound=per_item(np.array(is_sound)),
        has_r2star=fitting.fixed_r2star is None,
        silicone=_plan_silicone_search(checks.counts, fitting),
    )


def mark_valid(
    maps: Maps, signals: Signals, noise: Noise, criteria: Criteria, pooled: Pooled | None = None
) -> tuple[Maps, Reasons]:
    """Add the two maps of validity to maps that have their confidence."""
    assert maps.swap_confidence is not None
    measures = validity.Measures(
        confidence=maps.swap_confidence,
        pdff_std=maps.pdff_std,
        r2star=maps.r2star,
        r2star_std=maps.r2star_std,
    )
    tests = validity.tests(signals, measures, noise, pooled)
    foreign = None
    if criteria.silicone is not None:
        foreign = _find_silicone(maps, tests.pdff, criteria.silicone)
    both = (tests.pdff, tests.r2star)
    allowed = (criteria.is_sound, criteria.is_sound if criteria.has_r2star else 0.0)
    pdff_valid, r2star_valid = validity.verdicts(both, sum_windows(both), foreign, allowed)
    maps = maps._replace(pdff_valid=pdff_valid, r2star_valid=r2star_valid)
    return maps, Reasons(fast_decay=tests.fast_decay, silicone=foreign)


def _plan_silicone_search(counts: Counts, fitting: Fitting) -> SiliconeSearch | None:
    has_sign = counts.beside_silicone > tuned.SILICONE_RIM_SHARE * counts.visible
    if not (has_sign.any() and _can_tell_silicone(fitting)):
        return None
    shifts = shifts_at(fitting.field_strength)
    shifts = shifts._replace(silicone=per_item(shifts.silicone * has_sign))
    return SiliconeSearch(shifts=shifts, wrapping=fitting.search.wrapping)


def _can_tell_silicone(fitting: Fitting) -> bool:
    """Some echoes show its line where they show that of water or of fat."""
    if is_two_point(fitting.model) or sorted(fitting.model.is_fat) != [False, True]:
        return False
    shifts = shifts_at(fitting.field_strength)
    period = fitting.search.wrapping.period or math.inf
    gaps = (shifts.silicone, shifts.silicone - shifts.fat)
    apart = min(abs(math.remainder(gap, period)) for gap in gaps)
    tolerance = tuned.SILICONE_TOLERANCE_SHARE * shifts.silicone
    return apart > tuned.SILICONE_APART_TOLERANCES * tolerance


def _find_silicone(maps: Maps, test: Array, search: SiliconeSearch) -> Array:
    """Give 1 or more where two of the four directions in the plane find it."""
    count = statistics.fill(test, 0.0)
    for axis in plane_axes(test):
        for reverse in (False, True):
            count = silicone.sightings(
                Direction(axis, reverse),
                (test, test),
                count=count,
                test=test,
                fieldmap=maps.fieldmap,
                pdff=maps.pdff,
                shifts=search.shifts,
                wrapping=search.wrapping,
            )
    return count

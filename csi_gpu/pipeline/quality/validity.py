"""Mark the voxels whose PDFF and R2* can be reported, and keep the reasons against the others."""

import math
from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.language import Direction
from csi_gpu.data.sampling import plane_axes, window_sums
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Pooled
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.quality import silicone, validity
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.pipeline.quality.sample import Counts, shifts_at
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned


class Silicone(NamedTuple):
    """How to look for it. Its shift is for each item, and zero in those without a sign of it."""

    shifts: silicone.Shifts
    wrapping: Wrapping


class Criteria(NamedTuple):
    is_sound: float  # for each item: 0 if a fault spoils all of it
    has_r2star: bool
    silicone: Silicone | None = None


class Validity(NamedTuple):
    """As in `Maps`."""

    pdff_valid: Array
    r2star_valid: Array
    fast_decay: Array
    silicone: Array | None


def silicone_search(counts: Counts, fitting: Fitting) -> Silicone | None:
    """In the items with a sign of it."""
    model, wrapping = fitting.model, fitting.search.wrapping
    shifts = shifts_at(fitting.field_strength)
    which = counts.beside_silicone > tuned.WORTH_A_LOOK * counts.visible
    # These echoes may show its line where they show that of water or of fat.
    gaps = (shifts.silicone, shifts.silicone - shifts.fat)
    apart = min(abs(math.remainder(gap, wrapping.period or math.inf)) for gap in gaps)
    can_tell = apart > 2.5 * tuned.NEAR_SILICONE * shifts.silicone and not is_two_point(model)
    if can_tell and sorted(model.is_fat) == [False, True] and which.any():
        return Silicone(shifts._replace(silicone=per_item(shifts.silicone * which)), wrapping)
    return None


def validity_of(
    maps: Maps, signals: Signals, noise: Noise, criteria: Criteria, pooled: Pooled | None = None
) -> Validity:
    assert maps.swap_confidence is not None
    measures = validity.Measures(maps.swap_confidence, maps.pdff_std, maps.r2star, maps.r2star_std)
    tests = validity.tests(signals, measures, noise, pooled)
    foreign = criteria.silicone and _silicone(maps, tests.pdff, criteria.silicone)
    allowed = criteria.is_sound, criteria.is_sound if criteria.has_r2star else 0.0
    pdff, r2star = validity.verdicts(tests[:2], window_sums(tests[:2]), foreign, allowed)
    return Validity(pdff, r2star, tests.fast_decay, foreign)


def _silicone(maps: Maps, test: Array, how: Silicone) -> Array:
    """1 or more where two of the four directions in the plane find it."""
    assert maps.pdff is not None
    count = statistics.filled(test, 0.0)
    for way in (Direction(axis, reverse) for axis in plane_axes(test) for reverse in (False, True)):
        count = silicone.sightings(way, (test, test), count, test, maps.fieldmap, maps.pdff, *how)
    return count

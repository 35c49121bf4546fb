"""Which voxels can be reported.

A voxel that clearly passes or fails its test decides for itself. For the others, the majority of a
window decides: their own test depends on the very noise that is in their value, and would bias the
mean of those that pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where
from csi_gpu.kernels.core.arithmetic import clamp, norm2
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Pooled
from csi_gpu.tuning import quality as tuned

_BEYOND_DOUBT = 1.25  # any size above 1 would do


class Measures(NamedTuple):
    """A deviation is None where the noise is unknown."""

    confidence: Plane
    pdff_std: Plane | None
    r2star: Plane
    r2star_std: Plane | None


class Tests(NamedTuple):
    """1 for a pass, −1 for a failure and 0 in air. `_BEYOND_DOUBT` times that is beyond doubt."""

    pdff: Plane
    r2star: Plane
    fast_decay: Plane  # its R2*, or a lower bound where that cannot be measured; else zero


class _Doubts(NamedTuple):
    """Deviations are over their limits."""

    stands_out: Plane  # 1 if the voxel does so from the noise on its own, else 0
    is_tissue: Plane  # the same, with the help of its pool
    pdff: Plane
    r2star: Plane
    in_decay: Plane  # the confidence that R2* needs
    fast_decay: Plane


@kernel
def tests(
    xp: Namespace, signals: Signals, found: Measures, noise: Noise, pooled: Pooled | None
) -> Tests:
    doubts = _own_doubts(xp, signals, found, noise)
    if pooled is not None:
        is_pooled = (pooled.energy > 0) & (signals.energy > 0)
        weak = _pooled_doubts(xp, doubts, found.confidence, noise, pooled)
        doubts = only_where(xp, is_pooled, weak, doubts)
    return Tests(
        _mark(xp, found.confidence, doubts.pdff, doubts.stands_out > 0),
        _mark(xp, doubts.in_decay, doubts.r2star, doubts.is_tissue > 0),
        doubts.fast_decay,
    )


def _own_doubts(xp: Namespace, signals: Signals, found: Measures, noise: Noise) -> _Doubts:
    echoes, energy = signals
    zero = xp.zeros_like(signals.energy)
    is_tissue = energy > noise.threshold(xp)
    confidence = found.confidence
    of_pdff = zero if found.pdff_std is None else found.pdff_std / _pdff_limit(found.r2star)
    limit = tuned.VALID_R2STAR_STD + tuned.VALID_R2STAR_STD_SHARE * found.r2star
    of_r2star = zero if found.r2star_std is None else found.r2star_std / limit

    # A swap hardly changes a fast decay, so that needs only enough echoes above the noise.
    is_fast = found.r2star > tuned.FAST_R2STAR
    is_followed = (
        echoes[min(2, len(echoes) - 1)].abs2() > tuned.THIRD_ECHO_OVER_NOISE * noise.variance
    )
    in_decay = xp.where(is_followed, zero + tuned.DOUBTFUL_CONFIDENCE, tuned.HOPELESS_CONFIDENCE)
    in_decay = xp.where(is_fast, xp.maximum(confidence, in_decay), confidence)
    is_there = is_tissue | (norm2(echoes[:2]) > tuned.FIRST_ECHOES_OVER_NOISE * noise.variance)
    is_fading = norm2(echoes[:2]) > 2 * norm2(echoes[-2:])  # noise alone can fit as fast decay
    rate = xp.where(is_there & is_fast & is_fading, found.r2star, 0.0)
    flag = indicator(xp, is_tissue, energy)
    return _Doubts(
        stands_out=flag,
        is_tissue=flag,
        pdff=of_pdff,
        r2star=of_r2star,
        in_decay=in_decay,
        fast_decay=rate,
    )


def _pooled_doubts(
    xp: Namespace, own: _Doubts, confidence: Plane, noise: Noise, pooled: Pooled
) -> _Doubts:
    """A weak voxel's own deviations move with its values. What its pool expects does not."""
    is_present = pooled.presence > 0.5
    stands_out = own.stands_out > 0
    is_tissue = stands_out | (is_present & (pooled.energy > noise.floor))
    expected = pooled.pdff_std / (tuned.PURE_VOXEL_MARGIN * _pdff_limit(pooled.r2star))
    lowest, highest = (own.pdff / factor for factor in tuned.OWN_PDFF_STD_DECIDES)
    of_pdff = clamp(xp, expected, lowest, highest)

    # The deviation of a fast decay grows with it, so a lax limit would pass only the slowest fits.
    is_fast = is_present & (pooled.r2star > tuned.FAST_R2STAR)
    limit = tuned.POOLED_R2STAR_STD + tuned.POOLED_R2STAR_STD_SHARE * pooled.r2star
    is_slow = is_present & stands_out & (pooled.r2star < tuned.SLOW_R2STAR)
    is_precise = is_present & stands_out & (own.r2star < tuned.PRECISE_R2STAR_SHARE)
    of_r2star = xp.where(is_slow | is_precise, own.r2star, pooled.r2star_std / limit)
    in_decay = xp.where(is_fast, xp.maximum(confidence, tuned.DOUBTFUL_CONFIDENCE), confidence)
    rate = xp.where(of_r2star < 1, pooled.r2star, xp.maximum(pooled.least_r2star, 1.0))
    return _Doubts(
        stands_out=own.stands_out,
        is_tissue=indicator(xp, is_tissue, confidence),
        pdff=of_pdff,
        r2star=of_r2star,
        in_decay=in_decay,
        fast_decay=xp.where(is_fast, rate, 0.0),
    )


def _pdff_limit(r2star: Plane) -> Plane:
    return tuned.VALID_PDFF_STD / (1 + r2star * r2star * tuned.PDFF_STD_HALVING_R2STAR**-2)


def _mark(xp: Namespace, confidence: Plane, deviation: Plane, is_tissue: Plane) -> Plane:
    passes = (confidence >= tuned.DOUBTFUL_CONFIDENCE) & (deviation < 1)
    is_clear = (confidence < tuned.HOPELESS_CONFIDENCE) | (deviation > 2)
    is_clear = is_clear | ((confidence > tuned.CERTAIN_CONFIDENCE) & (deviation < 0.5))
    size = xp.where(is_clear, xp.zeros_like(deviation) + _BEYOND_DOUBT, 1.0)
    return xp.where(is_tissue, xp.where(passes, size, -size), 0.0)


@kernel
def verdicts(
    xp: Namespace, tests: Planes, sums: Planes, foreign: Plane | None, allowed: Sequence[float]
) -> Planes:
    """Judge from the `sums` of the tests over each voxel's window."""
    found = []
    for test, support, flag in zip(tests, sums, allowed, strict=True):
        decided = xp.where(xp.abs(test) > 1, test, support * xp.abs(test)) * flag > 0
        found.append(decided if foreign is None else decided & (foreign < 1))
    return found

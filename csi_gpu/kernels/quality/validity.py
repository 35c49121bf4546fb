"""Which voxels can be reported.

A voxel that clearly passes or fails its test decides for itself. For the others, the majority of a
window decides: their own test depends on the very noise that is in their value, and would bias the
mean of those that pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes
from csi_gpu.kernels.core.arithmetic import norm2
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.water_alone import Decay
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.model.decay import FAST
from csi_gpu.tuning import quality as tuned

_CLEAR = 1.25


class Measures(NamedTuple):
    """A deviation is None where the noise is unknown."""

    confidence: Plane
    pdff_std: Plane | None
    r2star: Plane
    r2star_std: Plane | None


class Tests(NamedTuple):
    """1 for a pass, −1 for a failure and 0 in air. `_CLEAR` times that is beyond doubt."""

    pdff: Plane
    r2star: Plane
    fast_decay: Plane  # its R2*, or zero


@kernel
def tests(
    xp: Namespace,
    signals: Signals,
    found: Measures,
    noise: Noise,
    decay: Decay | None,
    largest_r2star: float,
) -> Tests:
    """`largest_r2star` is the most that the map may take from `decay`."""
    echoes, energy = signals
    is_tissue, confidence = energy > noise.threshold(xp), found.confidence
    zero = xp.zeros_like(energy)  # deviations, over their limits:
    per_std = (1 + found.r2star * found.r2star * tuned.HALVED_AT**-2) * (1 / tuned.PDFF_STD)
    of_pdff = zero if found.pdff_std is None else found.pdff_std * per_std
    limit = tuned.R2STAR_STD + tuned.R2STAR_SHARE * found.r2star
    of_r2star = zero if found.r2star_std is None else found.r2star_std / limit

    def mark(confidence: Plane, deviation: Plane, is_tissue: Plane) -> Plane:
        passes = (confidence >= tuned.DOUBTFUL) & (deviation < 1)
        is_clear = (confidence < tuned.HOPELESS) | (deviation > 2)
        is_clear = is_clear | ((confidence > tuned.CERTAIN) & (deviation < 0.5))
        size = xp.where(is_clear, zero + _CLEAR, 1.0)
        return xp.where(is_tissue, xp.where(passes, size, -size), 0.0)

    # A swap hardly changes a fast decay, so that needs only enough echoes above the noise.
    is_fast = found.r2star > FAST
    is_followed = echoes[min(2, len(echoes) - 1)].abs2() > 2.2 * noise.variance  # its median is 1.4
    in_decay = xp.where(is_followed, zero + tuned.DOUBTFUL, tuned.HOPELESS)
    in_decay = xp.where(is_fast, xp.maximum(confidence, in_decay), confidence)
    is_there = is_tissue | (norm2(echoes[:2]) > tuned.SEEN * noise.variance)
    is_fading = norm2(echoes[:2]) > 2 * norm2(echoes[-2:])  # noise alone can fit as fast decay
    rate = xp.where(is_there & is_fast & is_fading, found.r2star, 0.0)
    own = Tests(mark(confidence, of_pdff, is_tissue), mark(in_decay, of_r2star, is_tissue), rate)
    if decay is None:
        return own
    agrees = xp.abs(found.r2star - decay.r2star) < tuned.AGREEMENT * decay.r2star
    is_measured = decay.is_measured & agrees & (decay.r2star < largest_r2star)
    of_window = mark(xp.where(is_measured, zero + tuned.DOUBTFUL, tuned.HOPELESS), zero, is_there)
    rate = xp.where(is_measured, found.r2star, decay.r2star)
    pairs = zip((mark(zero, zero, is_there), of_window, rate), own, strict=True)
    return Tests._make(xp.where(decay.is_weak, *pair) for pair in pairs)


@kernel
def verdicts(
    xp: Namespace, tests: Planes, sums: Planes, foreign: Plane | None, allowed: Sequence[float]
) -> Planes:
    """From the `sums` of the tests over each voxel's window."""
    found = []
    for test, support, flag in zip(tests, sums, allowed, strict=True):
        decided = xp.where(xp.abs(test) > 1, test, support * xp.abs(test)) * flag > 0
        found.append(decided if foreign is None else decided & (foreign < 1))
    return found

"""R2* from the first two echoes of a window of voxels, where the signal is gone soon after.

Fat cannot be told there. For water alone, Σ s₂·conj(s₁) / Σ|s₁|² = exp(−R2*·(t₂ − t₁)). Noise adds
nothing to the numerator, and the last echo shows what it adds to the denominator.
"""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes
from csi_gpu.kernels.core.arithmetic import TINY, Complex, norm2, ramp, total
from csi_gpu.kernels.core.basis import TWO_PI, Basis
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import weakness
from csi_gpu.model.decay import FAST, LEAST_SECOND_ECHO
from csi_gpu.tuning import refine as tuned


class Products(NamedTuple):
    weight: Plane
    first: Plane  # the weight times |s₁|²; the same of the last echo; and of s₂·conj(s₁)
    last: Plane
    real: Plane
    imag: Plane
    later: Plane  # by which the next three exceed the last: fat may only have hidden the second


class Decay(NamedTuple):
    r2star: Plane  # too low where it is not measured
    share: Plane  # of it in the map: from 0, where the fit with fat holds or in air, to 1
    is_weak: Plane  # whether the voxel is tissue whose decay only a window can show
    is_measured: Plane  # whether the second echo stands out enough


def gone(xp: Namespace, signals: Signals, noise2: Plane) -> Plane:
    """1 if the late echoes hold only noise, falling to 0."""
    late = signals.echoes[2:][-2:] or signals.echoes[-1:]
    weight = weakness(xp, norm2(late) * (1 / len(late)), noise2, tuned.GONE, tuned.NOT_GONE)
    return xp.where(signals.energy > 0, weight, 0.0)


@kernel
def votes(xp: Namespace, signals: Signals, noise2: Plane) -> Products:
    weight, (first, second, *others) = gone(xp, signals, noise2), signals.echoes
    lag, last = second * first.conj(), others[-1].abs2()
    later = total(s.abs2() - last for s in others[:3])
    return Products(weight, *(weight * x for x in (first.abs2(), last, *lag, later)))


@kernel
def decay(
    xp: Namespace, sums: Products, own: Plane, noise2: Plane, basis: Basis, in_air: float
) -> Decay:
    """From the window's `sums` and the voxel's `own` weight.

    `in_air` is the most by which the first echo exceeds the last without tissue, over σ².
    """
    count, power = sums.weight + TINY, xp.maximum(sums.first - sums.last, 0.0) + TINY
    lag = xp.sqrt(Complex(sums.real, sums.imag).abs2())
    root = xp.sqrt(xp.sqrt(xp.sqrt(xp.minimum(lag / power + 1e-4, 1.0))))
    r2star = 16 * (1 - root) / ((1 + root) * basis.times[1])  # the logarithm, to 3% up to 5

    # Squared signals over σ², beside what chance could give so small a window.
    per_noise, chance = 1 / (xp.minimum(count * noise2, 0.5 * sums.last) + TINY), 8 / xp.sqrt(count)
    first = power * per_noise
    second, *others = (first * xp.exp(-2 * r2star * time) for time in basis.times[1:])
    expected, seen = total(x - others[-1] for x in others[:3]), sums.later * per_noise
    later = xp.sqrt(xp.maximum(others[0], seen - 2 * chance))
    left = xp.maximum(sums.last * per_noise - 2, 0.0)  # in the last echo, as by slow tissue
    is_tissue = ramp(xp, first - chance - in_air - 2 * left, 0.0, 1.0)
    is_fast = own * is_tissue * ramp(xp, r2star, FAST, 1.5 * FAST)
    share = is_fast * (1 - ramp(xp, later, tuned.WATER_ALONE, tuned.WITH_FAT))
    is_exponential = seen > 0.6 * expected - chance / 2  # or much fat has dimmed the first echo
    is_measured = is_exponential & (second > LEAST_SECOND_ECHO**2 + 40 / count)
    return Decay(r2star, share, (is_fast > 0.5) & (later < tuned.TOO_WEAK), is_measured)


@kernel
def blended(
    xp: Namespace, found: Decay, r2star: Plane, weight: Plane | None, noise2: Plane, largest: float
) -> Planes:
    """R2*, and the weight of its prior."""
    pooled = xp.minimum(found.r2star, largest)
    spread = (tuned.WATER_SPREAD / TWO_PI) * xp.maximum(pooled, FAST)
    before = xp.zeros_like(r2star) if weight is None else weight
    pairs = (r2star, pooled), (before, noise2 / (spread * spread))
    return [old + found.share * (new - old) for old, new in pairs]

"""Pool the data of weak voxels over as many like ones as their noise demands.

The mean of many fits has the bias of each. The mean of the products sⱼ·conj(sₖ) has none: a voxel's
own phase drops out, and noise adds only to the diagonal. Means are taken over blocks of two voxels
along each axis of the imaging plane, and then along rows of blocks.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Plane, needed_where, only_where, shift, thinned
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Vector,
    clamp,
    dot,
    real_inner,
    scale_each,
    total,
)
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.differences import (
    Axes,
    brightest_in_block,
    echoes_in_block,
    in_block,
    neighbours,
)
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fieldmap.weak_signal import Own, need_of, weakness
from csi_gpu.tuning import refine as tuned

_FADING_VARIANCE = 8  # of the difference of two powers of pure noise, in σ⁴


class Blocks(NamedTuple):
    energy: Plane  # the mean of its weak voxels
    brightness: Plane  # the energy of all
    noise2: Plane
    field: Plane  # where its own voxels' fits have ended, and its pooled fit starts
    r2star: Plane
    width: Plane  # the blocks along each axis that its noise demands; zero if it is strong
    is_dark: Plane  # 1 if its weak voxels could be noise


class Fading(NamedTuple):
    """Sums that show a signal too faint for any voxel to tell from air, if it is gone early."""

    excess: Plane  # of the first echo's power over the last's, in σ²
    voxels: Plane


class Memory(NamedTuple):
    """The share of its mean that a block takes from the one before; zero if it is not pooled."""

    in_plane: Plane
    through_slices: Plane


class Products(NamedTuple):
    """Weighted means."""

    powers: Sequence[Plane]  # |sⱼ|²
    pairs: Sequence[Vector]  # sⱼ·conj(sₖ), by j and then by k < j
    noise: Plane  # what noise adds to each power, by the noise map
    squares: Plane  # over the squared sum of `powers`, 1 / the voxels that the means are worth


def _need_or_air(xp: Namespace, energy: Plane, own: Own, noise2: Plane) -> Plane:
    """What was not fitted, as air, may still hold a faint signal."""
    return xp.where(own.energy > 0, need_of(xp, own, noise2), indicator(xp, energy > 0, energy))


@kernel
def describe(
    xp: Namespace, signals: Signals, own: Own, noise2: Plane, axes: Axes
) -> tuple[Blocks, Fading]:
    def summed(x: Plane) -> Plane:
        return total(in_block(xp, x, axes))

    def mean(x: Plane, weight: Plane) -> Plane:
        return summed(weight * x) / (summed(weight) + TINY)

    echoes, energy = signals
    need = _need_or_air(xp, energy, own, noise2)
    weak = summed(need)
    fitted = xp.where(own.energy > 0, need, 0.0)
    weak_energy = mean(energy, need)
    r2star = mean(own.r2star, fitted)

    deviation = TWO_PI * xp.sqrt(noise2 * mean(own.inverse_curvature, fitted))
    for_r2star = deviation / (tuned.WIDTH_PER_DEVIATION + tuned.WIDTH_PER_R2STAR * r2star)
    # The fit of a voxel that is mostly noise understates its own deviation.
    snr2 = xp.maximum(weak_energy / (noise2 + TINY) - 2 * len(echoes), 1.0)
    width = xp.maximum(
        xp.maximum(for_r2star, tuned.WIDTH_TIMES_SNR2 / snr2), tuned.NARROWEST_POOL_BLOCKS
    )
    by_chance = tuned.DARK_DEVIATIONS * xp.sqrt(4 * len(echoes) / xp.maximum(weak, 1.0))
    blocks = Blocks(
        energy=weak_energy,
        brightness=summed(energy),
        noise2=noise2,
        field=brightest_in_block(xp, own.fieldmap, own.energy, axes),
        r2star=xp.where(summed(fitted) > 0, r2star, own.r2star),
        width=xp.where(weak > 0, width, 0.0),
        is_dark=indicator(xp, (weak > 0) & (snr2 < by_chance), energy),
    )
    # All tissue fades a little, so a bright voxel would light up the air beside it.
    is_faint = (energy > 0) & (energy < tuned.WEAK_SNR**2 * noise2)
    excess = (echoes[0].abs2() - echoes[-1].abs2()) / (noise2 + TINY)
    excess = xp.where(
        is_faint, clamp(xp, excess, -tuned.MOST_FADING_PER_VOXEL, tuned.MOST_FADING_PER_VOXEL), 0.0
    )
    fading = Fading(summed(excess), summed(indicator(xp, is_faint, energy)))
    return thinned(xp, (blocks, fading), axes)


@kernel
def memory_of(xp: Namespace, blocks: Blocks, around: Fading, axes: Axes) -> Memory:
    """Only a width that the plane cannot give is sought in the slices beside it."""
    by_chance = tuned.FADING_DEVIATIONS * xp.sqrt(_FADING_VARIANCE * around.voxels)
    in_the_dark = indicator(xp, around.excess > by_chance, by_chance) * (
        tuned.WIDEST_POOL_BLOCKS * tuned.DEEPEST_POOL_SLICES
    )
    width = xp.where(blocks.is_dark > 0, in_the_dark, blocks.width)
    if axes:  # a lone block has nothing to pool with, and is mostly a stray of the noise
        width = xp.where(total(neighbours(xp, width, axes)) > 0, width, 0.0)
    across = clamp(xp, width, 1.0, tuned.WIDEST_POOL_BLOCKS)
    deep = clamp(xp, width * width * tuned.WIDEST_POOL_BLOCKS**-2, 1.0, tuned.DEEPEST_POOL_SLICES)
    return Memory((across - 1) / (across + 1), (deep - 1) / (deep + 1))


@kernel
def weigh(
    xp: Namespace,
    energy: Plane,
    noise2: Plane,
    memory: Plane,
    brightness: Plane,
    axes: Axes,
) -> Plane:
    """Return each voxel's weight.

    It depends on the energy alone, so it favours no R2*, as a fit's would.

    Strong voxels are another tissue, and hardly count. Bright blocks ring into those beside them,
    which then count less.
    """
    weak = weakness(xp, energy, noise2, tuned.WEAK_SNR, tuned.STRONG_SNR)
    beside = (shift(xp, brightness, axis, step) for axis in axes for step in (-2, 2))
    contrast = functools.reduce(xp.maximum, beside, brightness) / (brightness + TINY)
    weight = (weak * weak + tuned.STRONG_VOXEL_WEIGHT) / (
        energy * (1 + contrast / tuned.RINGING_CONTRAST)
    )
    return only_where(xp, (memory > 0) & (energy > 0), weight)


@kernel
def multiply(xp: Namespace, echoes: Vector, weight: Plane, noise2: Plane, axes: Axes) -> Products:
    """Return the products of each block."""
    weights = in_block(xp, weight, axes)
    voxels = echoes_in_block(xp, echoes, axes)
    by_echo = list(zip(*voxels, strict=True))
    weighted = [scale_each(echo, weights) for echo in by_echo]
    conjugates = [[z.conj() for z in echo] for echo in by_echo]
    shares = list(map(real_inner, zip(*weighted, strict=True), voxels))
    products = Products(
        powers=list(map(real_inner, weighted, by_echo)),
        pairs=[[dot(row, other) for other in conjugates[:j]] for j, row in enumerate(weighted)],
        noise=2 * noise2 * total(weights),
        squares=total(share * share for share in shares),
    )
    return thinned(xp, needed_where(xp, total(weights) > 0, products), axes)


@revision
def smooth(
    xp: Namespace,
    previous: tuple[Products, Plane, Plane],
    memory: Plane,
    products: Products,
    energy: Plane,
    noise2: Plane,
    is_return: float,
) -> tuple[tuple[Products, Plane, Plane], Products]:
    """Take a running mean that forgets where the energy steps by more than noise explains.

    `is_return` is 1 on the way back, when neighbours already share much of their noise.
    """
    before, last_memory, last_energy = previous
    step = energy - last_energy
    edge = step * step / (tuned.EDGE_DEVIATIONS**2 * noise2 * (energy + last_energy) + TINY)
    link = xp.minimum(memory, last_memory) / (1 + edge * edge)
    kept = 1 - link
    powers, pairs, noise = map_leaves(lambda a, b: a + link * (b - a), products[:3], before[:3])
    alone = kept * kept * products.squares + link * link * before.squares
    shared = tuned.SWEPT_VARIANCE_FACTOR * link * link * kept * (products.squares + before.squares)
    found = Products(powers, pairs, noise, alone + is_return * shared)
    return (found, memory, energy), found

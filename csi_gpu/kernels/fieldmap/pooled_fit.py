"""Fit pooled products. Their principal eigenvector is the echoes of a voxel with little noise.

Whatever their shares of water and fat, it has the field and the decay that the voxels share.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, choice, fold, only_where
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    angle,
    dot,
    inner,
    logarithm,
    norm2,
    ramp,
    scale_each,
    total,
    unit,
)
from csi_gpu.kernels.core.basis import TWO_PI, decays, rotations
from csi_gpu.kernels.fieldmap.pooling import Blocks, Products
from csi_gpu.kernels.fieldmap.weak_signal import Pooled, added_precision, spreads_at
from csi_gpu.kernels.fit.maps import fit_amounts
from csi_gpu.kernels.fit.steps import Objective, Step, expand, take_step
from csi_gpu.tuning import refine as tuned

_LEAST_POWER = 1e-9  # of products whose powers sum to 1
_UNKNOWN_STD = 1e6  # a deviation, in 1/s


class Rules(NamedTuple):
    goal: Objective  # for the echoes that are pooled, which are the first few
    of_all_echoes: Objective
    dimming: Sequence[float]  # the least that any fat leaves of each later echo, over the first
    swap: float
    water_advantage: float  # in χ², where decay has merged the lines
    steps: Table
    is_applied: int  # whether the voxels are then held to the pooled fit


class _Principal(NamedTuple):
    """The powers are shares of all that was pooled."""

    echoes: Vector  # of unit length
    noise2: Plane  # their variance in each real component
    signal: Plane  # the power along them, without the noise
    noise: Plane  # the power in each other direction
    significant: Sequence[Plane]  # each echo's power beyond what noise may give it
    presence: Plane  # from 0, for what noise alone could give, to 1

    @property
    def snr2(self) -> Plane:
        """‖s‖²/σ² of one of the voxels."""
        return 2 * self.signal / self.noise


@kernel
def fit_products(
    xp: Namespace, products: Products, blocks: Blocks, memory: Plane, rules: Rules
) -> Pooled:
    pooled = _principal(xp, products)
    goal = rules.goal
    least = _least_r2star(xp, pooled, rules)
    if goal.unknowns == "both":
        start = xp.minimum(xp.maximum(blocks.r2star, least), goal.largest_r2star)
        fit, is_merged = _nearer_to_water(xp, pooled, blocks.field, start, rules)
        r2star = xp.minimum(xp.maximum(fit.r2star, least), goal.largest_r2star)
        # Fits of mere noise run high, which would brighten the background.
        shown = tuned.TISSUE_R2STAR + pooled.presence * (r2star - tuned.TISSUE_R2STAR)
    else:
        fit = _descend(xp, pooled.echoes, blocks.field, blocks.r2star, rules)
        is_merged = xp.zeros_like(least)
        r2star = fit.r2star
        shown = fit.r2star

    variance = pooled.noise2 * fit.inverse_curvature
    pdff_std, own_variance = _predict_noise(xp, pooled, r2star, variance, rules)
    in_the_end = (
        variance + own_variance / tuned.MOST_POOLED_VOXELS if rules.is_applied else own_variance
    )
    r2star_std = TWO_PI * xp.sqrt(in_the_end)
    # A fit below the bound has followed the ringing of slower tissue.
    is_measured = (fit.r2star >= least) & (fit.r2star < goal.largest_r2star)
    found = Pooled(
        energy=pooled.snr2 * blocks.noise2,
        presence=pooled.presence,
        fieldmap=fit.fieldmap,
        r2star=shown,
        variance=variance,
        is_merged=is_merged,
        least_r2star=least,
        pdff_std=pdff_std,
        r2star_std=xp.where(is_measured & (pooled.presence > 0.5), r2star_std, _UNKNOWN_STD),
    )
    return only_where(xp, memory > 0, found)


def _principal(xp: Namespace, products: Products) -> _Principal:
    size = len(products.powers)
    per_power = 1 / (total(products.powers) + TINY)
    powers = [power * per_power for power in products.powers]
    pairs = [[z * per_power for z in row] for row in products.pairs]
    mapped = products.noise * per_power
    per_voxel = products.squares * per_power * per_power

    shift = functools.reduce(xp.minimum, powers, mapped)
    rows = [
        [*pairs[j], Complex(powers[j] - shift, 0), *(row[j].conj() for row in pairs[j + 1 :])]
        for j in range(size)
    ]
    vector = [Complex(powers[0] - shift + _LEAST_POWER, 0), *(row[0] for row in rows[1:])]
    for _ in range(tuned.POWER_STEPS):
        direction = _normalise(xp, vector)
        vector = [dot(row, direction) for row in rows]
    largest = xp.sqrt(norm2(vector)) + shift

    # Unlike voxels add to the other eigenvalues too, but not to the noise map.
    noise = xp.minimum((1 - largest) / (size - 1), tuned.NOISE_MAP_MARGIN * mapped)
    noise = xp.maximum(noise, _LEAST_POWER)
    signal = xp.maximum(largest - noise, _LEAST_POWER)
    deviation = noise * xp.sqrt(per_voxel)  # of a mean power of noise
    # What the noise map cannot explain is dephased signal, which then swells the map too.
    surely_noise = xp.minimum(noise, mapped) + deviation
    return _Principal(
        echoes=_normalise(xp, vector),
        noise2=0.5 * largest * noise * per_voxel / (signal * signal),
        signal=signal,
        noise=noise,
        significant=[xp.maximum(power - surely_noise, 0.0) for power in powers],
        presence=ramp(xp, signal / (deviation * size**0.5 + TINY), *tuned.PRESENT_DEVIATIONS),
    )


def _normalise(xp: Namespace, vector: Vector) -> Vector:
    inverse_length = 1 / xp.sqrt(norm2(vector) + TINY)
    return [z * inverse_length for z in vector]


def _least_r2star(xp: Namespace, pooled: _Principal, rules: Rules) -> Plane:
    """Return the least decay that explains how faint the later echoes are, whatever the fat."""
    first, *later = (xp.sqrt(z.abs2()) for z in pooled.echoes)
    least = xp.zeros_like(first)
    margin = tuned.BOUND_DEVIATIONS * xp.sqrt(pooled.noise2)
    for k, (size, dimming) in enumerate(zip(later, rules.dimming, strict=True), start=1):
        # Unlike voxels may cancel in the eigenvector, but not in the power.
        most = xp.maximum(size + margin, xp.sqrt(pooled.significant[k] / pooled.signal))
        left = xp.minimum(most / (first * dimming + TINY), 1.0)
        least = xp.maximum(least, -logarithm(xp, left) / rules.goal.basis.times[k])
    return least


def _descend(xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, rules: Rules) -> Step:
    def advance(at: Step, _: object) -> Step:
        return take_step(xp, echoes, at.fieldmap, at.r2star, rules.goal)

    zero = xp.zeros_like(fieldmap)
    return fold(xp, advance, Step(fieldmap, r2star, zero, zero), rules.steps)


def _nearer_to_water(
    xp: Namespace, pooled: _Principal, fieldmap: Plane, r2star: Plane, rules: Rules
) -> tuple[Step, Plane]:
    """Return the fit, and from 0 to 1 how far decay has merged the lines of water and fat.

    The global start is then a matter of chance. Iron settles in tissues of water, so a fit that
    starts as pure water is taken unless it is clearly worse.
    """
    own = _descend(xp, pooled.echoes, fieldmap, r2star, rules)
    basis = rules.goal.basis
    line_width = xp.maximum(own.r2star, r2star) * (1 / TWO_PI)
    blur = xp.sqrt(own.inverse_curvature / pooled.snr2)  # of one voxel's field
    is_merged = ramp(xp, line_width / rules.swap, *tuned.MERGED_LINES_IN_SWAPS)
    is_merged = is_merged * ramp(xp, blur / rules.swap, *tuned.UNSURE_FIELD_IN_SWAPS)

    turned = scale_each(pooled.echoes, rotations(xp, -fieldmap, basis))
    turn = angle(xp, unit(xp, inner(turned[:-1], turned[1:])))
    water = _descend(xp, pooled.echoes, fieldmap + turn / (TWO_PI * basis.times[1]), r2star, rules)
    is_as_good = 2 * (water.value - own.value) < rules.water_advantage * is_merged * pooled.noise2
    better = choice(xp, is_as_good, water, own)
    return only_where(xp, is_merged * pooled.presence > 0, better, own), is_merged


def _predict_noise(
    xp: Namespace, pooled: _Principal, r2star: Plane, variance: Plane, rules: Rules
) -> tuple[Plane, Plane]:
    """Return the deviation of PDFF in one voxel, and the variance of that voxel's own fit.

    The voxel is taken as pure, so that neither depends on its noise or on the PDFF found.
    """
    goal = rules.of_all_echoes
    zero = xp.zeros_like(r2star)
    decay = decays(xp, r2star, goal.basis)
    amplitude = xp.sqrt(pooled.snr2 / total(d * d for d in decay[: len(pooled.echoes)]))
    pure = scale_each(goal.basis.columns[0], [amplitude * d for d in decay])
    echoes = [z + Complex(zero, zero) for z in pure]
    curvature = xp.maximum(expand(xp, echoes, zero, r2star, goal).curvature, TINY)
    known = [zero, zero]
    if rules.is_applied:
        weights = (1 / (spread * spread + variance) for spread in spreads_at(r2star))
        known = [added_precision(curvature, weight, variance) for weight in weights]
    return xp.sqrt(fit_amounts(xp, echoes, zero, r2star, goal, known=known).variance), 1 / curvature

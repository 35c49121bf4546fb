"""Hold weak voxels to the fit of their pooled data, and leave all others to their own."""

from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where, partial_sums, shift
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.core.arithmetic import TINY, clamp, ramp
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fit.steps import Objective, Prior, expand, step_from
from csi_gpu.tuning import refine as tuned


class Noise(NamedTuple):
    variance: Plane  # σ² of each real component
    typical: Any  # its median in the tissue of each item
    ceiling: float  # the ‖s‖²/σ² that pure noise exceeds in about one voxel in a thousand
    floor: float  # the energy of ghosts and ringing

    def threshold(self, xp: Namespace) -> Plane:
        """Return the energy ‖s‖² above which a voxel counts as tissue."""
        return xp.maximum(self.ceiling * self.variance, self.floor)


class Own(NamedTuple):
    """Each voxel's own fit, with the field unwrapped."""

    fieldmap: Plane
    r2star: Plane
    inverse_curvature: Plane
    energy: Plane  # zero in air


class Pooled(NamedTuple):
    """The fit of a block's pooled data. All is zero in a block that needs none."""

    energy: Plane  # of one voxel, without its noise
    presence: Plane  # from 0, for what noise alone could give, to 1
    fieldmap: Plane
    r2star: Plane
    variance: Plane  # of the field in Hz², and of R2*/2π
    is_merged: Plane  # from 0 to 1: whether decay has merged the lines of water and fat
    least_r2star: Plane  # a lower bound, which holds even where R2* cannot be measured
    pdff_std: Plane  # what this signal and decay lead one to expect in a voxel
    r2star_std: Plane


class Held(NamedTuple):
    """The pairs are for the field and for R2*."""

    guide: Plane  # the field before the step
    fieldmap: Plane
    r2star: Plane
    inverse_curvature: Plane
    known: Planes  # the precision that pooling has added to the voxel's own
    weights: Planes | None  # of the priors


def weakness(
    xp: Namespace, energy: Plane, noise2: Plane | float, weak: float, strong: float
) -> Plane:
    """Give 1 up to the ratio ‖s‖/σ of `weak`, falling to 0 at `strong`."""
    return clamp(xp, (strong**2 - energy / (noise2 + TINY)) * (1 / (strong**2 - weak**2)), 0.0, 1.0)


def need_of(xp: Namespace, own: Own, noise2: Plane) -> Plane:
    """Rate the need from 0, for air and for a voxel whose own fit is unbiased, to 1."""
    deviation = TWO_PI * xp.sqrt(noise2 * own.inverse_curvature)
    harmless = tuned.HARMLESS_R2STAR_STD + tuned.HARMLESS_R2STAR_STD_SHARE * xp.minimum(
        own.r2star, tuned.HARMLESS_UP_TO_R2STAR
    )
    by_r2star = ramp(xp, deviation / harmless, 1.0, tuned.FULL_NEED_STD_RATIO)
    by_signal = weakness(xp, own.energy, noise2, tuned.WEAK_SNR, tuned.STRONG_SNR)
    return xp.where(own.energy > 0, xp.maximum(by_signal, by_r2star), 0.0)


def spreads_at(r2star: Plane) -> tuple[Any, Plane]:
    """Return the Hz by which a voxel's true field and R2*/2π may differ from its pool's."""
    return tuned.FIELD_SPREAD_HZ, (
        tuned.R2STAR_SPREAD + tuned.R2STAR_SPREAD_SHARE * r2star
    ) / TWO_PI


def added_precision(curvature: Plane, weight: Plane, variance: Plane) -> Plane:
    """Return what a prior of that weight adds to `curvature`.

    Its centre has that variance, from noise.

    The voxel keeps a share of its own noise, and the centre's holds some of that too.
    """
    per_both = 1 / (curvature + weight + TINY)
    kept = curvature * per_both
    return 1 / (kept * per_both + (1 - kept * kept) * variance + TINY) - curvature


@kernel
def hold(
    xp: Namespace,
    signals: Signals,
    own: Own,
    pooled: Pooled,
    noise: Noise,
    goal: Objective,
    wrapping: Wrapping,
    with_weights: int,
) -> Held:
    """Take one step with the pooled fit as a prior, from between that fit and the voxel's own.

    A single step is nearly linear in the voxel's noise, and so adds no bias. A voxel whose own
    field is sure and far from the pooled one lies beyond an edge, and keeps to itself.
    """
    noise2 = noise.variance
    gap = wrapping.difference(xp, pooled.fieldmap, own.fieldmap)
    expected = noise2 * own.inverse_curvature + tuned.FIELD_SPREAD_HZ**2
    surprise = gap * gap / (tuned.SURPRISING_DEVIATIONS**2 * expected)
    trust = 1 / (1 + surprise * surprise * (1 - pooled.is_merged))
    variance = pooled.variance * pooled.presence
    # Ghosts raise the noise map too, but unlike noise they do not blur a voxel's own field.
    levels = xp.minimum(noise2, tuned.NOISIEST_VARIANCE_RATIO * noise.typical), noise2
    typical = own._replace(r2star=own.r2star + tuned.NEED_FROM_POOL * (pooled.r2star - own.r2star))
    weights = [
        trust * need_of(xp, typical, level) * level / (spread * spread + variance)
        for level, spread in zip(levels, spreads_at(pooled.r2star), strict=True)
    ]
    by_field, by_decay = (1 - 1 / (1 + weight * own.inverse_curvature) for weight in weights)
    field = own.fieldmap + by_field * gap
    r2star = own.r2star
    if goal.unknowns == "both":
        r2star = r2star + by_decay * (pooled.r2star - r2star)
    here = expand(xp, signals.echoes, field, r2star, goal)
    prior = Prior(own.fieldmap + gap, weights[0], pooled.r2star, weights[1])
    after = step_from(xp, here, field, r2star, goal, prior=prior)
    scatter = tuned.POOLED_VARIANCE_RATIO * variance / (noise2 + TINY)
    known = [added_precision(here.curvature, weight, scatter) for weight in weights]
    known = [xp.maximum(x, -0.99 * here.curvature) for x in known]  # rounding must leave some

    zeros = [xp.zeros_like(noise2)] * 2
    held = Held(
        guide=field,
        fieldmap=after.fieldmap,
        r2star=after.r2star,
        inverse_curvature=after.inverse_curvature,
        known=known,
        weights=weights if with_weights else None,
    )
    alone = Held(
        guide=own.fieldmap,
        fieldmap=own.fieldmap,
        r2star=own.r2star,
        inverse_curvature=own.inverse_curvature,
        known=zeros,
        weights=zeros if with_weights else None,
    )
    if goal.unknowns == "both":
        alone = _calm(xp, alone, own, noise2, len(signals.echoes))
    return only_where(xp, (need_of(xp, typical, noise2) > 0) & (pooled.energy > 0), held, alone)


def _calm(xp: Namespace, alone: Held, own: Own, noise2: Plane, echoes: int) -> Held:
    """Put a usual R2* in mere noise, whose fits run high and would brighten it."""
    limits = (ratio * (2 * echoes) ** 0.5 for ratio in tuned.MERE_NOISE_RATIOS)
    is_noise = weakness(xp, own.energy, noise2, *limits)
    r2star = own.r2star + is_noise * (tuned.TISSUE_R2STAR - own.r2star)
    if alone.weights is None:
        return alone._replace(r2star=r2star)
    by_field, _ = alone.weights
    by_decay = is_noise / ((1 - is_noise) * own.inverse_curvature + 1e-12)
    return alone._replace(r2star=r2star, weights=[by_field, by_decay])


@kernel
def count_unsettled(
    xp: Namespace,
    before: Plane,
    after: Plane,
    inverse_curvature: Plane,
    energy: Plane,
    noise: Noise,
) -> Plane:
    """Give 1 in tissue whose field moved by more than its deviation and a twentieth of a Hz.

    Every fitted voxel takes off its share of those allowed, so a converged image sums to 0 or less.
    """
    moved = (
        xp.abs(after - before) > xp.sqrt(noise.variance * inverse_curvature) + tuned.UNSETTLED_HZ
    )
    counted = indicator(xp, moved & (energy > noise.threshold(xp)), energy)
    return partial_sums(xp, [only_where(xp, energy > 0, counted - tuned.UNSETTLED_VOXEL_SHARE)])


@kernel
def automatic_bound(
    xp: Namespace, fieldmap: Plane, energy: Plane, noise: Noise, axes: Axes
) -> Plane:
    """Return the guide's own gradient and some slack.

    There is no bound on a difference to mere noise.
    """
    steepness = differences.length(xp, differences.gradient(xp, fieldmap, energy, axes))
    threshold = noise.threshold(xp)
    is_tissue = energy > threshold
    for ahead in (shift(xp, energy, axis, 1) for axis in axes):
        is_tissue = is_tissue & ((ahead > threshold) | (ahead <= 0))
    return xp.where(is_tissue, steepness + tuned.BOUND_SLACK_HZ, float("inf"))

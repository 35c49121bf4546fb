"""Hold voxels of weak signal to their neighbours, and leave all others to their own data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, only_where, partial_sums, shift
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.core.arithmetic import TINY, clamp, total
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fit.steps import Prior
from csi_gpu.tuning import refine as tuned


class Noise(NamedTuple):
    variance: Plane  # σ² of each real component
    typical: Any  # its median in the tissue of each item
    ceiling: float  # the ‖s‖²/σ² that pure noise exceeds in about one voxel in a thousand
    floor: float  # the energy of ghosts and ringing

    def threshold(self, xp: Namespace) -> Plane:
        """The energy ‖s‖² above which a voxel counts as tissue."""
        return xp.maximum(self.ceiling * self.variance, self.floor)


class Own(NamedTuple):
    """Each voxel's own fit, with the field unwrapped."""

    fieldmap: Plane
    r2star: Plane
    inverse_curvature: Plane
    energy: Plane  # zero in air


class Guide(NamedTuple):
    fieldmap: Plane
    prior: Prior


def weakness(
    xp: Namespace, energy: Plane, noise2: Plane | float, weak: float, strong: float
) -> Plane:
    """1 up to the ratio ‖s‖/σ of `weak`, falling to 0 at `strong`."""
    return clamp(xp, (strong**2 - energy / (noise2 + TINY)) * (1 / (strong**2 - weak**2)), 0.0, 1.0)


@kernel
def guide(
    xp: Namespace,
    own: Own,
    noise: Noise,
    wrapping: Wrapping,
    axes: Axes,
    couplings: Sequence[float],
) -> Guide:
    """Each voxel's estimate combined with its neighbours' mean, both weighted by precision."""
    energy = own.energy
    # A part that is dim and quiet, far from the coils, still gets the ghosts of the rest.
    noise2, threshold = xp.maximum(noise.variance, noise.typical), noise.threshold(xp)
    precision = xp.where(energy > 0, 1 / own.inverse_curvature, 0.0)
    doubled = [coupling for coupling in couplings for _ in (-1, 1)]

    def coupled(x: Plane) -> list[Plane]:
        return [n * c for n, c in zip(differences.neighbours(xp, x, axes), doubled, strict=True)]

    # Weights from the fit would favour neighbours whose R2* came out low, and bias the mean.
    weights, together = coupled(energy), total(coupled(precision))

    # Pure noise has no say in R2*: its fits run high, which would brighten the background.
    votes = coupled(xp.maximum(energy - threshold, 0.0))

    def mean(values: Sequence[Plane], weights: Sequence[Plane], default: float) -> Plane:
        """`default` has the weight of one noise variance."""
        weighted = total(w * x for w, x in zip(weights, values, strict=True))
        return (weighted + noise2 * default) / (total(weights) + noise2 + TINY)

    def trust(spread: float, noise2: Plane) -> Plane:
        """The precision of the neighbours' mean as a prediction, in units of 1/σ²."""
        as_prediction = together / (1 + together * spread**2 / (noise2 + TINY))
        return weakness(xp, energy, noise2, tuned.WEAK, tuned.STRONG) * as_prediction

    fields = differences.neighbours(xp, own.fieldmap, axes)
    offset = mean([wrapping.difference(xp, field, own.fieldmap) for field in fields], weights, 0)
    pull = trust(tuned.FIELD_SPREAD, xp.minimum(noise2, tuned.NOISIEST * noise.typical))
    r2star = mean(differences.neighbours(xp, own.r2star, axes), votes, tuned.TISSUE_R2STAR)
    # A fit that came out high in R2* has less curvature and would be pulled further than a low
    # one, which would bias the mean. So the pull is relative to the neighbours' curvature.
    relative = precision * total(weights) / (energy * together + TINY)
    on_r2star = trust(tuned.R2STAR_SPREAD / TWO_PI, noise2) * relative
    prior = Prior(own.fieldmap + offset, pull, r2star, on_r2star)
    found = Guide(own.fieldmap + offset * pull / (pull + precision + TINY), prior)
    is_weak = (energy > 0) & (energy < tuned.STRONG**2 * noise2)
    return only_where(xp, is_weak, found, (own.fieldmap, own.fieldmap, 0.0, own.r2star, 0.0))


@kernel
def unsettled(
    xp: Namespace,
    before: Plane,
    after: Plane,
    inverse_curvature: Plane,
    energy: Plane,
    noise: Noise,
) -> Plane:
    """1 in tissue whose field moved by more than its standard deviation and a twentieth of a Hz.

    Every fitted voxel takes off its share of those allowed, so a converged image sums to 0 or less.
    """
    moved = xp.abs(after - before) > xp.sqrt(noise.variance * inverse_curvature) + 0.05
    counted = indicator(xp, moved & (energy > noise.threshold(xp)), energy)
    return partial_sums(xp, [only_where(xp, energy > 0, counted - tuned.UNSETTLED)])


@kernel
def automatic_bound(
    xp: Namespace, fieldmap: Plane, energy: Plane, noise: Noise, axes: Axes
) -> Plane:
    """The guide's own gradient and some slack. There is no bound on a difference to mere noise."""
    steepness = differences.length(xp, differences.gradient(xp, fieldmap, energy, axes))
    threshold = noise.threshold(xp)
    is_tissue = energy > threshold
    for ahead in (shift(xp, energy, axis, 1) for axis in axes):
        is_tissue = is_tissue & ((ahead > threshold) | (ahead <= 0))
    return xp.where(is_tissue, steepness + tuned.SLACK, float("inf"))

"""Tell noise from a misfit of the model: neighbours share a misfit, but not their noise.

Each pair of neighbours gives a value that follows σ²·χ². Local means are taken of its fourth root,
which the few large values at an edge hardly move.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where, partial_sums, shift, thinned
from csi_gpu.kernels.core.arithmetic import TINY, Complex, Vector, norm2, total
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.weak_signal import weakness
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.tuning import quality as tuned


class Air(NamedTuple):
    """What the voxels that were not fitted show: their whole signal is noise."""

    energy: Plane  # of all voxels
    per_root: float  # as `variance` has them
    per_energy_root: float


class Votes(NamedTuple):
    weight: Plane
    roots: Plane  # weight·(σ²·χ²)^¼
    energy_roots: Plane  # weight·(‖s‖²)^¼


def _residuals(xp: Namespace, signals: Signals, own: Step, basis: Basis) -> Vector:
    fitted = orthogonal.fit(xp, signals.echoes, own.fieldmap, own.r2star, basis)
    return orthogonal.align_error(xp, fitted)


@kernel
def residual_of_echo(
    xp: Namespace, signals: Signals, own: Step, basis: Basis, echo: int
) -> Complex:
    return only_where(xp, signals.energy > 0, _residuals(xp, signals, own, basis)[echo])


@kernel
def votes_of_blocks(
    xp: Namespace, signals: Signals, own: Step, basis: Basis, axes: Axes, air: Air
) -> Votes:
    """Return the `Votes` of each block's first voxel, by its residual and its neighbours'."""
    errors = _residuals(xp, signals, own, basis)
    return _residual_votes(
        xp, errors, signals.energy, len(errors), axes=axes, distances=(1,), air=air
    )


def _residual_votes(
    xp: Namespace,
    errors: Vector,
    energy: Plane,
    echoes: int,
    axes: Axes,
    distances: Sequence[int],
    air: Air | None,
) -> Any:
    """Measure how two voxels' residuals differ, in proportion to their signals; see `_cast`."""

    def pair(axis: int, distance: int) -> tuple[Plane, Plane]:
        other = shift(xp, energy, axis, distance)
        own_size = xp.sqrt(energy)
        other_size = xp.sqrt(other)
        ahead = _ahead(xp, errors, axis, distance)
        gap = [a * other_size - b * own_size for a, b in zip(errors, ahead, strict=True)]
        both = energy + other + TINY
        return _weight(xp, xp.minimum(energy, other), echoes), norm2(gap) / both

    alone = (tuned.LONE_VOXEL_WEIGHT * _weight(xp, energy, echoes), norm2(errors))
    values = [[alone, *(pair(a, d) for a in axes)] for d in distances]
    return _cast(xp, values, energy, echoes, axes, air=air)


residual_votes = kernel(_residual_votes)


@kernel
def field_votes(
    xp: Namespace,
    fieldmap: Plane,
    inverse_curvature: Plane,
    energy: Plane,
    wrapping: Wrapping,
    echoes: int,
    axes: Axes,
    distances: Sequence[int],
    air: Air | None,
) -> Any:
    """Vote with the field's second difference over its deviation, for a fit without residual."""

    def triple(axis: int, distance: int) -> tuple[Plane, Plane]:
        def sides(x: Plane) -> Planes:
            return [shift(xp, x, axis, step) for step in (-distance, distance)]

        bend = total(wrapping.difference(xp, side, fieldmap) for side in sides(fieldmap))
        left, right = sides(energy)
        weight = _weight(xp, xp.minimum(energy, xp.minimum(left, right)), echoes)
        return weight, bend * bend / (4 * inverse_curvature + total(sides(inverse_curvature)))

    nothing = (xp.zeros_like(energy), xp.zeros_like(energy))
    values = [[nothing, *(triple(a, d) for a in axes)] for d in distances]
    return _cast(xp, values, energy, echoes, axes, air=air)


@kernel
def variance(
    xp: Namespace, like: Plane, sums: Votes, per_root: float, per_energy_root: float
) -> Plane:
    """Return σ² in a plane `like` that, from local sums.

    The factors turn a mean root, to the fourth power, into σ².
    """
    found = _from_mean(sums.roots, sums.weight, per_root)
    if_air = _from_mean(sums.energy_roots, sums.weight, per_energy_root)
    is_air = weakness(xp, if_air, found, tuned.ONLY_NOISE_RATIO, tuned.MORE_THAN_NOISE_RATIO)
    return xp.minimum(found * (1 + is_air), if_air)


@kernel
def correlation(xp: Namespace, sums: Planes, factor: float) -> Plane:
    """Return `factor` times the ratio by which next neighbours understate σ².

    They do so because scanners interpolate and filter. `sums` are the weight and the roots for each
    distance.

    With distance, correlated noise levels off, whereas a misfit goes on growing.
    """
    pairs = zip(sums[::2], sums[1::2], strict=True)
    variances = [_from_mean(roots, weight, 1.0) + TINY for weight, roots in pairs]
    growths = [further / nearer for nearer, further in itertools.pairwise(variances)]
    level = xp.maximum(functools.reduce(xp.minimum, growths), tuned.LEVEL_VARIANCE_RATIO)
    chosen = variances[0]
    for growth, own in reversed(list(zip(growths, variances, strict=False))):
        chosen = xp.where(growth <= level, own, chosen)
    return factor * chosen / variances[0]


@kernel
def scale_variance(xp: Namespace, sigma: Plane, scale: float) -> Plane:
    return (sigma * scale) * (sigma * scale)


def votes_of(xp: Namespace, squares: Plane, signals: Signals) -> Votes:
    """Cast a vote for each voxel's own value that follows σ²·χ²."""
    return _votes(xp, [(_weight(xp, signals.energy, len(signals.echoes)), squares)], signals.energy)


@kernel
def plain_variance(
    xp: Namespace, like: Plane, sums: Votes, per_root: float, per_energy_root: float
) -> Plane:
    """Return at most what it would be if the energy were all noise."""
    found = _from_mean(sums.roots, sums.weight, per_root)
    return xp.minimum(found, _from_mean(sums.energy_roots, sums.weight, per_energy_root))


def _from_mean(roots: Plane, weight: Plane, factor: float) -> Plane:
    mean = roots / (weight + TINY)
    return (mean * mean) * (mean * mean) * factor


def _ahead(xp: Namespace, vector: Vector, axis: int, step: int) -> list[Complex]:
    return [Complex(shift(xp, z.re, axis, step), shift(xp, z.im, axis, step)) for z in vector]


def _weight(xp: Namespace, energy: Plane, echoes: int) -> Plane:
    share = xp.minimum(energy * (1 / (tuned.FULL_VOTE_ENERGY * echoes)), 1.0)
    return share * share


def _cast(
    xp: Namespace,
    by_distance: Sequence[Sequence[tuple[Plane, Plane]]],
    energy: Plane,
    echoes: int,
    axes: Axes,
    air: Air | None,
) -> Any:
    """Return the blocks' `Votes` for one distance.

    Without `air`, each one's summed weight and roots.
    """
    votes = [_votes(xp, values, energy) for values in by_distance]
    if air is None:
        return partial_sums(xp, only_where(xp, energy > 0, [x for v in votes for x in v[:2]]))
    as_if_fitted = air.energy * (air.per_energy_root / (2 * air.per_root))
    # A weight that grew with the voxel's own energy would favour the noisiest.
    weights = (_weight(xp, shift(xp, air.energy, axis, 1), echoes) for axis in axes)
    weight = xp.where(air.energy > 0, total([xp.zeros_like(energy), *weights]), 0.0)
    in_air = _votes(xp, [(weight, as_if_fitted)], air.energy)
    return thinned(xp, only_where(xp, energy > 0, votes[0], in_air), axes)


def _votes(xp: Namespace, values: Sequence[tuple[Plane, Plane]], energy: Plane) -> Votes:
    whole = total(weight for weight, _ in values)
    roots = total(xp.where(weight > 0, weight * xp.sqrt(xp.sqrt(x)), 0.0) for weight, x in values)
    return Votes(whole, roots, whole * xp.sqrt(xp.sqrt(energy)))

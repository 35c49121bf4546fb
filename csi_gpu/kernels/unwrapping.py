"""Unwrap a field along its most reliable paths, by sweeping a shortest-path tree.

Every voxel starts as the root of its own part. It joins a neighbour with a higher part number,
or one that offers a cheaper path to the same root, and then moves to that neighbour's period.
"""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, Planes, kernel, partial_sums, position, revision
from csi_gpu.kernels.arithmetic import total
from csi_gpu.kernels.statistics import indicator
from csi_gpu.kernels.steps import Step
from csi_gpu.kernels.weak_signal import Noise

# Edges with a squared step, in periods, below this are free. A smooth organ is then entered at
# one place and moves as a whole; with any cost, two ways in would meet in its middle.
_SAFE = 0.002
_LEAST_DOUBT = 1e-12
_WEAK_DOUBT = 0.05  # no edge between weak voxels is free, so each follows the nearest tissue


class Tree(NamedTuple):
    part: Plane  # 0 for a voxel not reached yet
    distance: Plane
    field: Plane


@revision
def grow(
    xp: Namespace,
    previous: tuple[Tree, Plane],
    doubt: Plane,
    tree: Tree,
    period: float,
    inverse: float,
    is_growing: float,
) -> tuple[tuple[Tree, Plane], Tree]:
    """`doubt` is the variance of the field in periods²; zero marks a voxel that no path enters.

    An item for which `is_growing` is 0, not 1, stays as it is.
    """
    last, last_doubt = previous
    turns = (tree.field - last.field) * inverse
    whole = xp.round(turns)
    risk = (turns - whole) * (turns - whole) + doubt + last_doubt
    excess = xp.maximum(risk - _SAFE, 0.0)
    distance = last.distance + excess * excess
    better = (last.part > tree.part) | ((last.part >= tree.part) & (distance < tree.distance))
    joins = better & (is_growing > 0) & (last.part > 0)
    offer = (last.part, distance, tree.field - whole * period)
    tree = Tree(*(xp.where(joins, new, old) for new, old in zip(offer, tree, strict=True)))
    return (tree, doubt), tree


@kernel
def plant(
    xp: Namespace, own: Step, energy: Plane, noise: Noise, period: float, strides: Sequence[float]
) -> tuple[Tree, Plane]:
    """A forest of single voxels and its doubt, in which only tissue takes part."""
    tissue = energy > noise.threshold(xp)
    number = total(position(xp, energy, axis) * n for axis, n in enumerate(strides, -3)) + 1
    doubt = xp.minimum(noise.variance * own.compliance / (period * period), 1.0) + _LEAST_DOUBT
    tree = Tree(xp.where(tissue, number, 0.0), xp.zeros_like(energy), own.fieldmap * 1.0)  # a copy
    return tree, xp.where(tissue, doubt, 0.0)


@kernel
def changed(xp: Namespace, before: Planes, after: Tree, period: float) -> tuple[Planes, Plane]:
    """Copies of the part and the field, and the count of voxels in which they are not `before`."""
    part, field = before
    moved = (after.part > part) | (xp.abs(after.field - field) > 0.5 * period)
    copies = after.part * 1.0, after.field * 1.0
    return copies, partial_sums(xp, [indicator(xp, moved, after.part)])


@kernel
def whole_periods(xp: Namespace, sums: Plane, counts: Plane, period: float) -> Plane:
    """The multiple of the period nearest to each part's mean."""
    return period * xp.round(sums / (period * xp.maximum(counts, 1.0)))


@kernel
def replant(xp: Namespace, tree: Tree, offset: Plane, energy: Plane) -> tuple[Tree, Plane]:
    """Centre the parts, and make them all the root from which the weak voxels are reached."""
    tissue, one = tree.part > 0, xp.ones_like(energy)
    field = xp.where(tissue, tree.field - offset, tree.field)
    doubt = xp.where(tissue, _LEAST_DOUBT * one, _WEAK_DOUBT * indicator(xp, energy > 0, energy))
    return Tree(xp.where(tissue, one, 0.0), xp.zeros_like(energy), field), doubt

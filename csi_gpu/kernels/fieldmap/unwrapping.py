"""Unwrap a field along its most reliable paths, by sweeping a shortest-path tree.

Every voxel starts as the root of its own part. It joins a neighbour with a higher part number,
or one that offers a cheaper path to the same root, and then moves to that neighbour's period.
A part number has several digits where one float could not tell all voxels apart.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import (
    Plane,
    Planes,
    choice,
    only_where,
    partial_sums,
    position,
    shift,
    thinned,
)
from csi_gpu.kernels.core.arithmetic import TINY, total, wrap
from csi_gpu.kernels.core.differences import Axes, brightest_in_block, in_block, neighbours
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fieldmap.search import least
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.tuning import start as tuned

_LEAST_VARIANCE = 1e-12

Digits = Sequence[Sequence[tuple[int, float]]]  # the axes that each one counts, with their sizes


class Tree(NamedTuple):
    part: Planes  # the digits, highest first; 0 for a voxel not reached yet
    distance: Plane
    field: Plane


@revision
def grow(
    xp: Namespace,
    previous: tuple[Tree, Plane],
    variance: Plane,
    tree: Tree,
    period: float,
    inverse: float,
) -> tuple[tuple[Tree, Plane], Tree]:
    """`variance` is that of the field in periods²; zero marks a voxel that no path enters."""
    last, last_variance = previous
    turns = (tree.field - last.field) * inverse
    whole = xp.round(turns)
    risk = (turns - whole) * (turns - whole) + variance + last_variance
    excess = xp.maximum(risk - tuned.FREE_SQUARED_STEP, 0.0)
    distance = last.distance + excess * excess
    better = distance < tree.distance
    for offered, own in zip(last.part[::-1], tree.part[::-1], strict=True):
        better = (offered > own) | ((offered >= own) & better)
    joins = better & (last.part[0] > 0)
    tree = choice(xp, joins, Tree(last.part, distance, tree.field - whole * period), tree)
    return (tree, variance), tree


class Wrapped(NamedTuple):
    """A field to be unwrapped, in voxels or in blocks of them."""

    field: Plane
    variance: Plane  # in periods²; zero outside tissue
    energy: Plane  # zero in air
    reference: Plane | None  # the field whose period each part is to take; None stands for zero


class Unwrapped(NamedTuple):
    field: Plane
    energy: Plane


@kernel
def wrap_field(
    xp: Namespace,
    own: Step,
    energy: Plane,
    noise: Noise,
    reference: Plane | None,
    period: float,
    axes: Axes,
) -> Wrapped:
    """Return the wrapped field in blocks along `axes`, if there are any."""
    variance = xp.minimum(noise.variance * own.inverse_curvature / (period * period), 1.0)
    variance = xp.where(energy > noise.threshold(xp), variance + _LEAST_VARIANCE, 0.0)
    if reference is not None:
        reference = xp.where(xp.isfinite(reference), reference, 0.0)
    return merge_voxels(xp, Wrapped(own.fieldmap, variance, energy, reference), period, axes)


def merge_voxels(xp: Namespace, voxels: Wrapped, period: float, axes: Axes) -> Wrapped:
    """Each block is as its brightest voxel, but has the mean field of all, on that one's period."""
    block = brightest_in_block(xp, voxels, voxels.energy, axes)
    fields, energies = (in_block(xp, x, axes) for x in (voxels.field, voxels.energy))
    steps = [wrap(xp, field - block.field, period, 1 / period) for field in fields]
    mean = total(map(operator.mul, steps, energies)) / (total(energies) + TINY)
    return thinned(xp, block._replace(field=block.field + mean), axes)


merge = kernel(merge_voxels)


@kernel
def follow(
    xp: Namespace, field: Plane, energy: Plane, blocks: Unwrapped, period: float, axes: Axes
) -> Plane:
    """Move `field` to the period of its own block or of the next, whichever it continues best.

    A block may straddle a true step of the field. Air keeps its own period.
    """
    options = []
    for other, present in zip(*([x, *neighbours(xp, x, axes)] for x in blocks), strict=True):
        turns = (other - field) * (1 / period)
        whole = xp.round(turns)
        dimness = energy / (energy + present + TINY)
        cost = xp.abs(turns - whole) + tuned.DIM_BLOCK_PERIODS * dimness
        options.append((xp.where(present > 0, cost, 1.0), whole))
    _, whole = least(xp, options)
    return only_where(xp, energy > 0, field + period * whole, field)


@kernel
def plant(xp: Namespace, wrapped: Wrapped, digits: Digits) -> Tree:
    """Plant a forest of single voxels, in which only tissue takes part."""
    field = wrapped.field
    is_tissue = wrapped.variance > 0
    part = [xp.where(is_tissue, _number(xp, field, axes), 0.0) for axes in digits]
    copy = field * 1.0
    return Tree(part, xp.zeros_like(field), copy)


@kernel
def difference(xp: Namespace, field: Plane, reference: Plane) -> Plane:
    return field - reference


def _number(xp: Namespace, like: Plane, axes: Sequence[tuple[int, float]]) -> Plane:
    """Number the voxels from 1, and highest at the centre, from where paths are shortest."""
    number = xp.zeros_like(like)
    for axis, size in axes:
        index = position(xp, like, axis)
        side = index - (size - 1 - index)
        number = number * size + (size - 1 - xp.maximum(side - 1, -side))
    return number + 1


@kernel
def count_changes(
    xp: Namespace, before: Planes, after: Tree, period: float, axes: Axes, is_growing: float
) -> tuple[Planes, Plane]:
    """Return copies of the field and the part, and two counts, either of which is zero at the end.

    One is of the voxels that are not as `before`; one of the seams between parts or periods.
    """

    def differs(field: Plane, *part: Plane) -> Plane:
        apart = total(xp.abs(a - b) for a, b in zip(after.part, part, strict=True))
        is_other = (apart > 0) | (xp.abs(after.field - field) > 0.5 * period)
        return indicator(xp, is_other & (part[0] > 0), field)

    own = after.field, *after.part
    ahead = (differs(*(shift(xp, x, axis, 1) for x in own)) for axis in axes)
    counts = differs(*before), total([xp.zeros_like(after.field), *ahead])
    found = [x * 1.0 for x in own], only_where(xp, after.part[0] > 0, counts)
    copies, counts = only_where(xp, xp.zeros_like(after.field) + is_growing > 0, found)
    return copies, partial_sums(xp, counts)


@kernel
def is_growing(xp: Namespace, changed: Plane, seams: Plane, settled: float) -> Plane:
    return indicator(xp, (changed > settled) & (seams > 0), seams)


@kernel
def replant(
    xp: Namespace, tree: Tree, excess: Plane, energy: Plane, period: float, axes: Axes
) -> tuple[Tree, Plane]:
    """Centre the parts, and make their rims the root from which the weak voxels are reached.

    Each part moves by the whole periods nearest to its `excess`.
    """
    tissue = tree.part[0] > 0
    field = xp.where(tissue, tree.field - period * xp.round(excess / period), tree.field)
    weak = indicator(xp, ~tissue & (energy > 0), energy)
    beside_weak = total([xp.zeros_like(energy), *neighbours(xp, weak, axes)]) > 0
    on_rim = _LEAST_VARIANCE * indicator(xp, beside_weak, energy)
    variance = xp.where(tissue, on_rim, tuned.WEAK_VOXEL_VARIANCE * weak)
    return Tree([indicator(xp, tissue, energy)], xp.zeros_like(energy), field), variance

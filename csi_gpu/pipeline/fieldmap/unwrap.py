"""Unwrap a fieldmap on blocks of voxels, and put each connected part on its nearest period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import largest_count
from csi_gpu.backends.types import Array
from csi_gpu.compiler import arrays, policy
from csi_gpu.compiler.base.trees import EachItem, coarse, per_item, spread
from csi_gpu.compiler.language import Direction, Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import finish_sums, planes_in
from csi_gpu.data.sampling import axes_of, width_of
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fieldmap import unwrapping
from csi_gpu.kernels.fieldmap.unwrapping import Digits, Tree, Unwrapped, Wrapped
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.tuning import start as tuned


class Forest(NamedTuple):
    """Its parts are the connected voxels of tissue."""

    tree: Tree
    before: Planes  # the field and the part at the last check
    is_growing: EachItem


class Unwrapping(NamedTuple):
    levels: Sequence[Wrapped]  # from fine to coarse; the forest grows on the last
    axes: Axes  # along which each level halves the one before, and the first the image
    period: float
    forest: Forest


def start_unwrapping(group: Group, fits: VoxelFits, noise: Noise) -> Unwrapping | None:
    """There is nothing to do if the caller gave the field, or if the echo times have no period."""
    period = group.fitting.search.wrapping.period
    if group.given.initial is not None or not period:
        return None
    plane = group.around.plane
    axes = plane if width_of(fits.energy, plane) > tuned.UNWRAPPED_WIDTH else ()
    finest = unwrapping.wrap_field(
        fits.own, fits.energy, noise, reference=group.given.previous, period=period, axes=axes
    )
    levels = [finest]
    while width_of(levels[-1].field, plane) > tuned.UNWRAPPED_WIDTH:
        levels.append(unwrapping.merge(levels[-1], period, axes))
    return Unwrapping(levels, axes, period, forest=plant_forest(levels[-1], period))


def plant_forest(wrapped: Wrapped, period: float) -> Forest:
    """Grow the first rounds without asking if they are needed: a finished item is switched off."""
    digits = _choose_digits(wrapped.field)
    tree = unwrapping.plant(wrapped, digits)
    forest = Forest(
        tree=tree,
        before=[wrapped.variance] * (1 + len(digits)),  # the first check ignores them
        is_growing=per_item(np.ones(wrapped.field.shape[0])),
    )
    del tree
    for check in range(tuned.CHECKS_ON_THE_DEVICE):
        forest = _grow_until_check(forest, wrapped.variance, period, check)
        # Eager kernels cannot skip an item, so for them asking is worth a wait.
        if policy.has_run_eagerly() and not fetch(forest.is_growing.array).any():
            break
    return forest


def finish_unwrapping(state: Unwrapping | None, is_growing: np.ndarray | None) -> Unwrapping | None:
    """Grow until every item is done. `is_growing` is the forest's, on the host."""
    if state is None or is_growing is None:
        return None
    forest = state.forest
    for check in range(tuned.CHECKS_ON_THE_DEVICE, len(tuned.ROUNDS_BETWEEN_CHECKS)):
        if not is_growing.any():
            break
        forest = _grow_until_check(forest, state.levels[-1].variance, state.period, check)
        is_growing = fetch(forest.is_growing.array)
    return state._replace(forest=forest._replace(before=()))


def centre_periods(state: Unwrapping, field: Array, energy: Array) -> Array:
    """Move each part to the period nearest its reference, and the image's `field` with it.

    Voxels outside the parts follow the nearest.
    """
    *finer, top = state.levels
    period = state.period
    excess = _measure_excess(state.forest.tree, top.reference)
    tree, variance = unwrapping.replant(
        state.forest.tree, excess, top.energy, period, axes_of(top.energy)
    )
    del excess
    tree = _grow_one_round(tree, variance, period, per_item(np.ones(energy.shape[0])))

    def follow(field: Array, energy: Array, blocks: Unwrapped) -> Array:
        return unwrapping.follow(field, energy, coarse(blocks, state.axes), period, state.axes)

    blocks = Unwrapped(tree.field, top.energy)
    for level in reversed(finer):
        blocks = Unwrapped(follow(level.field, level.energy, blocks), level.energy)
    return follow(field, energy, blocks)


@replayed
def _grow_until_check(forest: Forest, variance: Array, period: float, check: int) -> Forest:
    tree = forest.tree
    for _ in range(tuned.ROUNDS_BETWEEN_CHECKS[check]):
        tree = _grow_one_round(tree, variance, period, forest.is_growing)
    before, counts = unwrapping.count_changes(
        forest.before, tree, period, axes_of(variance), forest.is_growing
    )
    changed, seams = planes_in(finish_sums(counts))
    voxels = math.prod(variance.shape[1:])
    settled = min(tuned.SETTLED_VOXEL_SHARE * voxels, tuned.MOST_UNSETTLED_VOXELS)
    flags = unwrapping.is_growing(changed, seams, float(settled if check else -1))
    return Forest(tree=tree, before=before, is_growing=spread(flags))


def _grow_one_round(tree: Tree, variance: Array, period: float, is_growing: EachItem) -> Tree:
    for axis in axes_of(variance):
        for reverse in (True, False):
            tree = unwrapping.grow(
                Direction(axis, reverse),
                (tree, variance),
                (variance, is_growing),
                tree,
                period=period,
                inverse=1 / period,
            )
    return tree


def _choose_digits(like: Array) -> Digits:
    """Take as few as count the voxels of an item exactly."""
    digits: list[list[tuple[int, float]]] = [[]]
    for axis in (-3, -2, -1):
        if math.prod(size for _, size in digits[-1]) * like.shape[axis] > largest_count(like):
            digits.append([])
        digits[-1].append((axis, float(like.shape[axis])))
    return digits


def _measure_excess(tree: Tree, reference: Array | None) -> Array:
    """Find by how much the mean field of each voxel's part exceeds the reference."""
    excess = tree.field if reference is None else unwrapping.difference(tree.field, reference)
    voxels = math.prod(tree.field.shape[1:])
    stride = max(n for least, n in tuned.MEAN_STRIDES.items() if voxels > least)
    bases = [int(math.prod(size for _, size in axes)) + 1 for axes in _choose_digits(tree.field)]
    return arrays.part_means(excess, tree.part, bases, stride)

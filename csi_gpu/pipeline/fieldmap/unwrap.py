"""Unwrap a fieldmap on blocks of voxels, and put each connected part on its nearest period."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import device

from csi_gpu.backends.devices import largest_count, real_bytes, segment_sum
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.trees import coarse, per_item, spread
from csi_gpu.compiler.language import Direction, Planes
from csi_gpu.compiler.replay import operation, replayed
from csi_gpu.data.sampling import axes_of, has_stopped, planes_in, summed, width_of
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.fieldmap import unwrapping
from csi_gpu.kernels.fieldmap.unwrapping import Digits, Tree, Unwrapped, Wrapped
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.tuning import start as tuned

# A round follows two bends of a path. The first few are sent without asking if they are needed.
_ROUNDS_BETWEEN_CHECKS, _UNASKED = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16), 4
# Means take every nth voxel of an image beyond this size, so that float32 can sum them.
_STRIDES = {0: 1, 1 << 13: 7, 1 << 21: 61, 1 << 25: 509, 1 << 28: 4093}


class Pyramid(NamedTuple):
    levels: Sequence[Wrapped]  # from fine to coarse; the last is the one to unwrap
    axes: Axes  # along which each halves the one before, and the first the image


class Forest(NamedTuple):
    """Its parts are the connected voxels of tissue."""

    tree: Tree
    variance: Array
    before: Planes  # the field and the part at the last check
    is_growing: Any  # for each item


def blocks_to_unwrap(
    fits: VoxelFits, noise: Noise, reference: Array | None, period: float, plane: Axes
) -> Pyramid:
    """Each part will take the period nearest to `reference`, or to zero without one."""
    axes = plane if width_of(fits.energy, plane) > tuned.UNWRAPPED_WIDTH else ()
    levels = [unwrapping.wrapped_field(fits.own, fits.energy, noise, reference, period, axes)]
    while width_of(levels[-1].field, plane) > tuned.UNWRAPPED_WIDTH:
        levels.append(unwrapping.merge(levels[-1], period, axes))
    return Pyramid(levels, axes)


def planted(wrapped: Wrapped, period: float) -> Forest:
    """After the first rounds."""
    digits = _digits(wrapped.field)
    variance = wrapped.variance
    tree = unwrapping.plant(wrapped, digits)
    is_growing = per_item(np.ones(variance.shape[0]))
    forest = Forest(tree, variance, [variance] * (1 + len(digits)), is_growing)
    for check in range(_UNASKED):
        forest = _until_check(forest, period, check)
        if has_stopped(forest.is_growing):
            break
    return forest


def grown(forest: Forest, is_growing: Later, period: float) -> Tree:
    """`is_growing` is the forest's."""
    for check in range(_UNASKED, len(_ROUNDS_BETWEEN_CHECKS)):
        if not is_growing.get().any():
            break
        forest = _until_check(forest, period, check)
        is_growing = Later(forest.is_growing.array)
    return forest.tree


def unwrapped(tree: Tree, pyramid: Pyramid, field: Array, energy: Array, period: float) -> Array:
    """The image's `field` on the tree's periods. Voxels outside its parts follow the nearest."""
    *finer, top = pyramid.levels
    offsets = _offsets(tree, top.reference, period)
    tree, variance = unwrapping.replant(tree, offsets, top.energy, axes_of(top.energy))
    del offsets
    tree = _grow(tree, variance, period, per_item(np.ones(energy.shape[0])))
    found = Unwrapped(tree.field, top.energy)
    axes = pyramid.axes
    for level in reversed(finer):
        followed = unwrapping.follow(level.field, level.energy, coarse(found, axes), period, axes)
        found = Unwrapped(followed, level.energy)
    return unwrapping.follow(field, energy, coarse(found, axes), period, axes)


@replayed
def _until_check(forest: Forest, period: float, check: int) -> Forest:
    tree, variance, before, is_growing = forest
    for _ in range(_ROUNDS_BETWEEN_CHECKS[check]):
        tree = _grow(tree, variance, period, is_growing)
    before, counts = unwrapping.changed(before, tree, period, axes_of(variance), is_growing)
    settled = min(tuned.SETTLED * math.prod(variance.shape[1:]), tuned.MOST_UNSETTLED)
    changed, seams = planes_in(summed(counts))
    flags = unwrapping.is_growing(changed, seams, float(settled if check else -1))
    return Forest(tree, variance, before, spread(flags))


def _digits(like: Array) -> Digits:
    """As few as count the voxels of an item exactly."""
    digits: list[list[tuple[int, float]]] = [[]]
    for axis in (-3, -2, -1):
        if math.prod(size for _, size in digits[-1]) * like.shape[axis] > largest_count(like):
            digits.append([])
        digits[-1].append((axis, float(like.shape[axis])))
    return digits


def _grow(tree: Tree, variance: Array, period: float, is_growing: float) -> Tree:
    for axis in axes_of(variance):
        for reverse in (True, False):
            way, like = Direction(axis, reverse), (tree, variance)
            tree = unwrapping.grow(way, like, (variance, is_growing), tree, period, 1 / period)
    return tree


def _offsets(tree: Tree, reference: Array | None, period: float) -> Array:
    """The whole periods by which the mean field of each voxel's part exceeds the reference."""
    xp, (count, *shape) = array_namespace(tree.field), tree.field.shape
    excess = tree.field if reference is None else unwrapping.difference(tree.field, reference)
    digits = _digits(tree.field)
    stride = max(n for least, n in _STRIDES.items() if math.prod(shape) > least)
    bases = [int(math.prod(size for _, size in axes)) + 1 for axes in digits]
    field, *part = (xp.reshape(x, (count, -1)) for x in (excess, *tree.part))
    sample = [x[:, ::stride] for x in part]
    sums, counts = (_by_part(field[:, ::stride], bases, flag, *sample) for flag in (False, True))
    periods = unwrapping.whole_periods(sums, counts, period)
    del sums, counts  # or this would be the job's peak of memory
    return xp.reshape(_looked_up(periods, bases, *part), tree.field.shape)


@operation
def _by_part(fields: Array, bases: Sequence[int], only_count: bool, *digits: Array) -> Array:
    xp = array_namespace(fields)
    values = xp.reshape(xp.ones_like(fields) if only_count else fields, (-1,))
    buffers.make_room((bins := fields.shape[0] * math.prod(bases)) * real_bytes(fields))
    return segment_sum(values, _bins(digits, bases), bins)


@operation
def _looked_up(table: Array, bases: Sequence[int], *digits: Array) -> Array:
    buffers.make_room(8 * table.shape[0])  # for the indices
    return array_namespace(table).take(table, _bins(digits, bases))


def _bins(digits: Sequence[Array], bases: Sequence[int]) -> Array:
    """One for each part of each item."""
    xp, count = array_namespace(digits[0]), digits[0].shape[0]
    index = xp.arange(count, dtype=xp.int64, device=device(digits[0]))[:, None]
    for digit, base in zip(digits, bases, strict=True):
        higher, index = index * base, xp.astype(digit, xp.int64)
        index += higher
    return xp.reshape(index, (-1,))

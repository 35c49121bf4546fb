"""Unwrap a fieldmap, and put each connected part of it on the period nearest zero."""

import math
from typing import cast

import numpy as np
from array_api_compat import device

from csi_gpu.backends.devices import largest_count, segment_sum
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.language import Direction, Planes
from csi_gpu.data.sampling import axes_of, totals
from csi_gpu.kernels.fieldmap import unwrapping
from csi_gpu.kernels.fieldmap.unwrapping import Digits, Tree
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.tuning import start as tuned

# A round follows two bends of a path.
_ROUNDS_BETWEEN_CHECKS = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16)
# Means take every nth voxel of an image beyond this size, so that float32 can sum them.
_STRIDES = {0: 1, 1 << 13: 7, 1 << 21: 61, 1 << 25: 509, 1 << 28: 4093}


def unwrap(fits: VoxelFits, period: float, noise: Noise) -> Array:
    """Parts are the connected voxels of tissue; others follow the nearest."""
    fieldmap, energy = fits.own.fieldmap, fits.energy
    if not period:
        return fieldmap
    count, nz, ny, nx = fieldmap.shape
    digits = _digits(fieldmap)
    tree, variance = unwrapping.plant(fits.own, energy, noise, period, digits)
    is_growing, before = np.ones(count), cast(Planes, [variance] * (1 + len(digits)))
    for done, rounds in enumerate(_ROUNDS_BETWEEN_CHECKS):
        for _ in range(rounds):
            tree = _grow(tree, variance, period, per_item(is_growing))
        before, counts = unwrapping.changed(before, tree, period, axes_of(variance))
        changed, seams = totals(counts)
        is_moving = (changed > min(tuned.SETTLED * nz * ny * nx, tuned.MOST_UNSETTLED)) | (not done)
        is_growing = is_growing * (is_moving & (seams > 0))
        if not is_growing.any():
            break
    del before
    offsets = _offsets(tree, digits, period)
    tree, variance = unwrapping.replant(tree, offsets, energy, axes_of(energy))
    del offsets
    return _grow(tree, variance, period, per_item(np.ones(count))).field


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
            tree = unwrapping.grow(way, like, variance, tree, period, 1 / period, is_growing)
    return tree


def _offsets(tree: Tree, digits: Digits, period: float) -> Array:
    """The whole periods in the mean field of each voxel's part."""
    xp, (count, *shape) = array_namespace(tree.field), tree.field.shape
    stride = max(n for least, n in _STRIDES.items() if math.prod(shape) > least)
    bases = [int(math.prod(size for _, size in axes)) + 1 for axes in digits]

    def every(step: int, x: Array) -> Array:
        return xp.reshape(x, (count, -1))[:, ::step]

    def bins(step: int) -> Array:
        index = xp.arange(count, dtype=xp.int64, device=device(tree.field))[:, None]
        for digit, base in zip(tree.part, bases, strict=True):
            higher, index = index * base, xp.astype(every(step, digit), xp.int64)
            index += higher
        return xp.reshape(index, (-1,))

    sample, fields = bins(stride), xp.reshape(every(stride, tree.field), (-1,))
    size = count * math.prod(bases)
    sums, counts = (segment_sum(x, sample, size) for x in (fields, xp.ones_like(fields)))
    periods = unwrapping.whole_periods(sums, counts, period)
    del sums, counts  # or this would be the job's peak of memory
    return xp.reshape(xp.take(periods, bins(1)), tree.field.shape)

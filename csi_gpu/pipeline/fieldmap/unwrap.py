"""Unwrap a fieldmap, and put each connected part of it on the period nearest zero."""

import math
from typing import cast

import numpy as np
from array_api_compat import device

from csi_gpu.backends.devices import segment_sum
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.language import Direction, Planes
from csi_gpu.data.sampling import axes_of, totals
from csi_gpu.kernels.fieldmap import unwrapping
from csi_gpu.kernels.fieldmap.unwrapping import Tree
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.tuning import start as tuned

# A round follows two bends of a path.
_ROUNDS_BETWEEN_CHECKS = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16)
# Means take every nth voxel of an image beyond this size, so that float32 can sum them.
_STRIDES = {0: 1, 1 << 13: 7, 1 << 21: 61}


def unwrap(fits: VoxelFits, period: float, noise: Noise) -> Array:
    """Parts are the connected voxels of tissue; others follow the nearest."""
    fieldmap, energy = fits.own.fieldmap, fits.energy
    if not period:
        return fieldmap
    count, nz, ny, nx = fieldmap.shape
    sizes = (1.0 * nz, 1.0 * ny, 1.0 * nx)
    tree, variance = unwrapping.plant(fits.own, energy, noise, period, sizes)
    is_growing, before = np.ones(count), cast(Planes, (variance, variance))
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
    tree, variance = unwrapping.replant(tree, _offsets(tree, period), energy, axes_of(energy))
    return _grow(tree, variance, period, per_item(np.ones(count))).field


def _grow(tree: Tree, variance: Array, period: float, is_growing: float) -> Tree:
    for axis in axes_of(variance):
        for reverse in (True, False):
            way, like = Direction(axis, reverse), (tree, variance)
            tree = unwrapping.grow(way, like, variance, tree, period, 1 / period, is_growing)
    return tree


def _offsets(tree: Tree, period: float) -> Array:
    """The whole periods in the mean field of each voxel's part."""
    xp, (count, *shape) = array_namespace(tree.field), tree.field.shape
    size = math.prod(shape)
    bins = size + size // (1 << 22) + 2  # float32 may round the highest part numbers up
    stride = max(n for least, n in _STRIDES.items() if size > least)
    parts, fields = (xp.reshape(x, (count, size)) for x in (tree.part, tree.field))

    def bin_of(parts: Array) -> Array:
        index = xp.astype(parts, xp.int64)
        if count > 1:
            index += xp.arange(0, count * bins, bins, dtype=xp.int64, device=device(index))[:, None]
        return xp.reshape(index, (-1,))

    sample, fields = bin_of(parts[:, ::stride]), xp.reshape(fields[:, ::stride], (-1,))
    sums, counts = (segment_sum(x, sample, count * bins) for x in (fields, xp.ones_like(fields)))
    periods = unwrapping.whole_periods(sums, counts, period)
    del sums, counts  # or this would be the job's peak of memory
    return xp.reshape(xp.take(periods, bin_of(parts)), tree.field.shape)

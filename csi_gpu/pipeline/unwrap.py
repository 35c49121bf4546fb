"""Unwrap a fieldmap, and put each connected part of it on the period nearest zero."""

import math

import numpy as np
from array_api_compat import device

from csi_gpu.backends.devices import segment_sum
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.fusion import Direction
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import unwrapping
from csi_gpu.kernels.unwrapping import Tree
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.pipeline.locate import VoxelFits
from csi_gpu.solvers.sampling import axes_of, totals

# A round follows two bends of a path.
_ROUNDS_BETWEEN_CHECKS = (1, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16)
_SETTLED, _MOST_UNSETTLED = 1e-3, 1000  # the share and number of voxels that may still change
_EXACT_MEANS_UP_TO = 1 << 13  # voxels; larger images average every seventh


def unwrap(fits: VoxelFits, period: float, noise: Noise) -> Array:
    """Parts are the connected voxels of tissue; others follow the nearest."""
    fieldmap, energy = fits.own.fieldmap, fits.energy
    if not period:
        return fieldmap
    count, nz, ny, nx = fieldmap.shape
    strides = (float(ny * nx), float(nx), 1.0)
    tree, doubt = unwrapping.plant(fits.own, energy, noise, period, strides)
    is_growing = np.ones(count)
    tree = _grow(tree, doubt, period, per_item(is_growing))
    before, _ = unwrapping.changed((doubt, doubt), tree, period)
    for rounds in _ROUNDS_BETWEEN_CHECKS:
        for _ in range(rounds):
            tree = _grow(tree, doubt, period, per_item(is_growing))
        before, changed = unwrapping.changed(before, tree, period)
        is_growing = 1.0 * (totals(changed)[0] > min(_SETTLED * nz * ny * nx, _MOST_UNSETTLED))
        if not is_growing.any():
            break
    del before
    tree, doubt = unwrapping.replant(tree, _offsets(tree, period), energy)
    return _grow(tree, doubt, period, per_item(np.ones(count))).field


def _grow(tree: Tree, doubt: Array, period: float, is_growing: float) -> Tree:
    for axis in axes_of(doubt):
        for reverse in (True, False):  # roots have the highest numbers, so start from the far end
            tree = unwrapping.grow(
                Direction(axis, reverse), (tree, doubt), doubt, tree, period, 1 / period, is_growing
            )
    return tree


def _offsets(tree: Tree, period: float) -> Array:
    """The whole periods in the mean field of each voxel's part."""
    xp, (count, *shape) = array_namespace(tree.field), tree.field.shape
    size = math.prod(shape)
    bins = size + size // (1 << 22) + 2  # float32 may round the highest part numbers up
    parts = xp.astype(xp.reshape(tree.part, (count, size)), xp.int64)
    parts += xp.arange(0, count * bins, bins, dtype=xp.int64, device=device(parts))[:, None]
    stride = 1 if size <= _EXACT_MEANS_UP_TO else 7
    sample, fields = (
        xp.reshape(xp.reshape(x, parts.shape)[:, ::stride], (-1,)) for x in (parts, tree.field)
    )
    sums, counts = (segment_sum(x, sample, count * bins) for x in (fields, xp.ones_like(fields)))
    periods = unwrapping.whole_periods(sums, counts, period)
    return xp.reshape(xp.take(periods, xp.reshape(parts, (-1,))), tree.field.shape)

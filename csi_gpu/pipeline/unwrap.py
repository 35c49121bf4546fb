"""Unwrap a fieldmap, and put each connected part of it on the period nearest zero."""

import math

from array_api_compat import array_namespace, device

from csi_gpu.backends.devices import read, segment_sum
from csi_gpu.backends.types import Array
from csi_gpu.compiler.fusion import Direction
from csi_gpu.kernels import unwrapping
from csi_gpu.kernels.unwrapping import Tree
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.pipeline.locate import VoxelFits
from csi_gpu.solvers.sampling import axes_of

# A round follows two bends of a path.
_ROUNDS_BETWEEN_CHECKS = (2, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16)
_SETTLED, _MOST_UNSETTLED = 1e-3, 1000  # the share and number of voxels that may still change
_EXACT_MEANS_UP_TO = 1 << 16  # voxels; larger images average every seventh


def unwrap(fits: VoxelFits, period: float, noise: Noise) -> Array:
    """Parts are the connected voxels of tissue; others follow the nearest."""
    fieldmap, energy = fits.own.fieldmap, fits.energy
    if not period:
        return fieldmap
    xp, size = array_namespace(fieldmap), math.prod(fieldmap.shape)
    numbers = xp.reshape(
        xp.arange(1, size + 1, dtype=fieldmap.dtype, device=device(fieldmap)), fieldmap.shape
    )
    part, distance, doubt = unwrapping.plant(numbers, energy, fits.own.compliance, noise, period)
    tree = Tree(part, distance, fieldmap)
    del numbers, part, distance
    for rounds in _ROUNDS_BETWEEN_CHECKS:
        for _ in range(rounds):
            before = tree._replace(distance=tree.part)
            tree = _grow(tree, doubt, period)
        (changed,) = read(xp.sum(unwrapping.changed(before, tree, period)))
        if changed <= min(_SETTLED * size, _MOST_UNSETTLED):
            break
    del before
    tree, doubt = unwrapping.replant(tree, _offsets(tree, period), energy)
    return _grow(tree, doubt, period).field


def _grow(tree: Tree, doubt: Array, period: float) -> Tree:
    for axis in axes_of(doubt):
        for reverse in (True, False):  # roots have the highest numbers, so start from the far end
            tree = unwrapping.grow(
                Direction(axis, reverse), (tree, doubt), tree, doubt, period, 1 / period
            )
    return tree


def _offsets(tree: Tree, period: float) -> Array:
    """The whole periods in the mean field of each voxel's part."""
    xp, size = array_namespace(tree.field), math.prod(tree.field.shape)
    parts = xp.astype(xp.reshape(tree.part, (-1,)), xp.int64)
    stride = 1 if size <= _EXACT_MEANS_UP_TO else 7
    sample, fields = parts[::stride], xp.reshape(tree.field, (-1,))[::stride]
    bins = size + size // (1 << 22) + 2  # float32 may round the highest part numbers up
    sums, counts = (segment_sum(x, sample, bins) for x in (fields, xp.ones_like(fields)))
    return xp.reshape(
        xp.take(unwrapping.whole_periods(sums, counts, period), parts), tree.field.shape
    )

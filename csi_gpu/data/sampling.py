"""Take a regular sample of each item's voxels, and find the axes along which they lie."""

import functools
import math
from collections.abc import Callable, Sequence

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import Tree, map_leaves
from csi_gpu.tuning.samples import USUAL_SAMPLE_VOXELS

Index = tuple[slice, ...]  # into the first axes of each item; empty for all of it

_AXES_OF_A_MAP = 4  # item, z, y and x


@functools.lru_cache(maxsize=256)
def sample_index(shape: tuple[int, ...], size: int = USUAL_SAMPLE_VOXELS) -> Index:
    """Return slices that pick at most `size` voxels, spread over every axis."""
    if math.prod(shape) <= size:
        return ()
    strides = [1] * len(shape)

    def counts() -> list[int]:
        return [math.ceil(n / stride) for n, stride in zip(shape, strides, strict=True)]

    while math.prod(counts()) > size:
        longest = max(range(len(shape)), key=counts().__getitem__)
        strides[longest] += max(1, strides[longest] // 8)
    return tuple(slice((n - 1) % s // 2, n, s) for n, s in zip(shape, strides, strict=True))


def sample_size(shape: tuple[int, ...], index: Index) -> int:
    """Count the voxels that `index` picks from an item of this shape."""
    picked = (len(range(n)[cut]) for n, cut in zip(shape, index, strict=False))
    return math.prod(picked) * math.prod(shape[len(index) :])


def in_three(index: Index) -> Index:
    """Complete an index to a slice for each of z, y and x."""
    return (*index, *[slice(None)] * (3 - len(index)))


def is_map(x: object) -> bool:
    return getattr(x, "ndim", 0) >= _AXES_OF_A_MAP


def each_map(change: Callable[[Array], Array], tree: Tree) -> Tree:
    """Change the maps in a record, or a single map. All else stays as it is."""
    return map_leaves(lambda x: change(x) if is_map(x) else x, tree)


def part(tree: Tree, index: Index) -> Tree:
    """Take that sample of each map in a record."""
    return each_map(lambda x: x[(slice(None), *index, ...)], tree) if index else tree


def axes_of(x: Array) -> tuple[int, ...]:
    """List those of the last three axes along which a voxel has neighbours in its item."""
    return axes_in(x.shape[1:])


@functools.lru_cache(maxsize=256)
def axes_in(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis in (-1, -2, -3)[: len(shape)] if shape[axis] > 1)


def set_batch_apart(shape: Sequence[int], spatial_dims: int) -> tuple[int, ...]:
    """Put axes of one voxel behind a batch's, since kernels take the last three for space."""
    batch = shape[: len(shape) - spatial_dims]
    return (*batch, *(1, 1, 1, *shape[len(batch) :])[-3:]) if batch else tuple(shape)


def plane_axes(x: Array) -> tuple[int, ...]:
    return axes_of(x)[:2]


def width_of(x: Array, axes: Sequence[int]) -> int:
    """Return the most voxels along any of `axes`."""
    return max((x.shape[axis] for axis in axes), default=1)

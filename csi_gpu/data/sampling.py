"""Robust statistics of each item, from a regular sample of voxels, computed on the device."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends.devices import largest_number, real_dtype
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base.trees import PerItem, coarse, spread
from csi_gpu.compiler.replay import operation, row_sums
from csi_gpu.kernels.core import differences, statistics

Index = tuple[slice, ...]  # into the first axes of each item; empty for all of it

_WINDOW_RADIUS = 3  # in blocks of two; 14 × 14 voxels give σ to 4% with six echoes
SAMPLE_SIZE = 8192  # gives a median to about 1%
_CHI2_MEDIAN_OF_ONE = 0.4549
_DIGIT = 1 << 20


@functools.lru_cache(maxsize=256)
def sample_index(shape: tuple[int, ...], size: int = SAMPLE_SIZE) -> Index:
    """Slices that pick at most `size` voxels, spread over every axis."""
    if math.prod(shape) <= size:
        return ()
    strides = [1] * len(shape)

    def counts() -> list[int]:
        return [math.ceil(n / stride) for n, stride in zip(shape, strides, strict=True)]

    while math.prod(counts()) > size:
        longest = max(range(len(shape)), key=counts().__getitem__)
        strides[longest] += max(1, strides[longest] // 8)
    return tuple(slice((n - 1) % s // 2, n, s) for n, s in zip(shape, strides, strict=True))


def in_three(index: Index) -> Index:
    """With a slice for each of z, y and x."""
    return (*index, *[slice(None)] * (3 - len(index)))


def part(x: Array, index: Index) -> Array:
    return x[(slice(None), *index, ...)] if index else x


def summed(partial_sums: Array) -> Array:
    """A kernel's partial sums, finished: (plane, item, 1)."""
    rows = array_namespace(partial_sums).reshape(partial_sums, (*partial_sums.shape[:2], -1))
    return rows if rows.shape[-1] == 1 else row_sums(rows)


def planes_in(stack: Array) -> list[Array]:
    return [stack[plane, ...] for plane in range(stack.shape[0])]


def fetched(numbers: Array | Later) -> np.ndarray:
    """An array (..., item, 1) on the host, without the last axis."""
    return (numbers if isinstance(numbers, Later) else Later(numbers)).get()[..., 0]


def fetched_together(arrays: Sequence[Array | None]) -> list[Any]:
    return [x and fetched(x) for x in [x if x is None else Later(x) for x in arrays]]


def totals(partial_sums: Array) -> np.ndarray:
    """A kernel's partial sums, finished and on the host, as [plane, item]."""
    return fetched(summed(partial_sums))


@operation
def largest(x: Array) -> Array:
    """The largest value of each item: (item, 1)."""
    xp = array_namespace(x)
    return xp.max(xp.reshape(x, (x.shape[0], -1)), axis=1, keepdims=True)


@operation
def counted(mask: Array, like: Array) -> Array:
    """The true voxels in all, as two digits that the precision of `like` holds exactly."""
    xp = array_namespace(mask)
    count = xp.reshape(xp.asarray(xp.count_nonzero(mask)), (1,))
    return xp.astype(xp.concat([count // _DIGIT, count % _DIGIT]), real_dtype(like))


def count_in(digits: Later) -> int:
    """Of `counted`."""
    high, low = digits.get().tolist()
    return int(high) * _DIGIT + int(low)


def has_stopped(switches: PerItem) -> bool:
    """Eager kernels are worth a wait to ask. Fused ones skip an item that is switched off."""
    return policy.has_run_eagerly() and not fetched(switches.array).any()


def item_sums(*planes: Array) -> np.ndarray:
    return totals(statistics.sums(planes))


def quantiles_of(sortable: Array, share: float) -> Array:
    """That quantile as (plane, item, 1), leaving out the largest number; 0 if nothing is left."""
    xp, (planes, items, *_) = array_namespace(sortable), sortable.shape
    rows = _sorted(xp.reshape(sortable, (planes * items, -1)))
    counts = summed(statistics.count_below(rows, largest_number(rows)))[0, ...]
    return xp.reshape(summed(statistics.at_rank(rows, spread(counts), share)), (planes, items, 1))


@operation
def _sorted(rows: Array) -> Array:
    return array_namespace(rows).sort(rows, axis=-1, stable=False)


def quantiles(planes: Sequence[Array], weight: Array, floor: float, share: float) -> Array:
    """Of each plane, where `weight` exceeds the item's `floor`."""
    sortable = statistics.sortable(planes, weight, floor, largest_number(weight))
    return quantiles_of(sortable, share)


def quantile(values: Array, weight: Array, floor: float, share: float) -> Array:
    return quantiles([values], weight, floor, share)[0, ...]


def variance_from(median: Any, freedom: int) -> Any:
    """σ² of each real component, from the median of values that follow σ²·χ².

    The median ignores the minority of voxels that the model does not describe.
    """
    of_chi2 = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return median / of_chi2


def axes_of(x: Array) -> tuple[int, ...]:
    """Those of the last three axes along which a voxel has neighbours in its item."""
    return axes_in(x.shape[1:])


@functools.lru_cache(maxsize=256)
def axes_in(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis in (-1, -2, -3)[: len(shape)] if shape[axis] > 1)


def plane_axes(x: Array) -> tuple[int, ...]:
    return axes_of(x)[:2]


def width_of(x: Array, axes: Sequence[int]) -> int:
    """The most voxels along any of `axes`."""
    return max((x.shape[axis] for axis in axes), default=1)


def window_sums(planes: Sequence[Array]) -> Sequence[Array]:
    """Each plane summed over a square around every block of voxels in a slice, as `coarse`."""
    axes = plane_axes(planes[0])
    return coarse(windows_of_blocks(differences.block_sums(planes, axes), axes), axes)


def windows_of_blocks(blocks: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
    """Each plane of blocks along `axes`, summed over a square around every block."""
    for axis in axes:
        blocks = differences.window_sums(blocks, axis, _WINDOW_RADIUS)
    return blocks

"""Robust statistics of each item, from a regular sample of voxels, computed on the device."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from csi_gpu.backends.devices import largest_number, to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.kernels.core import differences, statistics

Index = tuple[slice, ...]  # into the first axes of each item; empty for all of it

_MOST_RANKS = 2048
_WINDOW_RADIUS = 6  # 13 × 13 voxels give σ to 3% with six echoes, and a field 13 times as well
SAMPLE_SIZE = 8192  # gives a median to about 1%
_USUAL_TISSUE = 0.3  # of an image; the real scans have from a quarter to a half
_CHI2_MEDIAN_OF_ONE = 0.4549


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


def totals(partial_sums: Array) -> np.ndarray:
    """A kernel's partial sums, finished and on the host, as [plane, item]."""
    axes = tuple(range(2, partial_sums.ndim))
    return to_host(array_namespace(partial_sums).sum(partial_sums, axis=axes)).astype(float)


def largest(x: Array) -> Array:
    """The largest value of each item, still on the device."""
    return array_namespace(x).max(x, axis=tuple(range(1, x.ndim)))


def item_sums(*planes: Array) -> np.ndarray:
    return totals(statistics.sums(planes))


def quantiles_of(sortable: Array, share: float) -> np.ndarray:
    """That quantile as [plane, item], leaving out the largest number; 0 if nothing is left.

    The device sorts, and only some evenly spaced ranks reach the host.
    """
    xp, (planes, items, *_) = array_namespace(sortable), sortable.shape
    rows = xp.sort(xp.reshape(sortable, (planes * items, -1)), axis=-1, stable=False)
    ranks = to_host(rows[:, :: math.ceil(rows.shape[1] / _MOST_RANKS)])
    counts = (ranks < largest_number(sortable)).sum(axis=1).tolist()
    found = [ranks.item(row, int(share * n)) if n else 0.0 for row, n in enumerate(counts)]
    return np.array(found).reshape(planes, items)


def quantiles(
    planes: Sequence[Array], weight: Array, floor: np.ndarray, share: float
) -> np.ndarray:
    """Of each plane, where `weight` exceeds the item's `floor`."""
    sortable = statistics.sortable(planes, weight, per_item(floor), largest_number(weight))
    return quantiles_of(sortable, share)


def quantile(values: Array, weight: Array, floor: np.ndarray, share: float) -> np.ndarray:
    return quantiles([values], weight, floor, share)[0]


def variance_from(median: np.ndarray, freedom: int) -> np.ndarray:
    """σ² of each real component, from the median of values that follow σ²·χ².

    The median ignores the minority of voxels that the model does not describe.
    """
    of_chi2 = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return median / of_chi2


def scarcity(tissue: np.ndarray, sample: Array) -> np.ndarray:
    """1 for an ordinary image, and more as its voxels of `tissue` get fewer, as under a mask.

    A small part of a body misses the model in ways of its own, which could pass for a fault.
    """
    return np.maximum(1, _USUAL_TISSUE * math.prod(sample.shape[1:]) / np.maximum(tissue, 1))


def axes_of(x: Array) -> tuple[int, ...]:
    """Those of the last three axes along which a voxel has neighbours in its item."""
    return axes_in(x.shape[1:])


@functools.lru_cache(maxsize=256)
def axes_in(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis in (-1, -2, -3)[: len(shape)] if shape[axis] > 1)


def plane_axes(x: Array) -> tuple[int, ...]:
    return axes_of(x)[:2]


def window_sums(planes: Sequence[Array]) -> Sequence[Array]:
    """Each plane summed over a square around every voxel, within its slice."""
    for axis in plane_axes(planes[0]):
        planes = differences.window_sums(planes, axis, _WINDOW_RADIUS)
    return planes

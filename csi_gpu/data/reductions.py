"""Reduce maps to sums, counts and quantiles, on the device. Each item's number is (item, 1)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from csi_gpu.backends.devices import largest_count, largest_number
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import EachItem, coarse
from csi_gpu.data.sampling import plane_axes
from csi_gpu.kernels.core import differences, statistics
from csi_gpu.tuning.samples import WINDOW_RADIUS_BLOCKS

Record = TypeVar("Record")

_CHI2_MEDIAN_OF_ONE = 0.4549


def finish_sums(partial_sums: Array) -> Array:
    """Add up a kernel's partial sums, to (plane, item, 1)."""
    rows = array_namespace(partial_sums).reshape(partial_sums, (*partial_sums.shape[:2], -1))
    return rows if rows.shape[-1] == 1 else arrays.row_sums(rows)


def sum_planes(planes: Sequence[Array]) -> Array:
    return finish_sums(statistics.sums(planes))


def planes_in(stack: Array) -> list[Array]:
    return [stack[plane, ...] for plane in range(stack.shape[0])]


def unstack_as(kind: Callable[..., Record], stack: Array) -> Record:
    """Name the planes of a stack that a kernel has made from a record of this `kind`."""
    return kind(*planes_in(stack))


def find_largest(x: Array) -> Array:
    return arrays.row_maxima(array_namespace(x).reshape(x, (x.shape[0], -1)))


def count_voxels(mask: Array, like: Array) -> Array:
    """Count the true voxels, in pieces so short that the precision of `like` holds each count.

    The host adds them up.
    """
    xp = array_namespace(mask)
    sizes = (math.prod(mask.shape[axis:]) for axis in range(1, mask.ndim))
    pieces = (-1, next(size for size in sizes if size <= largest_count(like)))
    return finish_sums(statistics.count_true(xp.reshape(like, pieces), xp.reshape(mask, pieces)))


def find_quantiles(sortable: Array, share: float) -> Array:
    """Return (plane, item, 1), leaving out the largest float; zero if nothing is left."""
    rows = array_namespace(sortable).reshape(sortable, (*sortable.shape[:2], -1))
    return arrays.row_quantiles(rows, share)


def find_medians(planes: Sequence[Array], weight: Array, floor: EachItem) -> Array:
    """Take each plane's median over the voxels whose `weight` exceeds their item's `floor`."""
    sortable = statistics.sortable(planes, weight, floor, largest_number(weight))
    return find_quantiles(sortable, 0.5)


def find_median(values: Array, weight: Array, floor: EachItem) -> Array:
    return find_medians([values], weight, floor)[0, ...]


def variance_from(median: Any, freedom: int) -> Any:
    """Return σ² of each real component, from the median of values that follow σ²·χ².

    The median ignores the minority of voxels that the model does not describe.
    """
    of_chi2 = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return median / of_chi2


def sum_windows(planes: Sequence[Array]) -> Sequence[Array]:
    """Sum each plane over a square around every block of voxels in a slice, as `coarse` planes."""
    axes = plane_axes(planes[0])
    return coarse(sum_windows_of_blocks(differences.block_sums(planes, axes), axes), axes)


def sum_windows_of_blocks(blocks: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
    """Sum each plane of blocks along `axes` over a square around every block."""
    for axis in axes:
        blocks = differences.window_sums(blocks, axis, WINDOW_RADIUS_BLOCKS)
    return blocks

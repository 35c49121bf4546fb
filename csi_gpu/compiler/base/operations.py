"""Copies, reductions, quantiles, products and means by part, as routines sent to a queue."""

import math
from collections.abc import Sequence
from typing import Any

from csi_gpu.backends.devices import numpy_dtype
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base import routines
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.trees import Table

_LONGEST_PIECE = 8192  # numbers of a row that one thread, or one block of a GPU, reduces


def empty_like(queue: Queue, like: Array, shape: tuple[int, ...]) -> Array:
    """Make an array of another shape, to be filled by `copy_into`."""
    return queue.empty([(shape, numpy_dtype(like))])[0]


def copy_into(queue: Queue, source: Array, target: Array, index: Any) -> None:
    """Do `target[index] = source`, for an index that makes a view of the source's shape."""
    queue.copy(target[index], source)


def dense(queue: Queue, x: Array) -> Array:
    """Return `x` in C order, if kernels need that."""
    return queue.located([x])[0][0]


def concat(queue: Queue, first: Array, *others: Array, axis: int) -> Array:
    axis %= first.ndim
    shape = list(first.shape)
    shape[axis] += sum(x.shape[axis] for x in others)
    (whole,) = queue.empty([(tuple(shape), numpy_dtype(first))])
    start = 0
    for x in (first, *others):
        stop = start + x.shape[axis]
        queue.copy(whole[(*[slice(None)] * axis, slice(start, stop))], x)
        start = stop
    return whole


def row_sums(queue: Queue, rows: Array) -> Array:
    """Sum over the last axis, which is kept."""
    return _reduce(queue, rows, routines.Sums)


def row_maxima(queue: Queue, rows: Array) -> Array:
    """Find the largest along the last axis, which is kept."""
    return _reduce(queue, rows, routines.Maxima)


def _reduce(queue: Queue, rows: Array, routine: type[routines.Sums]) -> Array:
    *shape, width = rows.shape
    dtype = numpy_dtype(rows)
    pieces = math.ceil(width / _LONGEST_PIECE)
    arrays, (source, target) = queue.located([rows, *queue.empty([((*shape, pieces), dtype)])])
    arguments = routine(source=source, target=target, width=width, pieces=pieces)
    command = queue.command(arguments, dtype, math.prod(shape) * pieces, width // pieces)
    queue.submit(command, kept=arrays)
    return arrays[-1] if pieces == 1 else _reduce(queue, arrays[-1], routine)


def row_quantiles(queue: Queue, rows: Array, share: float) -> Array:
    """Find a quantile below 1 along the last axis, which is kept.

    The largest float and NaN are left out. A row with nothing else gives zero.
    """
    *shape, width = rows.shape
    dtype = numpy_dtype(rows)
    made = queue.empty([((*shape, width), dtype), ((*shape, 1), dtype)])
    arrays, (source, scratch, target) = queue.located([rows, *made])
    arguments = routines.Quantiles(
        source=source, target=target, scratch=scratch, width=width, share=float(share)
    )
    queue.submit(queue.command(arguments, dtype, math.prod(shape), width), kept=arrays)
    return arrays[-1]


def row_products(queue: Queue, rows: Array, matrix: Table) -> Array:
    """Compute `rows @ matrix`, for a matrix with `COLUMNS` columns."""
    *shape, width = rows.shape
    dtype = numpy_dtype(rows)
    numbers, right, _ = queue.numbers(matrix, dtype)
    made = queue.empty([((*shape, routines.COLUMNS), dtype)])
    arrays, (left, target) = queue.located([rows, *made])
    height = math.prod(shape)
    arguments = routines.Products(left=left, right=right, target=target, height=height, width=width)
    queue.submit(queue.command(arguments, dtype, height, width), kept=(arrays, numbers))
    return arrays[-1]


def column_products(queue: Queue, columns: Array, matrix: Table) -> Array:
    """Compute `matrix @ columns`, for a stack of matrices with `COLUMNS` columns."""
    *stack, width, _ = columns.shape
    dtype = numpy_dtype(columns)
    numbers, left, size = queue.numbers(matrix, dtype)
    height = size // width
    made = queue.empty([((*stack, height, routines.COLUMNS), dtype)])
    arrays, (right, target) = queue.located([columns, *made])
    arguments = routines.Products(left=left, right=right, target=target, height=height, width=width)
    command = queue.command(arguments, dtype, math.prod(stack) * height, width)
    queue.submit(command, kept=(arrays, numbers))
    return arrays[-1]


def part_means(
    queue: Queue, values: Array, digits: Sequence[Array], bases: Sequence[int], stride: int
) -> Array:
    """Give each voxel the mean of `values` over every `stride`th voxel of its part of its item.

    Parts are numbered by whole `digits`, the highest first. Part 0, and any other that the sample
    misses, has a mean of zero.
    """
    items = values.shape[0]
    voxels = math.prod(values.shape[1:])
    parts = math.prod(bases)
    dtype = numpy_dtype(values)
    pairs, means = queue.empty([((items, 2 * parts), dtype), (tuple(values.shape), dtype)])
    queue.clear(pairs)
    arrays, addresses = queue.located([values, pairs, means, *digits])
    source, table, target, *planes = addresses
    unused = routines.MOST_DIGITS - len(digits)
    weights = [math.prod(bases[place + 1 :]) for place in range(len(bases))]
    adding = routines.PartSums(
        values=source,
        table=table,
        voxels=voxels,
        parts=parts,
        stride=stride,
        digits=(*planes, *planes[:1] * unused),
        weights=(*weights, *[0] * unused),
    )
    reading = routines.PartMeans(*adding._replace(values=target))
    queue.submit(queue.command(adding, dtype, items, voxels // stride), kept=arrays)
    queue.submit(queue.command(reading, dtype, items, voxels), kept=arrays)
    return means

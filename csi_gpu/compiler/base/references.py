"""The reference meaning of each function in `operations`, in plain Array API calls."""

import math
from collections.abc import Sequence
from typing import Any

from array_api_compat import device

from csi_gpu.backends.devices import constant, exact_matmul, largest_number, segment_sum
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import Table


def empty_like(like: Array, shape: tuple[int, ...]) -> Array:
    return array_namespace(like).empty(shape, dtype=like.dtype, device=device(like))


def copy_into(source: Array, target: Array, index: Any) -> None:
    target[index] = source


def dense(x: Array) -> Array:
    return x


def concat(first: Array, *others: Array, axis: int) -> Array:
    return array_namespace(first).concat([first, *others], axis=axis)


def row_sums(rows: Array) -> Array:
    return array_namespace(rows).sum(rows, axis=-1, keepdims=True)


def row_maxima(rows: Array) -> Array:
    return array_namespace(rows).max(rows, axis=-1, keepdims=True)


def row_quantiles(rows: Array, share: float) -> Array:
    xp = array_namespace(rows)
    counts = xp.count_nonzero(rows < largest_number(rows), axis=-1, keepdims=True)
    ranks = xp.astype(xp.astype(counts, rows.dtype) * share, xp.int64)
    found = xp.take_along_axis(xp.sort(rows, axis=-1, stable=False), ranks, axis=-1)
    return xp.where(counts > 0, found, 0.0)


def row_products(rows: Array, matrix: Table) -> Array:
    return exact_matmul(rows, constant(matrix.tree, rows))


def column_products(columns: Array, matrix: Table) -> Array:
    return exact_matmul(constant(matrix.tree, columns), columns)


def part_means(values: Array, digits: Sequence[Array], bases: Sequence[int], stride: int) -> Array:
    xp = array_namespace(values)
    items = values.shape[0]
    parts = xp.arange(items, dtype=xp.int64, device=device(values))[:, None]
    for digit, base in zip(digits, bases, strict=True):
        parts = parts * base + xp.astype(xp.reshape(digit, (items, -1)), xp.int64)
    sampled_parts = xp.reshape(parts[:, ::stride], (-1,))
    sampled = xp.reshape(xp.reshape(values, (items, -1))[:, ::stride], (-1,))
    is_counted = xp.astype(sampled_parts % math.prod(bases) > 0, values.dtype)
    sums = segment_sum(sampled * is_counted, sampled_parts, items * math.prod(bases))
    counts = segment_sum(is_counted, sampled_parts, items * math.prod(bases))
    means = sums / xp.where(counts > 0, counts, 1.0)
    return xp.reshape(xp.take(means, xp.reshape(parts, (-1,))), values.shape)

"""The reference meaning of shifts, loops and sweeps, in plain Array API calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from csi_gpu.backends.trees import flatten, map_leaves, rebuild
from csi_gpu.backends.types import Array, Namespace


def quiet() -> Any:
    """Silence NumPy about values that a kernel computes and then discards with `where`."""
    return np.errstate(all="ignore")


def along(axis: int, index: int | slice) -> tuple[Any, ...]:
    """The index expression that applies `index` to one of the last axes."""
    return (..., index, *[slice(None)] * (-1 - axis))


def shift(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    size = x.shape[axis]
    cut = min(abs(step), size)
    padding = xp.zeros_like(x[along(axis, slice(0, cut))])
    if step > 0:
        return xp.concat([x[along(axis, slice(cut, size))], padding], axis=axis)
    return xp.concat([padding, x[along(axis, slice(0, size - cut))]], axis=axis)


def sweep(
    xp: Namespace, step: Callable[..., Any], arguments: tuple[Any, ...], axis: int, reverse: bool
) -> Any:
    def plane(index: int) -> Any:
        key = along(axis, slice(index, index + 1))
        return map_leaves(lambda x: x if isinstance(x, float) else x[key], arguments)

    leaves: list[Any] = []
    flatten(arguments[0], leaves)
    order = range(leaves[0].shape[axis])[:: -1 if reverse else 1]
    carry = map_leaves(xp.zeros_like, plane(0)[0])
    planes: list[list[Array]] = [[] for _ in order]
    for index in order:
        carry, result = step(xp, carry, *plane(index)[1:])
        structure = flatten(result, planes[index])
    return rebuild(structure, (xp.concat(x, axis=axis) for x in zip(*planes, strict=True)))

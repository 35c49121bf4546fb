"""The reference meaning of shifts, loops and sweeps, in plain Array API calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from array_api_compat import device

from csi_gpu.backends.devices import constant, real_dtype
from csi_gpu.backends.types import Array, Namespace, array_namespace, is_torch_array
from csi_gpu.compiler.base.trees import Coarse, Constants, PerItem, flatten, map_leaves, rebuild


def namespace(arrays: list[Array]) -> Namespace:
    xp = array_namespace(arrays[0])
    return _Clamping(xp) if is_torch_array(arrays[0]) else xp


class _Clamping:
    """The standard `minimum` of a tensor and a number would copy that number to the device."""

    def __init__(self, xp: Namespace) -> None:
        self._xp = xp

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp, name)

    def minimum(self, x: Array, limit: Array | float) -> Array:
        return x.clamp_max(limit)

    def maximum(self, x: Array, limit: Array | float) -> Array:
        return x.clamp_min(limit)


def plain(leaf: Any, like: Array) -> Any:
    """Return what an eager kernel sees of an argument.

    A NumPy scalar would promote float32 images.
    """
    if isinstance(leaf, PerItem):
        xp = array_namespace(like)
        rows = constant(leaf.values, like) if leaf.array is None else leaf.array
        columns = xp.reshape(rows, (*rows.shape, *[1] * (like.ndim - 1)))
        return rebuild(leaf.structure, (columns[:, i, ...] for i in range(rows.shape[1])))
    if isinstance(leaf, Coarse):
        return repeat(array_namespace(like), leaf, like)
    if isinstance(leaf, Constants):
        return leaf.tree
    return float(leaf) if isinstance(leaf, float) else leaf


def quiet() -> Any:
    """Silence NumPy about values that a kernel computes and then discards with `where`."""
    return np.errstate(all="ignore")


def along(axis: int, index: int | slice) -> tuple[Any, ...]:
    """Return the index expression that applies `index` to one of the last axes."""
    return (..., index, *[slice(None)] * (-1 - axis))


def shift(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    size = x.shape[axis]
    cut = min(abs(step), size)
    padding = xp.zeros_like(x[along(axis, slice(0, cut))])
    if step > 0:
        return xp.concat([x[along(axis, slice(cut, size))], padding], axis=axis)
    return xp.concat([padding, x[along(axis, slice(0, size - cut))]], axis=axis)


def repeat(xp: Namespace, plane: Coarse, like: Array) -> Array:
    """Return each block's value in all of its voxels."""
    if not plane.covers(like):
        raise ValueError(f"A coarse plane of shape {plane.array.shape} cannot cover {like.shape}.")
    x = plane.array
    for axis in plane.axes:
        shape = list(x.shape)
        shape[axis] *= 2
        pairs = xp.reshape(xp.stack([x, x], axis=axis), tuple(shape))
        x = pairs[along(axis, slice(0, like.shape[axis]))]
    return x


def thinned(xp: Namespace, x: Array, axes: Sequence[int]) -> Array:
    for axis in axes:
        x = x[along(axis, slice(None, None, 2))]
    return xp.asarray(x, copy=True)


def position(xp: Namespace, like: Array, axis: int) -> Array:
    indices = xp.arange(like.shape[axis], dtype=real_dtype(like), device=device(like))
    return xp.zeros_like(like) + xp.reshape(indices, (-1, *[1] * (-1 - axis)))


def sweep(
    xp: Namespace, step: Callable[..., Any], arguments: tuple[Any, ...], axis: int, reverse: bool
) -> Any:
    def plane(index: int) -> Any:
        key = along(axis, slice(index, index + 1))
        return map_leaves(lambda x: x if _is_uniform(x, axis) else x[key], arguments)

    leaves: list[Any] = []
    flatten(arguments[0], leaves)
    order = range(leaves[0].shape[axis])[:: -1 if reverse else 1]
    carry = map_leaves(xp.zeros_like, plane(0)[0])
    planes: list[list[Array]] = [[] for _ in order]
    for index in order:
        carry, result = step(xp, carry, *plane(index)[1:])
        structure = flatten(result, planes[index])
    return rebuild(structure, (xp.concat(x, axis=axis) for x in zip(*planes, strict=True)))


def _is_uniform(x: Any, axis: int) -> bool:
    return isinstance(x, float) or x.shape[axis] == 1

"""Turn the caller's arguments into arrays of the right kind, or say what is wrong with them."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends.devices import carries_gradients, real_dtype, to_host
from csi_gpu.backends.selection import as_array, beside
from csi_gpu.backends.types import Array, array_namespace


def host_numbers(values: Any, name: str, unit: str) -> np.ndarray:
    """Return real numbers from any container, on any device."""
    if carries_gradients(values):
        warnings.warn(explain_constant(name), stacklevel=2)
    try:
        is_container = hasattr(values, "__iter__") and not isinstance(values, str)
        if is_container and not hasattr(values, "shape"):
            values = [to_host(value) for value in values]
        return to_host(values).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is {values!r}; pass real numbers, in {unit}.") from error


def explain_constant(name: str) -> str:
    return (
        f"No gradient reaches {name}, which csi_gpu takes as a constant; pass it detached. To "
        "optimise it, use finite differences; for echo times, see analysis.suggest_echo_times."
    )


def check_mask(mask: Any, like: Array) -> Array | None:
    if mask is None:
        return None
    mask = as_array(mask)
    _require_shape(mask, like, "mask")
    return beside(mask, like, array_namespace(like).bool)


def real_map(value: Any, like: Array, name: str, unit: str, non_negative: bool = False) -> Array:
    """Return a number or a per-voxel array, as an array shaped like `like`.

    Only a map that must be `non_negative` has its values checked, since that waits for the device.
    """
    value = as_array(value)
    xp = array_namespace(like)
    if not array_namespace(value).isdtype(value.dtype, ("integral", "real floating")):
        raise TypeError(f"{name} is of type {value.dtype}; pass a real number or array, in {unit}.")
    if value.ndim:
        _require_shape(value, like, name)
    if non_negative and not bool(array_namespace(value).all(value >= 0)):
        raise ValueError(f"{name} is negative or NaN; pass zero or more, in {unit}.")
    if isinstance(value, np.ndarray) and not value.ndim:  # copying it over would wait too
        return xp.full_like(like, float(value), dtype=real_dtype(like))
    value = beside(value, like, real_dtype(like))
    return value if value.ndim else xp.zeros_like(like, dtype=value.dtype) + value


def number(value: Any, name: str, unit: str, allow_zero: bool = True) -> float:
    values = host_numbers(value, name, unit)
    if values.size != 1 or not 0 <= values.item() < math.inf or not (allow_zero or values.item()):
        least = "zero or more" if allow_zero else "more than zero"
        raise ValueError(f"{name} is {value!r}; pass one finite number, {least}, in {unit}.")
    return float(values.item())


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; pass a whole number, 1 or more.")
    return int(value)


def axis(value: Any, name: str, of: str, shape: Sequence[int]) -> int:
    """Return the axis, counted from the first."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not -len(shape) <= value < len(shape):
        raise ValueError(
            f"{name} is {value!r}, but echoes have shape {tuple(shape)}; pass the axis of the "
            f"{of}, from 0 to {len(shape) - 1}."
        )
    return int(value) % len(shape)


def spatial_dims(value: Any, shape: Sequence[int]) -> int:
    """Count the last axes of a map that are space."""
    most = min(len(shape), 3)
    if value is not None and (isinstance(value, bool) or value not in range(1, most + 1)):
        raise ValueError(
            f"spatial_dims is {value!r}, but beside the echoes and coils the axes are "
            f"{tuple(shape)}; pass how many of the last are space, from 1 to {most}."
        )
    return most if value is None else int(value)


def check_voxel_size(voxel_size: Any, needed: int) -> tuple[float, ...] | None:
    if voxel_size is None:
        return None
    sizes = np.ravel(host_numbers(voxel_size, "voxel_size", "mm"))
    if len(sizes) != needed or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(
            f"voxel_size is {tuple(sizes.tolist())}, but the images have {needed} spatial axes; "
            "pass one positive size in mm for each, in array order."
        )
    return tuple(sizes.tolist())


def _require_shape(value: Array, like: Array, name: str) -> None:
    if tuple(value.shape) != tuple(like.shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the images have shape "
            f"{tuple(like.shape)}; pass one value for each voxel, with the axes in the same order."
        )

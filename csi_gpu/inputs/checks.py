"""Turn the caller's arguments into arrays of the right kind, or say what is wrong with them."""

import math
import numbers
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import real_dtype
from csi_gpu.backends.selection import as_array, beside
from csi_gpu.backends.types import Array
from csi_gpu.model.signal_model import SignalModel, host_numbers, time_order


def checked_echoes(echoes: Any, model: SignalModel) -> Array:
    """Complex echoes, first axis first, left where they are."""
    if not isinstance(model, SignalModel):
        raise TypeError(f"model is a {type(model).__name__}; pass a csi_gpu.SignalModel.")
    if isinstance(echoes, str) or hasattr(echoes, "echo_times") or hasattr(echoes, "__fspath__"):
        raise TypeError(
            "echoes must be an array; read a file with csi_gpu.load and pass its .echoes."
        )
    echoes = as_array(echoes)
    xp, count, shape = array_namespace(echoes), len(model.echo_times), tuple(echoes.shape)
    if echoes.dtype not in (xp.complex64, xp.complex128):
        if "complex" in str(echoes.dtype):
            raise TypeError(f"echoes are {echoes.dtype}; convert them to complex64 or complex128.")
        raise TypeError(
            f"echoes are real ({echoes.dtype}), but separation needs complex data with phase; "
            "pass magnitude * exp(1j * phase), or real + 1j * imaginary."
        )
    if not shape or shape[0] != count:
        axes = [axis for axis, size in enumerate(shape) if size == count]
        remedy = (
            f"the echo axis must come first: use moveaxis(echoes, {axes[-1]}, 0)"
            if axes
            else "pass one echo time for each entry of the first axis"
        )
        raise ValueError(f"echoes have shape {shape}, but there are {count} echo times; {remedy}.")
    if 0 in shape:
        raise ValueError(f"echoes have shape {shape}, which holds no voxels; pass an image.")
    return echoes


def in_time_order(echoes: Array, model: SignalModel) -> list[Array]:
    return [echoes[index, ...] for index in time_order(model)]


def checked_mask(mask: Any, like: Array) -> Array | None:
    if mask is None:
        return None
    mask = as_array(mask)
    _require_shape(mask, like, "mask")
    return beside(mask, like, array_namespace(like).bool)


def real_map(value: Any, like: Array, name: str, unit: str, non_negative: bool = False) -> Array:
    """A number or a per-voxel array, as an array shaped like `like`.

    Only a map that must be `non_negative` has its values checked, since that waits for the device.
    """
    value, xp = as_array(value), array_namespace(like)
    if not array_namespace(value).isdtype(value.dtype, ("integral", "real floating")):
        raise TypeError(f"{name} is of type {value.dtype}; pass a real number or array, in {unit}.")
    if value.ndim:
        _require_shape(value, like, name)
    if non_negative and not bool(array_namespace(value).all(value >= 0)):
        raise ValueError(f"{name} is negative or NaN; pass zero or more, in {unit}.")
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


def checked_voxel_size(voxel_size: Any, ndim: int) -> tuple[float, ...] | None:
    if voxel_size is None:
        return None
    sizes, needed = np.ravel(host_numbers(voxel_size, "voxel_size", "mm")), min(ndim, 3)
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

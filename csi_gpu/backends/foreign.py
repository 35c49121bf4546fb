"""Borrow the memory of arrays from other libraries, such as JAX, and hand answers back."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from array_api_compat import device

from csi_gpu import forks
from csi_gpu.backends.devices import exporting
from csi_gpu.backends.types import Array, is_cupy_array, is_torch_array

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")

# By DLPack's device type: host and pinned memory, CUDA, ROCm, managed memory and oneAPI.
_READERS = {
    1: ["numpy"],
    3: ["numpy"],
    2: ["cupy", "torch"],
    10: ["torch"],
    13: ["cupy"],
    14: ["torch"],
}


def is_foreign(x: Any) -> bool:
    is_native = is_torch_array(x) or isinstance(x, np.ndarray | np.generic) or is_cupy_array(x)
    return not is_native and hasattr(x, "__dlpack__")


def is_plain_inside(tensor: Array) -> bool:
    """Tell whether its memory can be used.

    That of a fake or a sharded tensor cannot, since their classes intercept every operation.
    """
    import torch

    return type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__


def borrow(x: Any) -> Any:
    """Return a NumPy or CuPy array or a plain tensor on the memory of `x`, or else `x` itself."""
    if is_torch_array(x):
        import torch

        is_subclass = type(x) is not torch.Tensor and is_plain_inside(x)
        return torch.Tensor.as_subclass(x, torch.Tensor) if is_subclass else x
    if is_foreign(x):
        for reader in ("numpy", "cupy", "torch"):
            try:
                if reader in _READERS.get(x.__dlpack_device__()[0], ()):
                    with forks.postponed():
                        return importlib.import_module(reader).from_dlpack(x)
            except Exception:  # a tracer or a sharded array refuses, each in its own way
                continue
    return x


def for_any_library(function: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
    """Let a call work on borrowed memory, and answer in the library of its first argument.

    That is an array, or a result. A `backend` or another `device` that is asked for wins.
    """
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **named: Parameters.kwargs) -> Answer:
        like = _leading(arguments[0] if arguments else named.get(first))
        if not _takes_answers(like):
            return function(*arguments, **named)
        everything = [_leading(x) for x in (*arguments, *named.values())]
        if any(is_foreign(borrow(x)) for x in everything):  # only their library can follow them
            return function(*arguments, **named)
        if named.get("device") == device(like):
            del named["device"]
        own: Any = [with_arrays(x, borrow) for x in arguments]
        answer = function(*own, **{name: with_arrays(x, borrow) for name, x in named.items()})
        is_moved = named.get("backend") or named.get("device")
        return answer if is_moved else hand_back(answer, like)

    return call


def hand_back(answer: Answer, like: Any) -> Answer:
    """Put the arrays of an answer into the library of `like`, if that is a foreign one."""
    if not _takes_answers(like):
        return answer
    return with_arrays(answer, functools.partial(_move_into, like=like))


def _takes_answers(x: Any) -> bool:
    return is_foreign(x) and hasattr(x, "__array_namespace__")


def _move_into(x: Array, like: Array) -> Array:
    if is_foreign(x):
        return x
    xp = like.__array_namespace__()
    if hasattr(x, "__array_interface__"):
        return xp.asarray(x, device=device(like))
    with exporting(x):
        return xp.from_dlpack(x)


def with_arrays(x: Any, change: Callable[[Array], Array]) -> Any:
    """Apply `change` to an array, to each entry of a sequence, or to each map of a result."""
    if hasattr(x, "__dlpack__") or isinstance(x, np.generic):
        return change(x)
    if isinstance(x, tuple | list):
        return getattr(type(x), "_make", type(x))(with_arrays(entry, change) for entry in x)
    if maps := _maps_of(x):
        return dataclasses.replace(x, **{name: change(value) for name, value in maps.items()})
    return x


def _maps_of(x: Any) -> dict[str, Array]:
    """Other arrays of a result are annotated as NumPy's, and stay so."""
    fields = dataclasses.fields(x) if dataclasses.is_dataclass(x) else ()
    names = (field.name for field in fields if field.type in (Array, Array | None))
    return {name: value for name in names if hasattr(value := getattr(x, name), "__dlpack__")}


def _leading(x: Any) -> Any:
    if hasattr(x, "shape"):
        return x
    if isinstance(x, tuple | list) and x:
        return x[0]
    return next(iter(_maps_of(x).values()), x)

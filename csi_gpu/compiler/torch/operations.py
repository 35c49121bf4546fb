"""Calls of kernels that PyTorch sees as one operation, under autograd and in compiled graphs."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.types import Array, array_namespace, is_torch_array
from csi_gpu.compiler.engines import is_transformed
from csi_gpu.compiler.torch.registry import operation_for

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")


def call(name: str, table: np.ndarray, arrays: Sequence[Array]) -> list[Array]:
    if is_torch_array(arrays[0]):
        if not is_being_compiled(arrays[0]):  # a graph cannot follow a lock
            _import_autograd()
        from csi_gpu.compiler.torch import autograd

        if autograd.is_one_operation(arrays):
            return autograd.call(name, table, arrays)
    return operation_for(name, table).value(arrays)


@functools.cache
@forks.postponed()
def _import_autograd() -> None:
    importlib.import_module("csi_gpu.compiler.torch.autograd")


def is_being_compiled(x: Any) -> bool:
    if not is_torch_array(x):
        return False
    import torch

    return bool(torch.compiler.is_compiling())


def outside_graphs(function: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
    """A whole job reads the device, so `torch.compile` is to break its graph and leave it be."""

    @functools.wraps(function)
    def guarded(*arguments: Parameters.args, **named: Parameters.kwargs) -> Answer:
        tensors = [x for x in (*arguments, *named.values()) if is_torch_array(x)]
        if any(map(is_being_compiled, tensors)):
            import torch

            return torch.compiler.disable(function)(*arguments, **named)
        if any(map(is_transformed, tensors)):
            raise TypeError(
                f"{function.__name__} decides from the data, which vmap and torch.func hide. Call "
                "it outside them: for a batch, pass its axes before those of space, with "
                "spatial_dims. For gradients, pass differentiable=True to separate or solve, and "
                "use backward() or torch.autograd.grad."
            )
        return function(*arguments, **named)

    return guarded


def move_axis(x: Array, source: int, destination: int) -> Array:
    """Do as `moveaxis`, in a way that `torch.compile` can follow."""
    if source == destination:
        return x
    if is_torch_array(x):
        return x.movedim(source, destination)
    return array_namespace(x).moveaxis(x, source, destination)

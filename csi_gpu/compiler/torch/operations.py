"""Calls of kernels that PyTorch sees as one operation, under autograd and in compiled graphs."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

from csi_gpu import forks
from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.torch.registry import operation_for

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")


def call(name: str, text: str, arrays: Sequence[Array]) -> list[Array]:
    if is_torch_array(arrays[0]):
        if not is_being_compiled(arrays[0]):  # a graph cannot follow a lock
            _import_autograd()
        from csi_gpu.compiler.torch import autograd

        if autograd.is_one_operation(arrays):
            return autograd.call(name, text, arrays)
    return operation_for(name, text).value(arrays)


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
        if any(map(is_being_compiled, (*arguments, *named.values()))):
            import torch

            return torch.compiler.disable(function)(*arguments, **named)
        return function(*arguments, **named)

    return guarded

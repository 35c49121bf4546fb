"""Calls of kernels that PyTorch sees as one operation, under autograd and in compiled graphs.

A graph can hold only tensors and plain values. So an operation is known by a name and a text, from
which its maker builds it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, Protocol, TypeVar

from csi_gpu.backends.types import Array, is_torch_array

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")


class Operation(Protocol):
    def value(self, arrays: Sequence[Array]) -> list[Array]: ...

    def adjoint(
        self, arrays: Sequence[Array], cotangents: Sequence[Array], wanted: Sequence[bool]
    ) -> list[Array]:
        """The gradients by the arrays that are `wanted`."""

    def outputs(self, arrays: Sequence[Array]) -> list[tuple[tuple[int, ...], bool]]:
        """Check the arrays, and give each output's shape and whether it is complex."""


makers: dict[str, Callable[[str, str], Operation]] = {}


@functools.lru_cache(maxsize=256)
def operation_for(name: str, text: str) -> Operation:
    return makers[name](name, text)


def call(name: str, text: str, arrays: Sequence[Array]) -> list[Array]:
    if is_torch_array(arrays[0]):
        from csi_gpu.compiler import autograd

        if autograd.is_one_operation(arrays):
            return autograd.call(name, text, arrays)
    return operation_for(name, text).value(arrays)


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

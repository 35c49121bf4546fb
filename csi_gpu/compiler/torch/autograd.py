"""Hand operations and their fused adjoints to PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from csi_gpu.backends.types import Array
from csi_gpu.compiler.engines import has_memory, is_forward_mode, is_transformed
from csi_gpu.compiler.torch.registry import Operation, makers, operation_for

Backward = Callable[[Sequence[Array], Sequence[Array | None]], Array]

_VALUE = "csi_gpu::value"
_ADJOINT = "csi_gpu::adjoint"
torch.library.define(_VALUE, "(str name, Tensor table, Tensor[] arrays) -> Tensor[]")
torch.library.define(
    _ADJOINT,
    "(str name, Tensor table, Tensor[] arrays, Tensor[] cotangents, bool[] wanted) -> Tensor[]",
)


def is_one_operation(arrays: Sequence[Array]) -> bool:
    """Forward mode and `torch.func` have to see every step, so for them the kernels run eagerly."""
    if torch.compiler.is_compiling():
        return True
    is_tracked = torch.is_grad_enabled() and any(x.requires_grad for x in arrays)
    return (
        is_tracked
        and not is_forward_mode()
        and all(map(has_memory, arrays))
        and not is_transformed(arrays[0])
    )


def call(name: str, table: np.ndarray, arrays: Sequence[Array]) -> list[Array]:
    return list(torch.ops.csi_gpu.value(name, torch.from_numpy(table), list(arrays)))


def in_graph(planes: Array, maps: Sequence[Any], as_complex: bool) -> list[Array]:
    """Return the arguments of an operation, by steps that `torch.compile` can follow."""
    is_double = planes.dtype in (torch.float64, torch.complex128)
    real = torch.float64 if is_double else torch.float32
    arrays = [
        planes.to(torch.complex128 if is_double else torch.complex64) if as_complex else planes
    ]
    for x in maps:
        if isinstance(x, int | float):
            x = planes.new_zeros((), dtype=real) + x
        x = torch.as_tensor(x, device=planes.device)
        x = x if x.is_complex() else x.to(real)
        arrays.append(x if x.ndim else x.expand(planes.shape[1:]))
    return arrays


def attach(
    source: Array, maps: Sequence[Array], kept: Sequence[Array], backward: Backward
) -> list[Array]:
    """Make `maps` a function of `source`.

    Their gradient is `backward([source, *kept], cotangents)`.
    """
    return list(_Attached.apply(source, maps, kept, backward))


def with_finite_gradient(x: Array) -> Array:
    """Steps that are 0/0 in an unusable voxel give that voxel no gradient."""
    x = x.view_as(x)
    if x.requires_grad:
        x.register_hook(
            lambda gradient: (
                gradient if gradient is None else torch.where(gradient.isfinite(), gradient, 0)
            )
        )
    return x


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        source: Array,
        maps: Sequence[Array],
        kept: Sequence[Array],
        backward: Backward,
    ) -> tuple[Array, ...]:
        context.save_for_backward(source, *kept)
        context.set_materialize_grads(False)
        context.pull = backward
        return tuple(x.detach() for x in maps)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *cotangents: Array | None) -> tuple[Array | None, ...]:
        return context.pull(context.saved_tensors, cotangents), None, None, None


def _find(name: str, table: Array) -> Operation:
    return operation_for(name, np.array(table.tolist()))  # which works inside vmap too


@torch.library.impl(_VALUE, "default")
def _value(name: str, table: Array, arrays: list[Array]) -> list[Array]:
    operation = _find(name, table)
    with torch.no_grad():
        operation.check(arrays)
        return [x.contiguous() for x in operation.value(arrays)]


@torch.library.impl(_ADJOINT, "default")
def _adjoint(
    name: str, table: Array, arrays: list[Array], cotangents: list[Array], wanted: list[bool]
) -> list[Array]:
    with torch.no_grad():
        return [x.contiguous() for x in _find(name, table).adjoint(arrays, cotangents, wanted)]


@torch.library.register_fake(_VALUE)
def _like_value(name: str, table: Array, arrays: list[Array]) -> list[Array]:
    real = arrays[0].dtype.to_real()
    return [
        arrays[0].new_empty(shape, dtype=real.to_complex() if is_complex else real)
        for shape, is_complex in makers[name].list_outputs(name, table.shape, arrays[0].shape)
    ]


@torch.library.register_fake(_ADJOINT)
def _like_adjoint(
    name: str, table: Array, arrays: list[Array], cotangents: list[Array], wanted: list[bool]
) -> list[Array]:
    return [x.new_empty(x.shape) for x, is_wanted in zip(arrays, wanted, strict=True) if is_wanted]


def _keep_inputs(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    ctx.recipe = inputs[:2]
    ctx.save_for_backward(*inputs[2])


def _backward(context: Any, cotangents: list[Array]) -> tuple[Any, ...]:
    arrays = list(context.saved_tensors)
    wanted = list(context.needs_input_grad[2])
    is_batched = any(type(x) is torch.Tensor and not has_memory(x) for x in cotangents)
    if torch.is_grad_enabled() or is_batched:  # a second derivative has to see every step too
        found = _find(*context.recipe).adjoint(arrays, cotangents, wanted)
    else:
        found = torch.ops.csi_gpu.adjoint(*context.recipe, arrays, cotangents, wanted)
    return None, None, [found.pop(0) if is_wanted else None for is_wanted in wanted]


torch.library.register_autograd(_VALUE, _backward, setup_context=_keep_inputs)

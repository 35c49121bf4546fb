"""The engine for tensors on other accelerators: `torch.compile` on a replay of the record."""

import operator
from typing import Any

import torch

from csi_gpu.backends.types import Array
from csi_gpu.compiler import eager
from csi_gpu.compiler.launch import Launch, Program
from csi_gpu.compiler.record import Record
from csi_gpu.compiler.symbolic import Recorder, Symbol

NAME = "torch.compile"
_OPERATIONS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    "&": operator.and_,
    "|": operator.or_,
    "not": operator.invert,
    "negate": operator.neg,
}


def recorder(bits: int) -> Recorder:
    return Recorder()


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    if record.carries or any(symbol.operation == "loop" for symbol in record.symbols):
        raise NotImplementedError("torch.compile cannot fuse sweeps and loops")
    if only_if_cached:
        return None
    dtype = getattr(torch, launch.dtype_name("real"))
    compiled = torch.compile(_graph(record, dtype), dynamic=True, fullgraph=True)

    def run(launch: Launch) -> list[Array]:
        device = launch.arrays[0].device
        # Real tensors only: compiled code is weak on complex ones.
        parts = [
            torch.view_as_real(x.resolve_conj()).unbind(-1) if x.is_complex() else (x,)
            for x in launch.arrays
        ]
        numbers = [launch.scalars, *(constants.values for constants in launch.blocks)]
        stores = compiled(parts, [torch.tensor(x, dtype=dtype, device=device) for x in numbers])
        return [torch.complex(*store) if len(store) == 2 else store[0] for store in stores]

    return run


def _graph(record: Record, dtype: torch.dtype) -> torch.fx.GraphModule:
    graph = torch.fx.Graph()
    tracer = torch.fx.proxy.GraphAppendingTracer(graph)
    parts, numbers = (
        torch.fx.Proxy(graph.placeholder(name), tracer) for name in ("parts", "numbers")
    )
    values: dict[Symbol, Any] = {}
    first: Any = parts[0][0]
    ones = torch.ones_like(first, dtype=dtype)

    def shifted(x: Any, offset: tuple[int, ...]) -> Any:
        for axis, step in enumerate(offset, start=-3):
            if step:
                x = tracer.create_proxy("call_function", _shift, (x, axis, step), {})
        return x

    for symbol in record.symbols:
        detail, operands = symbol.detail, [values[x] for x in symbol.operands]
        match symbol.operation:
            case "number":
                values[symbol] = ones * detail
            case "scalar":
                values[symbol] = numbers[0][detail]
            case "constant":
                values[symbol] = numbers[detail[0] + 1][detail[1]]
            case "load":
                values[symbol] = shifted(parts[detail[0]][detail[1]], detail[2])
            case "inside":
                values[symbol] = shifted(ones, detail) > 0
            case "nonzero":
                values[symbol] = operands[0] != 0
            case name:
                values[symbol] = (_OPERATIONS.get(name) or getattr(torch, name))(*operands)
    graph.output([[values[symbol].node for symbol in store] for store in record.stores])
    return torch.fx.GraphModule(torch.nn.Module(), graph)


def _shift(x: Array, axis: int, step: int) -> Array:
    return eager.shift(torch, x, axis, step)

"""Translate a record into CUDA C++: one thread for each voxel, or for each line of a sweep.

The parameters are four sizes, the inputs, the outputs, the scalars, then the address and length
of each set of constants.
"""

import math
from collections.abc import Iterator

from csi_gpu.compiler.record import LOGICAL, Record
from csi_gpu.compiler.symbolic import NO_OFFSET, Symbol

ENTRY_POINT = "fused"
_FUNCTIONS = {
    "abs": "fabs",
    "round": "rint",
    "sqrt": "sqrt",
    "sin": "sin",
    "cos": "cos",
    "exp": "exp",
}
_FORMS = {"where": "{} ? {} : {}", "negate": "-{}", "not": "!{}", "nonzero": "{} != 0"}
_THREAD = "const long long thread = blockIdx.x * (long long)blockDim.x + threadIdx.x;"


def source(record: Record, bits: int) -> str:
    """The complete text of the kernel, which needs no header."""
    element = {"real": "real", "complex": "real", "bool": "unsigned char"}
    parameters = [
        *(f"long long n{i}" for i in range(4)),
        *(f"const {element[k]}* __restrict__ in{i}" for i, k in enumerate(record.inputs)),
        *(f"{element[k]}* __restrict__ out{i}" for i, k in enumerate(record.outputs)),
        *(f"real scalar{i}" for i in range(record.scalars)),
        *(f"const real* __restrict__ block{i}, long long size{i}" for i in range(record.blocks)),
    ]
    voxel = [*_statements(record, None, bits), *_stores(record)]
    body = _sweep(record, voxel) if record.carries else _voxelwise(record, voxel)
    lines = [
        f"typedef {'float' if bits == 32 else 'double'} real;",
        f'extern "C" __global__ void {ENTRY_POINT}({", ".join(parameters)}) {{',
        *(_THREAD, *body, "}"),
    ]
    return "\n".join(lines) + "\n"


def _voxelwise(record: Record, voxel: list[str]) -> list[str]:
    position = "const long long x = at % n3, y = at / n3 % n2, z = at / (n3 * n2) % n1;"
    start = ["const long long at = thread;", "if (at >= n0) return;"]
    return [*start, *[position] * record.has_neighbours, *voxel]


def _sweep(record: Record, voxel: list[str]) -> list[str]:
    return [
        "if (thread >= n0 * n2) return;",
        *(f"real previous{i} = 0;" for i in range(len(record.carries))),
        "for (long long step = 0; step < n1; ++step) {",
        "const long long at = (thread / n2 * n1 + (n3 ? n1 - 1 - step : step)) * n2 + thread % n2;",
        *voxel,
        *(f"previous{i} = v{symbol.index};" for i, symbol in enumerate(record.carries)),
        "}",
    ]


def _stores(record: Record) -> Iterator[str]:
    for slot, store in enumerate(record.stores):
        for part, symbol in enumerate(store):
            yield f"out{slot}[{len(store)} * at + {part}] = v{symbol.index};"


def _statements(record: Record, loop: int | None, bits: int) -> Iterator[str]:
    for symbol in record.scope(loop):
        if symbol.operation == "loop":
            yield from _loop(record, symbol, bits)
        else:
            kind = "bool" if symbol.operation in LOGICAL else "real"
            yield f"const {kind} v{symbol.index} = {_expression(record, symbol, bits)};"


def _loop(record: Record, whole: Symbol, bits: int) -> Iterator[str]:
    number, block, width = whole.detail
    count = len(whole.operands) // 2
    for i, first in enumerate(whole.operands[:count]):
        yield f"real carry{number}_{i} = v{first.index};"
    yield (
        f"for (const real* row = block{block}; row < block{block} + size{block}; row += {width}) {{"
    )
    yield from _statements(record, number, bits)
    for i, following in enumerate(whole.operands[count:]):
        yield f"carry{number}_{i} = v{following.index};"
    yield "}"


def _expression(record: Record, symbol: Symbol, bits: int) -> str:
    operation, detail = symbol.operation, symbol.detail
    operands = [f"v{operand.index}" for operand in symbol.operands]
    match operation:
        case "number":
            return (
                f"(real){detail!r}"
                if math.isfinite(detail)
                else f"(real)({math.copysign(1e300, detail)} * 1e300)"
            )
        case "load":
            return _load(record, *detail)
        case "inside":
            return _inside(detail)
        case "scalar" | "previous":
            return f"{operation}{detail}"
        case "constant":
            return f"block{detail[0]}[{detail[1]}]"
        case "cell":
            return f"row[{detail[1]}]"
        case "carry":
            return f"carry{detail[0]}_{detail[1]}"
        case "result":
            return f"carry{symbol.operands[0].detail[0]}_{detail}"
    if operation in _FUNCTIONS:
        return f"{_FUNCTIONS[operation]}{'f' * (bits == 32)}({operands[0]})"
    return _FORMS.get(operation, f"{{}} {operation} {{}}").format(*operands)


def _load(record: Record, slot: int, part: int, offset: tuple[int, int, int]) -> str:
    parts = 2 if record.inputs[slot] == "complex" else 1
    if offset == NO_OFFSET:
        return f"in{slot}[{parts} * at + {part}]"
    index = "at + ({} * n2 + {}) * n3 + {}".format(*offset)
    return f"{_inside(offset)} ? in{slot}[{parts} * ({index}) + {part}] : 0"


def _inside(offset: tuple[int, int, int]) -> str:
    tests = [
        f"{name} + {step} < n{size}" if step > 0 else f"{name} >= {-step}"
        for name, size, step in zip("zyx", (1, 2, 3), offset, strict=True)
        if step
    ]
    return f"({' && '.join(tests) or 'true'})"

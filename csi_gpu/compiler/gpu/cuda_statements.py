"""Translate the arithmetic of a record into CUDA C++, for one voxel."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from csi_gpu.compiler.base.record import LOGICAL, Record, Region
from csi_gpu.compiler.base.symbolic import NO_OFFSET, Symbol
from csi_gpu.compiler.gpu import indices

_FUNCTIONS = {
    "abs": "fabs",
    "round": "rint",
    "sqrt": "sqrt",
    "sin": "sin",
    "cos": "cos",
    "exp": "exp",
}
_FORMS = {"where": "{} ? {} : {}", "negate": "-{}", "not": "!{}", "nonzero": "{} != 0"}


class Voxel(NamedTuple):
    """`read` gives the text that fetches an input, which depends on the loop around the voxel."""

    record: Record
    bits: int
    read: Callable[[Symbol], str]


def statements(voxel: Voxel, loop: int | None = None, region: Region = ()) -> Iterator[str]:
    """Define the symbols of one loop's body that are needed under exactly these guards."""
    record = voxel.record
    for symbol in record.scope(loop):
        if record.regions[symbol] != region:
            continue
        if symbol.operation == "loop":
            yield from _loop(voxel, symbol)
        elif symbol.operation != "where" or not symbol.detail:
            kind = "bool" if symbol.operation in LOGICAL else "real"
            yield f"const {kind} v{symbol.index} = {_expression(voxel, symbol)};"
        elif symbol is record.guards[symbol.detail][0]:
            yield from _branch(voxel, record.guards[symbol.detail], (*region, symbol.detail))


def array_of(record: Record, slot: int) -> str:
    """Name the array of an input. A revision reads its state from its outputs."""
    return f"out{slot - 1}" if 0 < slot < record.state.stop else f"in{slot}"


def from_memory(record: Record, load: Symbol) -> str:
    """Read an input at the voxel `at`, or at a neighbour of it."""
    slot, part, offset = load.detail
    parts = 2 if record.inputs[slot] == "complex" else 1
    index = indices.neighbour(record, slot, offset, "/")
    value = f"{array_of(record, slot)}[{parts} * {index} + {part}]"
    return value if offset == NO_OFFSET else f"{_inside(offset)} ? {value} : 0"


def _branch(voxel: Voxel, choices: list[Symbol], region: Region) -> Iterator[str]:
    """A warp in which the guard holds nowhere skips the work, and its reads."""
    yield from (f"real v{choice.index} = v{choice.operands[2].index};" for choice in choices)
    yield f"if (v{choices[0].operands[0].index}) {{"
    yield from statements(voxel, choices[0].loop, region)
    yield from (f"v{choice.index} = v{choice.operands[1].index};" for choice in choices)
    yield "}"


def _loop(voxel: Voxel, whole: Symbol) -> Iterator[str]:
    number, block, width = whole.detail
    count = len(whole.operands) // 2
    for i, first in enumerate(whole.operands[:count]):
        yield f"real carry{number}_{i} = v{first.index};"
    yield (
        f"for (const real* row = block{block}; row < block{block} + size{block}; row += {width}) {{"
    )
    yield from statements(voxel, number, voxel.record.regions[whole])
    for i, following in enumerate(whole.operands[count:]):
        yield f"carry{number}_{i} = v{following.index};"
    yield "}"


def _expression(voxel: Voxel, symbol: Symbol) -> str:
    operation = symbol.operation
    detail = symbol.detail
    operands = [f"v{operand.index}" for operand in symbol.operands]
    match operation:
        case "number" if math.isnan(detail):
            return "(real)(1e300 * 1e300 * 0)"
        case "number":
            return (
                f"(real){detail!r}"
                if math.isfinite(detail)
                else f"(real)({math.copysign(1e300, detail)} * 1e300)"
            )
        case "load":
            return voxel.read(symbol)
        case "inside":
            return _inside(detail)
        case "scalar" | "previous":
            return f"{operation}{detail}"
        case "constant":
            return f"block{detail[0]}[{detail[1]}]"
        case "own":
            return "block{}[{} + {} * item]".format(*detail)
        case "position":
            return f"(real){'zyx'[detail]}"
        case "cell":
            return f"row[{detail[1]}]"
        case "carry":
            return f"carry{detail[0]}_{detail[1]}"
        case "result":
            return f"carry{symbol.operands[0].detail[0]}_{detail}"
    if operation in _FUNCTIONS:
        return f"{_FUNCTIONS[operation]}{'f' if voxel.bits == 32 else ''}({operands[0]})"
    return _FORMS.get(operation, f"{{}} {operation} {{}}").format(*operands)


def _inside(offset: tuple[int, int, int]) -> str:
    tests = [
        f"{name} + {step} < n{size}" if step > 0 else f"{name} >= {-step}"
        for name, size, step in zip("zyx", (1, 2, 3), offset, strict=True)
        if step
    ]
    return f"({' && '.join(tests) or 'true'})"

"""Translate a record into CUDA C++: one thread for each voxel, or for each line of a sweep.

The parameters are four sizes, the threads of one item, the inputs, the outputs, the scalars, then
each set of constants: by value where they fit, else as an address and a length. A revision reads
its state from its outputs.
"""

import math
from collections.abc import Iterable, Iterator

from csi_gpu.compiler.base.record import LOGICAL, Record
from csi_gpu.compiler.base.symbolic import NO_OFFSET, Symbol
from csi_gpu.compiler.gpu import indices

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
_VALUES = """template <int count> struct Values {
    real at[count];
    __device__ real operator[](int i) const { return at[i]; }
};"""
_THREAD = "const long long thread = blockIdx.x * (long long)blockDim.x + threadIdx.x;"
_VOXELS_PER_BLOCK = SUMMING_THREADS = 128
_LINES_PER_BLOCK = 32  # a sweep has few lines; small blocks spread them over the whole GPU
_LINES_PER_TILE, _THREADS_PER_TILE = 16, 128  # along x, most threads only move the data
_PARAMETER_BYTES, _SHARED_BYTES = 4096, 48 * 1024  # what every GPU allows


def row_sums_source(bits: int) -> str:
    """Each block of SUMMING_THREADS adds up one piece of a row, always in the same order."""
    return f"""typedef {"float" if bits == 32 else "double"} real;
extern "C" __global__ void {ENTRY_POINT}(
    const real* in, real* out, long long n, long long pieces
) {{
    __shared__ real sums[{SUMMING_THREADS}];
    const long long first = blockIdx.x % pieces * blockDim.x + threadIdx.x;
    real sum = 0;
    for (long long at = first; at < n; at += pieces * blockDim.x)
        sum += in[blockIdx.x / pieces * n + at];
    for (int half = blockDim.x / 2; half; half /= 2) {{
        sums[threadIdx.x] = sum;
        __syncthreads();
        if (threadIdx.x < half) sum += sums[threadIdx.x + half];
        __syncthreads();
    }}
    if (!threadIdx.x) out[blockIdx.x] = sum;
}}
"""


def block_shape(axis: int | None) -> tuple[int, int]:
    """The voxels or lines that a block serves, and its threads."""
    if axis == -1:
        return _LINES_PER_TILE, _THREADS_PER_TILE
    return (_VOXELS_PER_BLOCK,) * 2 if axis is None else (_LINES_PER_BLOCK,) * 2


def by_value(record: Record, bits: int) -> dict[int, int]:
    """The sets of constants that are passed as parameters, and how many numbers each has in use.

    Instructions read parameters directly. Loaded from memory, they would take up all registers.
    """
    counts: dict[int, int] = {}
    for block, place in (s.detail for s in record.symbols if s.operation == "constant"):
        counts[block] = max(counts.get(block, 0), place + 1)
    others = 5 + len(record.inputs) + len(record.outputs) + record.scalars + 2 * record.blocks
    return counts if 8 * others + sum(counts.values()) * bits // 8 <= _PARAMETER_BYTES else {}


def source(record: Record, bits: int, along_x: bool = False) -> str:
    """The complete text of the kernel, which needs no header."""
    counts = by_value(record, bits)
    element = {"real": "real", "complex": "real", "bool": "unsigned char"}
    parameters = [
        *(f"long long n{i}" for i in range(5)),
        *(f"const {element[k]}* __restrict__ in{i}" for i, k in enumerate(record.inputs)),
        *(f"{element[k]}* __restrict__ out{i}" for i, k in enumerate(record.outputs)),
        *(f"real scalar{i}" for i in range(record.scalars)),
        *(
            f"const Values<{counts[i]}> block{i}"
            if i in counts
            else f"const real* __restrict__ block{i}, long long size{i}"
            for i in range(record.blocks)
        ),
    ]
    if along_x:
        body = _sweep_in_tiles(record, bits)
    else:
        voxel = [*_statements(record, None, bits), *_stores(record)]
        body = _sweep(record, voxel) if record.carries else _voxelwise(record, voxel)
    lines = [
        f"typedef {'float' if bits == 32 else 'double'} real;",
        _VALUES,
        f'extern "C" __global__ void {ENTRY_POINT}({", ".join(parameters)}) {{',
        *(*body, "}"),
    ]
    return "\n".join(lines) + "\n"


def _voxelwise(record: Record, voxel: list[str]) -> list[str]:
    place = indices.place(record, "thread", "/")
    definitions = (f"const long long {name} = {value};" for name, value in place.items())
    return [_THREAD, "if (thread >= n0) return;", *_item(record), *definitions, *voxel]


def _item(record: Record) -> list[str]:
    return ["const long long item = thread / n4;"] * record.uses("own")


def _input(record: Record, slot: int) -> str:
    return f"out{slot - 1}" if 0 < slot < record.state.stop else f"in{slot}"


def _sweep(record: Record, voxel: list[str]) -> list[str]:
    return [
        _THREAD,
        "if (thread >= n0 * n2) return;",
        *_item(record),
        *["if (!(block0[item] > 0)) return;"] * record.is_switched,
        *(f"real previous{i} = 0;" for i in range(len(record.carries))),
        "for (long long step = 0; step < n1; ++step) {",
        "const long long at = (thread / n2 * n1 + (n3 ? n1 - 1 - step : step)) * n2 + thread % n2;",
        *voxel,
        *(f"previous{i} = v{symbol.index};" for i, symbol in enumerate(record.carries)),
        "}",
    ]


def _sweep_in_tiles(record: Record, bits: int) -> list[str]:
    """Lines that lie one after another go through shared memory, a few columns at a time.

    Neighbouring threads then read and write neighbouring addresses, as in every other kernel.
    """
    slots = sorted({s.detail[0] for s in record.symbols if s.operation == "load"})
    lines, outputs = _LINES_PER_TILE, range(len(record.outputs))
    sources = {slot: _input(record, slot) for slot in slots}
    tiles = dict.fromkeys([*sources.values(), *(f"out{slot}" for slot in outputs)])
    per_column = len(tiles) * lines * bits // 8
    width = next(w for w in (32, 16, 8, 4, 2, 1) if (w + 1) * per_column <= _SHARED_BYTES)
    is_off = "(first + lines - 1) / n4 == first / n4 && !(block0[first / n4] > 0)"

    def each_cell(copies: Iterable[str]) -> list[str]:
        return [
            f"for (int cell = threadIdx.x; cell < lines * {width}; cell += {_THREADS_PER_TILE}) {{",
            f"const int line = cell / {width}, column = cell % {width};",
            "const long long at = (first + line) * n1 + left + column;",
            "if (column < columns) {",
            *copies,
            "}}",
            "__syncthreads();",
        ]

    def in_tile(symbol: Symbol) -> str:
        if symbol.operation == "load":
            return f"tile_{sources[symbol.detail[0]]}[threadIdx.x][column]"
        return _expression(record, symbol, bits)

    return [
        # The spare column keeps the lines in different banks.
        f"__shared__ real {', '.join(f'tile_{name}[{lines}][{width + 1}]' for name in tiles)};",
        f"const long long first = blockIdx.x * {lines}LL, thread = first + threadIdx.x;",
        f"const long long tiles = (n1 + {width - 1}) / {width};",
        f"const int lines = n0 - first < {lines} ? n0 - first : {lines};",
        *_item(record),
        *[f"if ({is_off}) return;"] * record.is_switched,
        *(f"real previous{i} = 0;" for i in range(len(record.carries))),
        "for (long long tile = 0; tile < tiles; ++tile) {",
        f"const long long left = (n3 ? tiles - 1 - tile : tile) * {width};",
        f"const int columns = n1 - left < {width} ? n1 - left : {width};",
        *each_cell(f"tile_{name}[line][column] = {name}[at];" for name in sources.values()),
        "for (int step = 0; step < columns && threadIdx.x < lines; ++step) {",
        "const int column = n3 ? columns - 1 - step : step;",
        *(_definition(symbol, in_tile(symbol)) for symbol in record.scope(None)),
        *(
            f"tile_out{i}[threadIdx.x][column] = v{store[0].index};"
            for i, store in enumerate(record.stores)
        ),
        *(f"previous{i} = v{symbol.index};" for i, symbol in enumerate(record.carries)),
        "}",
        "__syncthreads();",
        *each_cell(f"out{slot}[at] = tile_out{slot}[line][column];" for slot in outputs),
        "}",
    ]


def _definition(symbol: Symbol, expression: str) -> str:
    kind = "bool" if symbol.operation in LOGICAL else "real"
    return f"const {kind} v{symbol.index} = {expression};"


def _stores(record: Record) -> Iterator[str]:
    written = "thread" if record.thinned else "at"
    for slot, store in enumerate(record.stores):
        for part, symbol in enumerate(store):
            yield f"out{slot}[{len(store)} * {written} + {part}] = v{symbol.index};"


def _statements(record: Record, loop: int | None, bits: int) -> Iterator[str]:
    for symbol in record.scope(loop):
        if symbol.operation == "loop":
            yield from _loop(record, symbol, bits)
        else:
            yield _definition(symbol, _expression(record, symbol, bits))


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
        return f"{_FUNCTIONS[operation]}{'f' * (bits == 32)}({operands[0]})"
    return _FORMS.get(operation, f"{{}} {operation} {{}}").format(*operands)


def _load(record: Record, slot: int, part: int, offset: tuple[int, int, int]) -> str:
    parts = 2 if record.inputs[slot] == "complex" else 1
    index = indices.neighbour(record, slot, offset, "/")
    value = f"{_input(record, slot)}[{parts} * {index} + {part}]"
    return value if offset == NO_OFFSET else f"{_inside(offset)} ? {value} : 0"


def _inside(offset: tuple[int, int, int]) -> str:
    tests = [
        f"{name} + {step} < n{size}" if step > 0 else f"{name} >= {-step}"
        for name, size, step in zip("zyx", (1, 2, 3), offset, strict=True)
        if step
    ]
    return f"({' && '.join(tests) or 'true'})"

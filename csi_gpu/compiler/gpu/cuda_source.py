"""Translate a record into CUDA C++: one thread for each voxel, or for each line of a sweep.

The parameters are four sizes, the threads of one item, the inputs, the outputs, the scalars, then
each set of constants: by value where they fit, else as an address and a length.
"""

import functools
import math
from collections.abc import Iterable, Iterator

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Symbol
from csi_gpu.compiler.gpu import indices
from csi_gpu.compiler.gpu.cuda_statements import Voxel, array_of, from_memory, statements

ENTRY_POINT = "fused"
THREAD = "const long long thread = blockIdx.x * (long long)blockDim.x + threadIdx.x;"
_VALUES = """template <int count> struct Values {
    real at[count];
    __device__ real operator[](int i) const { return at[i]; }
};"""
_VOXELS_PER_BLOCK = 128
_LINES_PER_BLOCK = 32  # a sweep has few lines; small blocks spread them over the whole GPU
_LINES_PER_TILE = 16
_THREADS_PER_TILE = 128  # along x, most threads only move the data
_PARAMETER_BYTES = 4096  # every GPU allows this much, and the next
_SHARED_BYTES = 48 * 1024
_SUMS_AT_ONCE = 16  # in 8 kB of shared memory, which leaves room for many blocks
# A sweep has too few warps to hide the wait for memory, so it reads some steps ahead.
_MOST_STEPS_AHEAD = 4
_REGISTERS_AHEAD = 96  # of 255


def real_type(bits: int) -> str:
    return f"typedef {'float' if bits == 32 else 'double'} real;"


def block_size(axis: int | None) -> int:
    """Count the threads of a block."""
    return {None: _VOXELS_PER_BLOCK, -1: _THREADS_PER_TILE}.get(axis, _LINES_PER_BLOCK)


def block_count(record: Record, axis: int | None, items: int, lines: int) -> int:
    """Count the blocks for that many voxels or lines. A block that sums lies within one item."""
    if any(record.summed):
        return items * math.ceil(lines / items / _VOXELS_PER_BLOCK)
    return math.ceil(lines / (_LINES_PER_TILE if axis == -1 else block_size(axis)))


def by_value(record: Record, bits: int) -> dict[int, int]:
    """Count the numbers in use in each set of constants that is passed as a parameter.

    Instructions read parameters directly. Loaded from memory, they would take up all registers.
    """
    counts: dict[int, int] = {}
    for block, place in (s.detail for s in record.symbols if s.operation == "constant"):
        counts[block] = max(counts.get(block, 0), place + 1)
    others = 5 + len(record.inputs) + len(record.outputs) + record.scalars + 2 * record.blocks
    return counts if 8 * others + sum(counts.values()) * bits // 8 <= _PARAMETER_BYTES else {}


def source(record: Record, bits: int, along_x: bool = False) -> str:
    """Write the complete text of the kernel, which needs no header."""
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
    body: Iterable[str]
    if along_x:
        body = _sweep_in_tiles(record, bits)
    elif record.carries:
        body = _sweep(record, bits)
    elif any(record.summed):
        body = _summing(record, bits)
    else:
        body = [THREAD, "if (thread >= n0) return;", *_item(record), *_one_voxel(record, bits)]
    lines = [
        real_type(bits),
        _VALUES,
        f'extern "C" __global__ void {ENTRY_POINT}({", ".join(parameters)}) {{',
        *body,
        "}",
    ]
    return "\n".join(lines) + "\n"


def _item(record: Record) -> list[str]:
    return ["const long long item = thread / n4;"] if record.uses("own") else []


def _one_voxel(record: Record, bits: int) -> Iterator[str]:
    for name, value in indices.place(record, "thread", "/").items():
        yield f"const long long {name} = {value};"
    yield from statements(Voxel(record, bits, functools.partial(from_memory, record)))
    yield from _stores(record)


def _stores(record: Record) -> Iterator[str]:
    written = "thread" if record.thinned else "at"
    for slot, store in enumerate(record.stores):
        if record.summed[slot]:
            yield f"sum{slot} = v{store[0].index};"
            continue
        guard = f"if (v{store[0].operands[0].index}) " if slot in record.sparse else ""
        for part, symbol in enumerate(store):
            yield f"{guard}out{slot}[{len(store)} * {written} + {part}] = v{symbol.index};"


def _summing(record: Record, bits: int) -> Iterator[str]:
    """Each block writes one number for each sum, which one of its threads adds up in order."""
    threads = _VOXELS_PER_BLOCK
    slots = [slot for slot, is_summed in enumerate(record.summed) if is_summed]
    # The spare column keeps the sums in different banks.
    yield f"__shared__ real terms[{min(len(slots), _SUMS_AT_ONCE)}][{threads + 1}];"
    yield f"const long long blocks = (n4 + {threads - 1}) / {threads}, item = blockIdx.x / blocks;"
    yield f"const long long within = blockIdx.x % blocks * {threads} + threadIdx.x;"
    yield "const long long thread = item * n4 + within;"
    yield from (f"real sum{slot} = 0;" for slot in slots)
    yield "if (within < n4) {"
    yield from _one_voxel(record, bits)
    yield "}"
    for first in range(0, len(slots), _SUMS_AT_ONCE):
        some = slots[first : first + _SUMS_AT_ONCE]
        yield from (f"terms[{i}][threadIdx.x] = sum{slot};" for i, slot in enumerate(some))
        yield "__syncthreads();"
        yield f"if (threadIdx.x < {len(some)}) {{"
        yield "real total = 0;"
        yield f"for (int i = 0; i < {threads}; ++i) total += terms[threadIdx.x][i];"
        for i, slot in enumerate(some):
            yield f"if (threadIdx.x == {i}) out{slot}[blockIdx.x] = total;"
        yield "}"
        yield "__syncthreads();"


def _step(voxel: Voxel, stores: Iterable[str]) -> Iterator[str]:
    """Write one step of a sweep. A revision only breaks its line at a voxel that is not live."""
    record = voxel.record
    if record.is_revision:
        (live,) = (x for x in _loads(record) if x.detail[0] == 0)
        yield f"if (!({voxel.read(live)} > 0)) {{"
        yield from (f"previous{i} = 0;" for i in range(len(record.carries)))
        yield "continue;"
        yield "}"
    yield from statements(voxel)
    yield from stores
    yield from (f"previous{i} = v{symbol.index};" for i, symbol in enumerate(record.carries))


def _loads(record: Record) -> list[Symbol]:
    return [symbol for symbol in record.symbols if symbol.operation == "load"]


def _sweep(record: Record, bits: int) -> Iterator[str]:
    """Lines that lie side by side have a thread each, which keeps its next inputs in registers."""
    loads = _loads(record)
    ahead = min(max(_REGISTERS_AHEAD * 32 // (bits * len(loads)), 1), _MOST_STEPS_AHEAD)

    def prefetch(step: str) -> Iterator[str]:
        yield f"if ({step} < n1) {{"
        yield f"const long long at = start + ({step}) * stride;"
        yield from (f"ahead{x.index}[turn] = {from_memory(record, x)};" for x in loads)
        yield "}"

    each_turn = f"#pragma unroll\nfor (int turn = 0; turn < {ahead}; ++turn) {{"
    yield THREAD
    yield "if (thread >= n0 * n2) return;"
    yield from _item(record)
    if record.is_switched:
        yield "if (!(block0[item] > 0)) return;"
    yield "const long long start = (thread / n2 * n1 + (n3 ? n1 - 1 : 0)) * n2 + thread % n2;"
    yield "const long long stride = n3 ? -n2 : n2;"
    yield from (f"real previous{i} = 0;" for i in range(len(record.carries)))
    yield from (f"real ahead{x.index}[{ahead}] = {{}};" for x in loads)
    yield each_turn
    yield from prefetch("turn")
    yield "}"
    yield f"for (long long first = 0; first < n1; first += {ahead}) {{"
    yield each_turn
    yield "const long long step = first + turn, at = start + step * stride;"
    yield "if (step >= n1) return;"
    yield from (f"const real now{x.index} = ahead{x.index}[turn];" for x in loads)
    yield from prefetch(f"step + {ahead}")
    yield from _step(Voxel(record, bits, lambda x: f"now{x.index}"), _stores(record))
    yield "}}"


def _sweep_in_tiles(record: Record, bits: int) -> Iterator[str]:
    """Lines that lie one after another go through shared memory, a few columns at a time.

    Neighbouring threads then read and write neighbouring addresses, as in every other kernel.
    """
    lines = _LINES_PER_TILE
    read = dict.fromkeys(array_of(record, load.detail[0]) for load in _loads(record))
    written = [f"out{slot}" for slot in range(len(record.outputs))]
    tiles = dict.fromkeys([*read, *written])
    per_column = len(tiles) * lines * bits // 8
    width = next(w for w in (32, 16, 8, 4, 2, 1) if (w + 1) * per_column <= _SHARED_BYTES)

    def each_cell(copies: Iterable[str]) -> Iterator[str]:
        cells = f"lines * {width}"
        yield f"for (int cell = threadIdx.x; cell < {cells}; cell += {_THREADS_PER_TILE}) {{"
        yield f"const int line = cell / {width}, column = cell % {width};"
        yield "const long long at = (first + line) * n1 + left + column;"
        yield "if (column < columns) {"
        yield from copies
        yield "}}"
        yield "__syncthreads();"

    def from_tile(load: Symbol) -> str:
        return f"tile_{array_of(record, load.detail[0])}[threadIdx.x][column]"

    stores = (
        f"tile_{name}[threadIdx.x][column] = v{store[0].index};"
        for name, store in zip(written, record.stores, strict=True)
    )
    # The spare column keeps the lines in different banks.
    yield from (f"__shared__ real tile_{name}[{lines}][{width + 1}];" for name in tiles)
    yield f"const long long first = blockIdx.x * {lines}LL, thread = first + threadIdx.x;"
    yield f"const long long tiles = (n1 + {width - 1}) / {width};"
    yield f"const int lines = n0 - first < {lines} ? n0 - first : {lines};"
    yield from _item(record)
    if record.is_switched:
        yield "if ((first + lines - 1) / n4 == first / n4 && !(block0[first / n4] > 0)) return;"
    yield from (f"real previous{i} = 0;" for i in range(len(record.carries)))
    yield "for (long long tile = 0; tile < tiles; ++tile) {"
    yield f"const long long left = (n3 ? tiles - 1 - tile : tile) * {width};"
    yield f"const int columns = n1 - left < {width} ? n1 - left : {width};"
    yield from each_cell(f"tile_{name}[line][column] = {name}[at];" for name in read)
    yield "for (int step = 0; step < columns && threadIdx.x < lines; ++step) {"
    yield "const int column = n3 ? columns - 1 - step : step;"
    yield from _step(Voxel(record, bits, from_tile), stores)
    yield "}"
    yield "__syncthreads();"
    yield from each_cell(f"{name}[at] = tile_{name}[line][column];" for name in written)
    yield "}"

"""Translate a record into Triton: one lane for each voxel, or for each line of a sweep.

The parameters are four sizes, the lanes of one item, the inputs, the outputs, the address of the
scalars, then the address and length of each set of constants. Complex arrays are pairs of reals,
and flags are bytes.

The arithmetic is a function of one voxel, which `each` maps over the lanes. Written on whole
tensors, it would take Triton's passes over layouts a time that grows as its square.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Symbol
from csi_gpu.compiler.gpu import indices

ENTRY_POINT = "fused"
VOXEL = "voxel"
_FORMS = {
    "where": "tl.where({}, {}, {})",
    "negate": "-{}",
    "not": "~{}",
    "nonzero": "{} != 0",
    "round": "tl.floor({} + 0.5)",  # Triton has no portable rint; no kernel depends on a tie
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "sin", "cos", "exp")},
}
_OF_LANE: dict[str, Callable[[Any], str]] = {
    "inside": lambda offset: _inside(offset),
    "position": lambda axis: f"{'zyx'[axis]}.to(zero.dtype)",
    "previous": "previous{}".format,
}
_BY_LANE = ("load", *_OF_LANE)
_SECTOR = 32  # bytes that a GPU fetches at once


def parameters(record: Record, bits: int) -> dict[str, str]:
    """Return each parameter's name, and its type as Triton writes it."""
    real = f"*fp{bits}"
    found = {f"n{i}": "i64" for i in range(5)}
    for prefix, kinds in (("in", record.inputs), ("out", record.outputs)):
        found |= {f"{prefix}{i}": "*u8" if kind == "bool" else real for i, kind in enumerate(kinds)}
    return found | _numbers(record, bits)


def tile_width(bits: int) -> int:
    """Return the columns that a sweep along x reads at once. Each has a thread of its own."""
    return 8 * _SECTOR // bits


def source(record: Record, bits: int, lanes: int, along_x: bool) -> str:
    """Write the text of two functions, in a scope that has `tl` and `each`."""
    kinds = parameters(record, bits)
    typed = (f"{name}: tl.int64" if kind == "i64" else name for name, kind in kinds.items())
    if along_x:
        body = _sweep_in_tiles(record, bits, lanes)
    else:
        voxel = _voxel(record, bits)
        body = _sweep(voxel) if record.carries else _voxelwise(record, voxel)
    addresses = [name for name, kind in _numbers(record, bits).items() if kind != "i64"]
    start = [
        f"lane = tl.program_id(0).to(tl.int64) * {lanes} + tl.arange(0, {lanes})",
        f"zero = tl.zeros([{lanes}], tl.float{bits})",
        *(f"previous{i} = zero" for i in range(len(record.carries))),
        *(f"{name} = {name}.to(tl.int64)" for name in addresses),  # `each` takes no pointers
    ]
    pointers = (f"{name} = {name}.to(tl.pointer_type(tl.float{bits}))" for name in addresses)
    lines = [
        f"def {VOXEL}({', '.join(_arguments(record, bits))}):",
        *_indent([*pointers, *_statements(record, None, bits), f"return {_results(record)}"]),
        f"def {ENTRY_POINT}({', '.join(typed)}):",
        *_indent([*start, *body]),
    ]
    return "\n".join(lines) + "\n"


def _numbers(record: Record, bits: int) -> dict[str, str]:
    found = {"scalars": f"*fp{bits}"}
    for i in range(record.blocks):
        found |= {f"block{i}": f"*fp{bits}", f"size{i}": "i64"}
    return found


def _arguments(record: Record, bits: int) -> list[str]:
    by_lane = (f"v{s.index}" for s in record.symbols if s.operation in _BY_LANE)
    return ["item", *by_lane, *_numbers(record, bits)]


def _results(record: Record) -> str:
    """Include `item`, so that there are always several."""
    ends = dict.fromkeys([*record.carries, *(s for store in record.stores for s in store)])
    return ", ".join(["item", *(f"v{symbol.index}" for symbol in ends)])


def _call(record: Record, bits: int) -> Iterator[str]:
    """Once the loads are done."""
    yield "item = tl.where(active, lane // n4, 0)"
    for symbol in record.symbols:
        if symbol.operation in _OF_LANE:
            yield f"v{symbol.index} = {_OF_LANE[symbol.operation](symbol.detail)}"
    yield f"{_results(record)} = each({VOXEL}, {', '.join(_arguments(record, bits))})"
    yield from (f"previous{i} = v{symbol.index}" for i, symbol in enumerate(record.carries))


def _voxelwise(record: Record, voxel: list[str]) -> list[str]:
    definitions = (
        f"{name} = {value}" for name, value in indices.place(record, "lane", "//").items()
    )
    return ["active = lane < n0", *definitions, *voxel]


def _sweep(voxel: list[str]) -> list[str]:
    at = "at = (lane // n2 * n1 + step + n3 * (n1 - 1 - 2 * step)) * n2 + lane % n2"
    return ["active = lane < n0 * n2", *_counting("step", "n1", [at, *voxel])]


def _sweep_in_tiles(record: Record, bits: int, lanes: int) -> list[str]:
    """Lines that lie one after another are read and written a few columns at a time."""
    width = tile_width(bits)
    outputs = range(len(record.outputs))
    slots = {s.detail[0]: s.index for s in record.symbols if s.operation == "load"}
    step = [
        "here = column == step + n3 * (columns - 1 - 2 * step)",
        *(f"v{i} = tl.sum(tl.where(here, from{slot}, 0), 1)" for slot, i in slots.items()),
        *_call(record, bits),
        *(
            f"to{i} = tl.where(here, (zero + v{symbol.index})[:, None], to{i})"
            for i, (symbol,) in enumerate(record.stores)
        ),
    ]
    tile = [
        f"left = (tile + n3 * (tiles - 1 - 2 * tile)) * {width}",
        f"columns = tl.minimum(n1 - left, {width})",
        "at = lane[:, None] * n1 + left + column",
        "inside = active[:, None] & (column < columns)",
        *(f"from{slot} = tl.load(in{slot} + at, mask=inside, other=0)" for slot in slots),
        *(f"to{i} = tl.zeros([{lanes}, {width}], zero.dtype)" for i in outputs),
        *_counting("step", "columns", step),
        *(f"tl.store(out{i} + at, to{i}, mask=inside)" for i in outputs),
    ]
    return [
        "active = lane < n0",
        f"column = tl.arange(0, {width})[None, :]",
        f"tiles = (n1 + {width - 1}) // {width}",
        *_counting("tile", "tiles", tile),
    ]


def _counting(name: str, stop: str, body: Iterable[str], step: int = 1) -> list[str]:
    body = [*body, f"{name} += {step}"]
    return [f"{name} = 0 * {stop}", f"while {name} < {stop}:", *_indent(body)]


def _voxel(record: Record, bits: int) -> list[str]:
    lines = []
    for load in (symbol for symbol in record.symbols if symbol.operation == "load"):
        value = f"v{load.index}"
        address = {f"p{load.index}": _address(record, load)}
        read = f"tl.load(p{load.index}, mask={_inside(load.detail[2])}, other=0).to(zero.dtype)"
        lines += [f"{value} = zero", *_with_addresses(address, [f"{value} = {read}"])]
    lines += _call(record, bits)
    written = "lane" if record.thinned else "at"
    for slot, (store, kind) in enumerate(zip(record.stores, record.outputs, strict=True)):
        for part, symbol in enumerate(store):
            value = f"v{symbol.index}.to(tl.uint8)" if kind == "bool" else f"v{symbol.index}"
            address = {f"q{slot}": f"out{slot} + {len(store)} * {written} + {part}"}
            lines += _with_addresses(address, [f"tl.store(q{slot}, {value}, mask=active)"])
    return lines


def _with_addresses(addresses: dict[str, str], body: Iterable[str]) -> list[str]:
    """Triton's coalescing pass searches the whole kernel from every address that is computed.

    So the addresses are variables of a loop, which runs once and which LLVM removes.
    """
    loop = _counting("once", "1", [*body, *(f"{name} += 1" for name in addresses)])
    return [*(f"{name} = {address}" for name, address in addresses.items()), *loop]


def _statements(record: Record, loop: int | None, bits: int) -> Iterator[str]:
    for symbol in record.scope(loop):
        if symbol.operation == "loop":
            yield from _loop(record, symbol, bits)
        elif symbol.operation not in _BY_LANE:
            yield f"v{symbol.index} = {_expression(symbol, bits)}"


def _loop(record: Record, whole: Symbol, bits: int) -> Iterator[str]:
    number, block, width = whole.detail
    count = len(whole.operands) // 2

    def carry(symbols: Iterable[Symbol]) -> list[str]:
        return [f"carry{number}_{i} = v{symbol.index}" for i, symbol in enumerate(symbols)]

    body = [f"cells{number} = block{block} + row", *_statements(record, number, bits)]
    yield from carry(whole.operands[:count])
    yield from _counting("row", f"size{block}", [*body, *carry(whole.operands[count:])], width)


def _address(record: Record, load: Symbol) -> str:
    slot, part, offset = load.detail
    index = indices.neighbour(record, slot, offset, "//")
    return f"in{slot} + {2 if record.inputs[slot] == 'complex' else 1} * {index} + {part}"


def _expression(symbol: Symbol, bits: int) -> str:
    operation = symbol.operation
    detail = symbol.detail
    match operation:
        case "number":
            return f"tl.full([], float('{detail!r}'), tl.float{bits})"
        case "scalar":
            return f"tl.load(scalars + {detail})"
        case "constant":
            return "tl.load(block{} + {})".format(*detail)
        case "own":
            return "tl.load(block{} + {} + {} * item)".format(*detail)
        case "cell":
            return "tl.load(cells{} + {})".format(*detail)
        case "carry":
            return "carry{}_{}".format(*detail)
        case "result":
            return f"carry{symbol.operands[0].detail[0]}_{detail}"
    operands = [f"v{operand.index}" for operand in symbol.operands]
    return _FORMS.get(operation, f"{{}} {operation} {{}}").format(*operands)


def _inside(offset: tuple[int, int, int]) -> str:
    tests = [
        f"({name} + {step} < n{size})" if step > 0 else f"({name} >= {-step})"
        for name, size, step in zip("zyx", (1, 2, 3), offset, strict=True)
        if step
    ]
    return " & ".join(["active", *tests])


def _indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]

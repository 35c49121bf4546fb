"""Translate a record into Triton: one lane for each voxel, or for each line of a sweep.

The parameters are four sizes, the lanes of one item, the inputs, the outputs, the address of the
scalars, then the address and length of each set of constants. Complex arrays are pairs of reals,
and flags are bytes.
"""

from collections.abc import Iterable, Iterator

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import NO_OFFSET, Symbol

ENTRY_POINT = "fused"
_FORMS = {
    "where": "tl.where({}, {}, {})",
    "negate": "-{}",
    "not": "~{}",
    "nonzero": "{} != 0",
    "round": "tl.floor({} + 0.5)",  # Triton has no portable rint; no kernel depends on a tie
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "sin", "cos", "exp")},
}


def parameters(record: Record, bits: int) -> dict[str, str]:
    """Each parameter's name, and its type as Triton writes it."""
    real = f"*fp{bits}"
    found = {f"n{i}": "i64" for i in range(5)}
    for prefix, kinds in (("in", record.inputs), ("out", record.outputs)):
        found |= {f"{prefix}{i}": "*u8" if kind == "bool" else real for i, kind in enumerate(kinds)}
    found["scalars"] = real
    for i in range(record.blocks):
        found |= {f"block{i}": real, f"size{i}": "i64"}
    return found


def source(record: Record, bits: int, lanes: int) -> str:
    """The text of one function, in a scope where `tl` is `triton.language`."""
    names = (
        name + ": tl.int64" * (kind == "i64") for name, kind in parameters(record, bits).items()
    )
    voxel = [*_statements(record, None, bits, lanes), *_stores(record)]
    body = [
        f"lane = tl.program_id(0).to(tl.int64) * {lanes} + tl.arange(0, {lanes})",
        f"zero = tl.zeros([{lanes}], tl.float{bits})",
        *(_sweep(record, voxel) if record.carries else _voxelwise(voxel)),
    ]
    return "\n".join([f"def {ENTRY_POINT}({', '.join(names)}):", *_indented(body), ""])


def _voxelwise(voxel: list[str]) -> list[str]:
    position = ["x = at % n3", "y = at // n3 % n2", "z = at // (n3 * n2) % n1"]
    return ["at = lane", "active = lane < n0", *position, *voxel]


def _sweep(record: Record, voxel: list[str]) -> list[str]:
    step = [
        "at = (lane // n2 * n1 + step + n3 * (n1 - 1 - 2 * step)) * n2 + lane % n2",
        *voxel,
        *(f"previous{i} = v{symbol.index}" for i, symbol in enumerate(record.carries)),
        "step += 1",
    ]
    starts = (f"previous{i} = zero" for i in range(len(record.carries)))
    return [
        "active = lane < n0 * n2",
        *starts,
        "step = 0 * n1",
        "while step < n1:",
        *_indented(step),
    ]


def _stores(record: Record) -> Iterator[str]:
    for slot, (store, kind) in enumerate(zip(record.stores, record.outputs, strict=True)):
        for part, symbol in enumerate(store):
            value = f"v{symbol.index}" + ".to(tl.uint8)" * (kind == "bool")
            yield f"tl.store(out{slot} + {len(store)} * at + {part}, {value}, mask=active)"


def _statements(record: Record, loop: int | None, bits: int, lanes: int) -> Iterator[str]:
    for symbol in record.scope(loop):
        if symbol.operation == "loop":
            yield from _loop(record, symbol, bits, lanes)
        elif symbol.operation == "number":
            number = f"float('{symbol.detail!r}')"
            yield f"v{symbol.index} = tl.full([{lanes}], {number}, tl.float{bits})"
        else:
            yield f"v{symbol.index} = {_expression(record, symbol)}"


def _loop(record: Record, whole: Symbol, bits: int, lanes: int) -> Iterator[str]:
    number, block, width = whole.detail
    count = len(whole.operands) // 2

    def carry(symbols: Iterable[Symbol]) -> list[str]:
        return [f"carry{number}_{i} = v{symbol.index}" for i, symbol in enumerate(symbols)]

    yield from carry(whole.operands[:count])
    yield from (f"row = 0 * size{block}", f"while row < size{block}:")
    body = [f"cells{number} = block{block} + row", *_statements(record, number, bits, lanes)]
    yield from _indented([*body, *carry(whole.operands[count:]), f"row += {width}"])


def _expression(record: Record, symbol: Symbol) -> str:
    operation, detail = symbol.operation, symbol.detail
    match operation:
        case "load":
            slot, part, offset = detail
            index = (
                "at" if offset == NO_OFFSET else "(at + ({} * n2 + {}) * n3 + {})".format(*offset)
            )
            address = (
                f"in{slot} + {2 if record.inputs[slot] == 'complex' else 1} * {index} + {part}"
            )
            return f"tl.load({address}, mask={_inside(offset)}, other=0)"
        case "inside":
            return _inside(detail)
        case "scalar":
            return f"zero + tl.load(scalars + {detail})"
        case "constant":
            return f"zero + tl.load(block{detail[0]} + {detail[1]})"
        case "own":
            return "tl.load(block{} + {} + {} * (lane // n4), mask=active, other=0)".format(*detail)
        case "position":
            return f"{'zyx'[detail]}.to(zero.dtype)"
        case "cell":
            return f"zero + tl.load(cells{detail[0]} + {detail[1]})"
        case "previous":
            return f"previous{detail}"
        case "carry":
            return f"carry{detail[0]}_{detail[1]}"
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


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]

"""Translate the arithmetic of a record into LLVM vector instructions."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from csi_gpu.compiler.base.record import Record, Region
from csi_gpu.compiler.base.symbolic import Symbol
from csi_gpu.compiler.cpu.control import I1, I32, I64, POINTER, for_range, local, written

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "round": "rint"}
_FLOAT_FORMAT = {32: (23, 127), 64: (52, 1023)}  # mantissa bits and exponent bias


@functools.cache
def _indices(order: tuple[int, ...]) -> Any:
    """Keep the indices, since printing a vector constant is the slowest part of an instruction."""
    return ir.Constant(ir.VectorType(I32, len(order)), [I32(i) for i in order])


@functools.cache
def _vector_of(element: Any, width: int) -> Any:
    return ir.VectorType(element, width)


@functools.cache
def _whole(value: int) -> Any:
    return I64(value)


@functools.cache
def _repeat(element: Any, value: Any, width: int) -> Any:
    return ir.Constant(ir.VectorType(element, width), [element(value)] * width)


class Vectors:
    """Builds instructions on vectors of `width` real numbers."""

    def __init__(self, builder: Any, bits: int, width: int, can_round: bool = True) -> None:
        self.builder = builder
        self.bits = bits
        self.width = width
        self.can_round = can_round
        self.real = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.type = ir.VectorType(self.real, width)
        self._forms = {k: f"{x} contract {self.type} {{}}, {{}}" for k, x in _ARITHMETIC.items()}
        self._emitted: dict[Any, Any] = {}

    def splat(self, scalar: Any) -> Any:
        b = self.builder
        kind = _vector_of(scalar.type, self.width)
        single = written(b, kind, f"insertelement {kind} poison, {scalar.type} {{}}, i32 0", scalar)
        lanes = f"<{self.width} x i32> zeroinitializer"
        return written(b, kind, f"shufflevector {kind} {{}}, {kind} poison, {lanes}", single)

    def constant(self, element: Any, value: Any) -> Any:
        return _repeat(element, value, self.width)

    def shuffle(self, first: Any, second: Any, order: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(first, second, _indices(tuple(order)))

    def first_lanes(self, count: Any) -> Any:
        """Return the mask of the lanes below `count`."""
        lanes = _indices(tuple(range(self.width)))
        return self.builder.icmp_signed("<", lanes, self.counting(count, by_lane=False))

    def counting(self, start: Any, by_lane: bool) -> Any:
        """Put a whole number in every lane, or the numbers from it on."""
        whole = self.splat(self.builder.trunc(start, I32))
        return self.builder.add(whole, _indices(tuple(range(self.width)))) if by_lane else whole

    def total(self, vector: Any) -> Any:
        """Return the sum of the lanes."""
        for step in (1 << n for n in range(self.width.bit_length() - 1)):
            others = self.shuffle(vector, vector, [lane ^ step for lane in range(self.width)])
            vector = self.builder.fadd(vector, others)
        return self.builder.extract_element(vector, I32(0))

    def any(self, mask: Any) -> Any:
        lanes = self.builder.bitcast(mask, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", lanes, lanes.type(0))

    def once(self, key: Any, emit: Callable[[], Any]) -> Any:
        """Return what was emitted under this key, if all paths to here have run it."""
        if key not in self._emitted:
            self._emitted[key] = emit()
        return self._emitted[key]

    @contextlib.contextmanager
    def only_if(self, condition: Any, likely: bool | None = None) -> Iterator[Any]:
        """The block is given the basic block that decides."""
        emitted = self._emitted.copy()
        before = self.builder.block
        with self.builder.if_then(condition, likely):
            yield before
        self._emitted = emitted

    def address(self, base: Any, index: Any, element: Any = None) -> Any:
        """Return the pointer to element `index` after `base`."""
        form = f"getelementptr {element or self.real}, ptr {{}}, i64 {{}}"
        return written(self.builder, POINTER, form, base, index)

    def number_at(self, base: Any, place: int, kind: Any) -> Any:
        pointer = self.address(base, _whole(place), I64 if kind is POINTER else kind)
        return written(self.builder, kind, f"load {kind}, ptr {{}}", pointer)

    def interleave(self, first: Any, second: Any, half: int) -> Any:
        """Alternate the lanes of the lower (0) or upper (1) halves of two vectors."""
        start = half * self.width // 2
        order = [start + i // 2 + (i % 2) * self.width for i in range(self.width)]
        return self.shuffle(first, second, order)

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Transpose first within the 128-bit parts of the registers, where shuffles are cheap."""
        part = 128 // self.bits
        squares = (rows[first : first + part] for first in range(0, self.width, part))
        turned = [self._shuffled(square, 1, part) for square in squares]
        whole = [self._shuffled(list(own), part, self.width) for own in zip(*turned, strict=True)]
        return [row for own in zip(*whole, strict=True) for row in own]

    def _shuffled(self, rows: list[Any], cell: int, span: int) -> list[Any]:
        """Transpose each square of `span` lanes, in cells of that many, by perfect shuffles."""

        def source(lane: int, half: int) -> int:
            place = lane % span // cell
            start = lane - lane % span + half * span // 2
            return start + place // 2 * cell + lane % cell + place % 2 * self.width

        orders = [[source(lane, half) for lane in range(self.width)] for half in (0, 1)]
        for _ in range(len(rows).bit_length() - 1):
            pairs = zip(rows[: len(rows) // 2], rows[len(rows) // 2 :], strict=True)
            rows = [self.shuffle(low, high, order) for low, high in pairs for order in orders]
        return rows

    def call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        module = self.builder.module
        signature = ir.FunctionType(result, [x.type for x in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments)

    def suffix(self, vector: Any) -> str:
        return f"v{self.width}{vector.element.intrinsic_name}"

    def compute(self, symbol: Symbol, operands: list[Any]) -> Any:
        """Emit the instruction for one arithmetic symbol."""
        b = self.builder
        operation = symbol.operation
        if operation in _ARITHMETIC:
            return written(b, self.type, self._forms[operation], *operands)
        if operation == "round" and not self.can_round:
            return self._rounded(operands[0])
        if operation in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[operation]}.{self.suffix(self.type)}"
            return self.call(name, self.type, operands)
        match operation:
            case "number":
                return self.constant(self.real, symbol.detail)
            case "<" | "<=":
                return b.fcmp_ordered(operation, *operands)
            case "nonzero":
                return b.fcmp_ordered("!=", operands[0], self.constant(self.real, 0.0))
            case "&":
                return b.and_(*operands)
            case "|":
                return b.or_(*operands)
            case "not":
                return b.xor(operands[0], self.constant(I1, 1))
            case "where":
                return b.select(*operands)
            case "negate":
                return b.fneg(operands[0], flags=("contract",))
        return self._power_of_two(operands[0])

    def _rounded(self, x: Any) -> Any:
        """Before SSE4.1, LLVM would call the C library for each lane, and compile for minutes."""
        b = self.builder
        suffix = self.suffix(self.type)
        whole_from = self.constant(self.real, 2.0 ** _FLOAT_FORMAT[self.bits][0])
        size = self.call(f"llvm.fabs.{suffix}", self.type, [x])
        nearest = b.fsub(b.fadd(size, whole_from), whole_from)
        signed = self.call(f"llvm.copysign.{suffix}", self.type, [nearest, x])
        return b.select(b.fcmp_ordered("<", size, whole_from), signed, x)

    def _power_of_two(self, exponent: Any) -> Any:
        """Compute 2ⁿ for whole n, by writing n into the exponent bits."""
        b = self.builder
        whole = ir.IntType(self.bits)
        mantissa, bias = _FLOAT_FORMAT[self.bits]
        # Adding 2^mantissa leaves the biased exponent in the lowest bits.
        low = b.fadd(exponent, self.constant(self.real, float(2**mantissa + bias)))
        moved = b.shl(
            b.bitcast(low, ir.VectorType(whole, self.width)), self.constant(whole, mantissa)
        )
        return b.bitcast(moved, self.type)


class Numbers(NamedTuple):
    """The host numbers of a launch."""

    scalars: Sequence[Any]
    blocks: Sequence[tuple[Any, Any]]  # the address and length of each set of constants
    item: Any  # the index of the one at hand


def evaluate(
    vectors: Vectors, record: Record, source: Callable[[Symbol], Any], numbers: Numbers
) -> dict[Symbol, Any]:
    """Emit the record for one vector of voxels. `source` emits what depends on position."""
    scalars, blocks, item = numbers
    b = vectors.builder
    values: dict[Symbol, Any] = {}
    loops: dict[int, tuple[list[Any], Any]] = {}  # the carries, and the row at hand

    def broadcast(base: Any, place: int) -> Any:
        return vectors.splat(vectors.number_at(base, place, vectors.real))

    def own(block: int, width: int) -> Any:
        return vectors.address(blocks[block][0], b.mul(item, I64(width)))

    def value(symbol: Symbol) -> Any:
        match symbol.operation:
            case "load" | "inside" | "position" | "previous":
                return source(symbol)
            case "scalar":
                return vectors.splat(scalars[symbol.detail])
            case "constant":
                return broadcast(blocks[symbol.detail[0]][0], symbol.detail[1])
            case "own":
                block, place, width = symbol.detail
                return broadcast(vectors.once(("own", block), lambda: own(block, width)), place)
            case "loop":
                return loop(symbol)
            case "carry":
                return b.load(loops[symbol.detail[0]][0][symbol.detail[1]])
            case "cell":
                return broadcast(loops[symbol.detail[0]][1], symbol.detail[1])
            case "result":
                return b.load(values[symbol.operands[0]][symbol.detail])
        return vectors.compute(symbol, [values[x] for x in symbol.operands])

    def emit(scope: int | None, region: Region) -> None:
        for symbol in record.scope(scope):
            if record.regions[symbol] != region or symbol in values:
                continue
            if symbol.operation == "where" and symbol.detail:
                branch(record.guards[symbol.detail], (*region, symbol.detail))
            else:
                values[symbol] = value(symbol)

    def branch(choices: list[Symbol], region: Region) -> None:
        with vectors.only_if(vectors.any(values[choices[0].operands[0]])) as before:
            emit(choices[0].loop, region)
            taken = list(map(value, choices))
            inside = b.block
        for choice, if_taken in zip(choices, taken, strict=True):
            values[choice] = b.phi(vectors.type)
            values[choice].add_incoming(if_taken, inside)
            values[choice].add_incoming(values[choice.operands[2]], before)

    def loop(whole: Symbol) -> list[Any]:
        number, block, width = whole.detail
        count = len(whole.operands) // 2
        slots = [local(b, vectors.type) for _ in range(count)]
        for slot, first in zip(slots, whole.operands[:count], strict=True):
            b.store(values[first], slot)
        base, length = blocks[block]
        with for_range(b, I64(0), length, width) as row:
            loops[number] = slots, vectors.address(base, row)
            emit(number, record.regions[whole])
            for slot, following in zip(slots, whole.operands[count:], strict=True):
                b.store(values[following], slot)
        return slots

    emit(None, ())
    return values

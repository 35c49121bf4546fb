"""The routines in LLVM IR. Like a kernel, each is a function of a block and a range of rows."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from csi_gpu.compiler.base import routines
from csi_gpu.compiler.base.routines import COLUMNS, Copy, PartSums, Products, Quantiles, Sums
from csi_gpu.compiler.cpu.control import I8, I32, I64, begin_function, for_range, least, local

_LANES = 16  # LLVM splits the vectors where a processor's are narrower
_ROWS_AT_ONCE = 8  # of a product; each sum must wait for the one before it
_DOUBLE = ir.DoubleType()
_FUSED = ("contract",)


def emit(kind: type, dtype: np.dtype, name: str) -> str:
    """Write the IR of the routine whose arguments are of this `kind`."""
    module, b, (block, start, stop) = begin_function(name)
    writer = _Writer(b, dtype)
    _BODIES[kind](writer, writer.arguments(kind, block), start, stop)
    b.ret_void()
    return str(module)


class _Variable:
    def __init__(self, b: Any, first: Any) -> None:
        self._b = b
        self._place = local(b, first.type)
        self.set(first)

    def get(self) -> Any:
        return self._b.load(self._place)

    def set(self, value: Any) -> None:
        self._b.store(value, self._place)


class _Writer:
    """Reads and writes memory at addresses that are whole numbers, as the arguments are."""

    def __init__(self, b: Any, dtype: np.dtype) -> None:
        self.b = b
        self.dtype = dtype
        self.is_double = dtype.char in "dD"
        self.real = _DOUBLE if self.is_double else ir.FloatType()

    def arguments(self, kind: Any, block: Any) -> Any:
        places = itertools.count()
        first = self.b.ptrtoint(block, I64)

        def word(of_type: Any) -> Any:
            return self.load(first, I64(next(places)), of_type)

        def value(field: routines.Field) -> Any:
            if field.entries:
                return [word(I64) for _ in range(field.entries)]
            return word(_DOUBLE if field.is_real else I64)

        return kind._make(map(value, routines.fields_of(kind)))

    def load(self, base: Any, index: Any, element: Any, lanes: int = 0) -> Any:
        """Read one element, or a vector of that many `lanes`."""
        kind = ir.VectorType(element, lanes) if lanes else element
        return self.b.load(self._pointer(base, index, element), typ=kind, align=1)

    def store(self, value: Any, base: Any, index: Any) -> None:
        element = getattr(value.type, "element", value.type)
        self.b.store(value, self._pointer(base, index, element), align=1)

    def splat(self, value: Any, lanes: int = _LANES) -> Any:
        vector = ir.VectorType(value.type, lanes)(None)
        first = self.b.insert_element(vector, value, I32(0))
        return self.b.shuffle_vector(first, first, ir.VectorType(I32, lanes)(None))

    def across_lanes(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        for step in (1, 2, 4, 8):
            order = ir.VectorType(I32, _LANES)([lane ^ step for lane in range(_LANES)])
            vector = combine(vector, self.b.shuffle_vector(vector, vector, order))
        return self.b.extract_element(vector, I32(0))

    def end_of_vectors(self, start: Any, stop: Any) -> Any:
        """Return where the last whole vector from `start` on ends."""
        return self.b.sub(stop, self.b.urem(self.b.sub(stop, start), I64(_LANES)))

    def _pointer(self, base: Any, index: Any, element: Any) -> Any:
        return self.b.gep(self.b.inttoptr(base, ir.PointerType()), [index], source_etype=element)


def _copy(w: _Writer, given: Copy, start: Any, stop: Any) -> None:
    b = w.b
    signs = [b.fptrunc(sign, w.real) for sign in (given.real_sign, given.imaginary_sign)]
    parts = 2 if w.dtype.kind == "c" else 1
    factors = b.insert_element(w.splat(signs[parts - 1], parts), signs[0], I32(0))
    with for_range(b, start, stop) as row:
        source = given.source
        target = given.target
        for axis in reversed(range(len(given.sizes) - 1)):
            index = b.urem(row, given.sizes[axis])
            row = b.udiv(row, given.sizes[axis])
            source = b.add(source, b.mul(index, given.source_steps[axis]))
            target = b.add(target, b.mul(index, given.target_steps[axis]))
        with for_range(b, I64(0), given.sizes[-1]) as x:
            read = b.add(source, b.mul(x, given.source_steps[-1]))
            written = b.add(target, b.mul(x, given.target_steps[-1]))
            if w.dtype.kind == "b":
                w.store(w.load(read, I64(0), I8), written, I64(0))
            else:
                w.store(b.fmul(w.load(read, I64(0), w.real, parts), factors), written, I64(0))


def _reduction(first: float, combine: Callable[[Any, Any, Any], Any]) -> Callable[..., None]:
    def body(w: _Writer, given: Sums, start: Any, stop: Any) -> None:
        b = w.b
        per_piece = _round_up(b, given.width, given.pieces)
        with for_range(b, start, stop) as task:
            row = b.mul(b.udiv(task, given.pieces), given.width)
            left = b.add(row, b.mul(b.urem(task, given.pieces), per_piece))
            right = least(b, b.add(left, per_piece), b.add(row, given.width))
            middle = w.end_of_vectors(left, right)
            lanes = _Variable(b, w.splat(w.real(first)))
            with for_range(b, left, middle, _LANES) as at:
                lanes.set(combine(b, lanes.get(), w.load(given.source, at, w.real, _LANES)))
            found = _Variable(b, w.across_lanes(lanes.get(), lambda x, y: combine(b, x, y)))
            with for_range(b, middle, right) as at:
                found.set(combine(b, found.get(), w.load(given.source, at, w.real)))
            w.store(found.get(), given.target, task)

    return body


def _round_up(b: Any, dividend: Any, divisor: Any) -> Any:
    return b.udiv(b.add(dividend, b.sub(divisor, I64(1))), divisor)


def _larger(b: Any, x: Any, y: Any) -> Any:
    """A NaN wins."""
    return b.select(b.or_(b.fcmp_ordered(">", y, x), b.fcmp_unordered("uno", y, y)), y, x)


def _quantiles(w: _Writer, given: Quantiles, start: Any, stop: Any) -> None:
    """Find the answer bit by bit, from the highest, by counting the numbers below each guess."""
    b = w.b
    whole = I64 if w.is_double else I32
    with for_range(b, start, stop) as row:
        first = b.mul(row, given.width)
        end = _gather_keys(w, given, first, whole)
        count = b.sub(end, first)
        rank = b.fptosi(b.fmul(b.sitofp(count, w.real), b.fptrunc(given.share, w.real)), whole)
        key = _Variable(b, whole(0))
        bit = _Variable(b, whole(1 << whole.width - 1))
        with for_range(b, I64(0), I64(whole.width)):
            guess = b.or_(key.get(), bit.get())
            below = _count_below(w, given.scratch, first, end, guess)
            key.set(b.select(b.icmp_signed("<=", below, rank), guess, key.get()))
            bit.set(b.lshr(bit.get(), whole(1)))
        found = b.bitcast(b.xor(key.get(), _flips(b, b.not_(key.get()))), w.real)
        w.store(b.select(b.icmp_signed(">", count, I64(0)), found, w.real(0)), given.target, row)


def _flips(b: Any, bits: Any) -> Any:
    """Return the bits to flip in a float so that it sorts as a whole number without a sign."""
    last = bits.type.width - 1
    return b.or_(b.ashr(bits, bits.type(last)), bits.type(1 << last))


def _gather_keys(w: _Writer, given: Quantiles, first: Any, whole: Any) -> Any:
    """Put the row's numbers that count at the start of its scratch, and return their end."""
    b = w.b
    largest = w.real(float(np.finfo(w.dtype).max))
    end = _Variable(b, first)
    with for_range(b, first, b.add(first, given.width)) as at:
        bits = w.load(given.source, at, whole)
        w.store(b.xor(bits, _flips(b, bits)), given.scratch, end.get())
        counts = b.fcmp_ordered("<", w.load(given.source, at, w.real), largest)
        end.set(b.add(end.get(), b.zext(counts, I64)))
    return end.get()


def _count_below(w: _Writer, keys: Any, first: Any, end: Any, limit: Any) -> Any:
    b = w.b
    whole = limit.type
    limits = w.splat(limit)
    middle = w.end_of_vectors(first, end)
    lanes = _Variable(b, w.splat(whole(0)))
    with for_range(b, first, middle, _LANES) as at:
        is_below = b.icmp_unsigned("<", w.load(keys, at, whole, _LANES), limits)
        lanes.set(b.add(lanes.get(), b.zext(is_below, limits.type)))
    count = _Variable(b, w.across_lanes(lanes.get(), b.add))
    with for_range(b, middle, end) as at:
        is_below = b.icmp_unsigned("<", w.load(keys, at, whole), limit)
        count.set(b.add(count.get(), b.zext(is_below, whole)))
    return count.get()


def _products(w: _Writer, given: Products, start: Any, stop: Any) -> None:
    b = w.b
    doubles = ir.VectorType(_DOUBLE, COLUMNS)
    per_matrix = b.mul(given.width, I64(COLUMNS))
    with for_range(b, b.udiv(start, given.height), _round_up(b, stop, given.height)) as matrix:
        top = b.mul(matrix, given.height)
        right = b.mul(matrix, per_matrix)
        begin = b.sub(start, least(b, start, top))
        end = least(b, b.sub(stop, top), given.height)
        last = b.sub(end, I64(1))
        with for_range(b, begin, end, _ROWS_AT_ONCE) as first:
            # At the end, the last row is computed several times over.
            rows = [least(b, b.add(first, I64(i)), last) for i in range(_ROWS_AT_ONCE)]
            lefts = [b.mul(row, given.width) for row in rows]
            sums = [_Variable(b, doubles(None)) for _ in rows]
            with for_range(b, I64(0), given.width) as x:
                factors = w.load(given.right, b.add(right, b.mul(x, I64(COLUMNS))), w.real, COLUMNS)
                for left, total in zip(lefts, sums, strict=True):
                    value = b.fpext(w.load(given.left, b.add(left, x), w.real), _DOUBLE)
                    term = b.fmul(w.splat(value, COLUMNS), b.fpext(factors, doubles), flags=_FUSED)
                    total.set(b.fadd(total.get(), term, flags=_FUSED))
            for row, total in zip(rows, sums, strict=True):
                rounded = b.fptrunc(total.get(), ir.VectorType(w.real, COLUMNS))
                w.store(rounded, given.target, b.mul(b.add(top, row), I64(COLUMNS)))


def _part_of(w: _Writer, given: PartSums, at: Any) -> Any:
    b = w.b
    part = I64(0)
    for digits, weight in zip(given.digits, given.weights, strict=True):
        part = b.add(part, b.mul(b.fptosi(w.load(digits, at, w.real), I64), weight))
    return part


def _pair_of(w: _Writer, given: PartSums, item: Any, part: Any) -> Any:
    """Return the index in the table of that part's sum, which its count follows."""
    return w.b.mul(w.b.add(w.b.mul(item, given.parts), part), I64(2))


def _part_sums(w: _Writer, given: PartSums, start: Any, stop: Any) -> None:
    b = w.b
    samples = _round_up(b, given.voxels, given.stride)
    with for_range(b, start, stop) as item, for_range(b, I64(0), samples) as sample:
        at = b.add(b.mul(item, given.voxels), b.mul(sample, given.stride))
        part = _part_of(w, given, at)
        with b.if_then(b.icmp_signed(">", part, I64(0))):
            pair = _pair_of(w, given, item, part)
            added = b.insert_element(
                w.splat(w.real(1), 2), w.load(given.values, at, w.real), I32(0)
            )
            w.store(b.fadd(w.load(given.table, pair, w.real, 2), added), given.table, pair)


def _part_means(w: _Writer, given: PartSums, start: Any, stop: Any) -> None:
    b = w.b
    with for_range(b, start, stop) as item, for_range(b, I64(0), given.voxels) as voxel:
        at = b.add(b.mul(item, given.voxels), voxel)
        pair = _pair_of(w, given, item, _part_of(w, given, at))
        total = w.load(given.table, pair, w.real)
        count = w.load(given.table, b.add(pair, I64(1)), w.real)
        w.store(b.fdiv(total, _larger(b, count, w.real(1))), given.values, at)


_BODIES: dict[type, Callable[..., None]] = {
    routines.Copy: _copy,
    routines.Sums: _reduction(0.0, lambda b, x, y: b.fadd(x, y)),
    routines.Maxima: _reduction(-np.inf, _larger),
    routines.Quantiles: _quantiles,
    routines.Products: _products,
    routines.PartSums: _part_sums,
    routines.PartMeans: _part_means,
}

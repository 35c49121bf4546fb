"""The loops that carry a record over an image on a CPU, one vector of voxels at a time.

A launch passes one block of 64-bit words: four sizes of one item, its tasks and voxels, how far to
prefetch, the addresses of the inputs and outputs, the address and length of each set of constants,
then the scalars as doubles. It runs tasks start to stop. Unless itemwise, a record has one item.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import NO_OFFSET, Symbol
from csi_gpu.compiler.cpu.control import (
    I8,
    I32,
    I64,
    POINTER,
    SIGNATURE,
    begin_function,
    for_range,
    least,
    local,
    plus,
    without_subnormals,
)
from csi_gpu.compiler.cpu.memory import Access, Memory
from csi_gpu.compiler.cpu.row import Row, RowVector
from csi_gpu.compiler.cpu.simd import Numbers, Vectors, evaluate

SIZES = 7
_BAND = 16  # rows; three slices of them, in a dozen arrays, fit a second-level cache
_STREAMS = 32  # outputs worth prefetching; only kernels for small samples have more
LINES_PER_TASK = 512  # neighbouring lines that one sweep task advances together; stays in cache


class Processor(NamedTuple):
    vector_bits: int
    is_x86: bool
    has_masks: bool  # for loads and stores


def emit(record: Record, loop: str, bits: int, name: str, processor: Processor) -> str:
    """Emit the IR of a function `name(block, start, stop)` that runs `record` in that loop nest."""
    module, b, (block, start, stop) = begin_function(name)
    can_round = processor.has_masks or not processor.is_x86
    vectors = Vectors(b, bits, processor.vector_bits // bits, can_round)
    loops = _Loops(Memory(vectors, processor.has_masks), record, block)
    with without_subnormals(b, processor.is_x86), for_range(b, start, stop) as task:
        own = loops.enter(task)
        with b.if_then(loops.is_on()) if record.is_switched else contextlib.nullcontext():
            getattr(loops, loop)(own)
    b.ret_void()
    return str(module)


def emit_player(name: str) -> str:
    """Do the same for a table whose rows hold a function, its block's offset and its tasks."""
    module, b, (table, start, stop) = begin_function(name)
    with for_range(b, start, stop) as row:
        function, offset, tasks = (
            b.load(b.gep(table, [plus(b, b.mul(row, I64(3)), i)], source_etype=I64), typ=I64)
            for i in range(3)
        )
        block = b.gep(table, [offset], source_etype=I8)
        b.call(b.inttoptr(function, SIGNATURE.as_pointer()), [block, I64(0), tasks])
    b.ret_void()
    return str(module)


class _Loops:
    """Emits one of the three loop nests into a function."""

    def __init__(self, memory: Memory, record: Record, block: Any) -> None:
        self.memory = memory
        self.record = record
        self.vectors = vectors = memory.vectors
        self.b = vectors.builder
        places = itertools.count()

        def word(kind: Any = POINTER) -> Any:
            return vectors.number_at(block, next(places), kind)

        def array() -> Callable[[], Any]:
            return functools.partial(vectors.number_at, block, next(places), POINTER)

        *self.sizes, self._tasks, self._voxels, self._ahead = (word(I64) for _ in range(SIZES))
        # Each address is read where it is used, since registers could not hold them.
        self.inputs = [array() for _ in record.inputs]
        self.outputs = [array() for _ in record.outputs]
        blocks = [(word(), word(I64)) for _ in range(record.blocks)]
        scalars = [
            self.b.fptrunc(word(ir.DoubleType()), vectors.real) for _ in range(record.scalars)
        ]
        self.numbers = Numbers(scalars, blocks, I64(0))

    def enter(self, task: Any) -> Any:
        """Move to this task's item, and return the task's number within it."""
        self._task = task
        self._origin = I64(0)
        if not self.record.is_itemwise:
            return task
        self.numbers = self.numbers._replace(item=self.b.sdiv(task, self._tasks))
        self._origin = self.b.mul(self.numbers.item, self._voxels)
        return self.b.srem(task, self._tasks)

    def is_on(self) -> Any:
        real = self.vectors.real
        flags, _ = self.numbers.blocks[0]
        flag = self.b.load(self.vectors.address(flags, self.numbers.item), typ=real)
        return self.b.fcmp_ordered(">", flag, real(0))

    def rows(self, number: Any) -> None:
        """Emit one row of a voxelwise or neighbour kernel. Sizes: voxels, z, y, x."""
        b = self.b
        vectors = self.vectors
        memory = self.memory
        record = self.record
        earlier_rows = b.sub(self._task, number)
        if any(dz for dz, _, _ in record.offsets) and not record.thinned:
            number = self._in_bands(number, *self.sizes[1:3])
        row = Row(memory, record, self.sizes, self._origin, number)
        sums = {i: self._scratch(1, 1)[0] for i, is_summed in enumerate(record.summed) if is_summed}
        written: dict[Symbol | None, list[int]] = {None: []}  # by the condition for writing them
        for slot in (i for i in range(len(self.outputs)) if i not in sums):
            condition = record.stores[slot][0].operands[0] if slot in record.sparse else None
            written.setdefault(condition, []).append(slot)
        with self._vectors(row.count) as x:
            voxels = RowVector(row, x, self.inputs, self._ahead)
            index = b.add(row.written, x)
            ahead = b.add(index, self._ahead)
            for slot in written[None][:_STREAMS]:
                memory.prefetch(self.outputs[slot](), ahead, record.outputs[slot])
            mask = voxels.lanes(NO_OFFSET)
            values = evaluate(vectors, record, voxels.source, self.numbers)
            results = [[values[symbol] for symbol in store] for store in record.stores]
            for slot, place in sums.items():
                so_far = b.load(place)
                b.store(b.select(mask, b.fadd(so_far, results[slot][0]), so_far), place)
            for condition, slots in written.items():
                with self._if_any(None if condition is None else values[condition]):
                    self._store({slot: results[slot] for slot in slots}, index, mask)
        for slot, so_far in sums.items():
            place = vectors.address(self.outputs[slot](), b.add(earlier_rows, number))
            b.store(vectors.total(b.load(so_far)), place)

    def _if_any(self, lanes: Any) -> Any:
        """None stands for all lanes."""
        if lanes is None:
            return contextlib.nullcontext()
        return self.vectors.only_if(self.vectors.any(lanes))

    def _store(self, results: dict[int, list[Any]], index: Any, mask: Any) -> None:
        for case in self.memory.cases(mask):
            for slot, parts in results.items():
                base = self.outputs[slot]()
                kind = self.record.outputs[slot]
                self.memory.store(base, index, case, parts, kind)

    def _in_bands(self, task: Any, nz: Any, ny: Any) -> Any:
        """Return a task's row, if each band of rows goes through all slices before the next.

        The neighbours in other slices are then still in the cache.
        """
        b = self.b
        within = b.urem(task, b.mul(nz, ny))
        top = b.mul(b.udiv(within, b.mul(nz, I64(_BAND))), I64(_BAND))
        rest = b.sub(within, b.mul(top, nz))
        height = least(b, I64(_BAND), b.sub(ny, top))
        z = b.udiv(rest, height)
        y = b.add(top, b.urem(rest, height))
        return b.add(b.sub(task, within), b.add(b.mul(z, ny), y))

    def sweep_across(self, task: Any) -> None:
        """Emit a sweep whose lines lie side by side in memory.

        Sizes: outer, length, inner, reverse.
        """
        b = self.b
        vectors = self.vectors
        memory = self.memory
        outer, length, inner, reverse = self.sizes
        end = b.add(self._origin, b.mul(b.mul(outer, length), inner))
        slots = [(i,) for i in range(len(self.inputs))]
        per_outer = b.sdiv(b.add(inner, I64(LINES_PER_TASK - 1)), I64(LINES_PER_TASK))
        line = b.mul(b.srem(task, per_outer), I64(LINES_PER_TASK))
        count = least(b, I64(LINES_PER_TASK), b.sub(inner, line))
        origin = b.mul(b.sdiv(task, per_outer), length)
        line = b.add(self._origin, line)
        stride = b.select(b.icmp_signed("!=", reverse, I64(0)), b.neg(inner), inner)
        carries = self._scratch(len(self.record.carries) + 1, LINES_PER_TASK // vectors.width)
        with for_range(b, I64(0), length) as along:
            first = b.add(b.mul(b.add(origin, self._directed(along, length, reverse)), inner), line)
            with self._vectors(count) as x:
                index = b.add(first, x)
                mask = vectors.first_lanes(b.sub(count, x))
                *own, was_live = [
                    b.gep(carry, [b.sdiv(x, I64(vectors.width))]) for carry in carries
                ]
                ahead = b.add(index, stride)

                read = memory.reader(
                    slots, lambda i: Access(self.inputs[i](), index, mask), [index], end
                )

                def load(slot: int) -> Any:
                    memory.prefetch(self.inputs[slot](), ahead)
                    return read(slot)[0]

                first_input = load(0)
                with self._if_live([first_input], own, was_live):
                    results = self._advance(lambda slot: load(slot) if slot else first_input, own)
                    for base in self._fresh_outputs():
                        memory.prefetch(base(), ahead)
                    for case in memory.cases(mask):
                        for base, result in zip(self.outputs, results, strict=True):
                            memory.store(base(), index, case, [result])

    def sweep_along(self, task: Any) -> None:
        """Emit a sweep along the last axis: square tiles are transposed so that lanes are lines."""
        b = self.b
        width = self.vectors.width
        lines, length, _, reverse = self.sizes
        line = b.mul(task, I64(width))
        height = least(b, I64(width), b.sub(lines, line))
        tiles = b.sdiv(b.add(length, I64(width - 1)), I64(width))
        *carries, was_live = self._scratch(len(self.record.carries) + 1, 1)
        read, written = (self._scratch(len(x), width) for x in (self.inputs, self.outputs))
        strip = b.add(self._origin, b.mul(line, length))
        next_strip = b.add(strip, b.mul(I64(width), length))
        gather, scatter = (self._transposer(writes) for writes in (False, True))
        with for_range(b, I64(0), tiles) as across:
            x = b.mul(self._directed(across, tiles, reverse), I64(width))
            columns = least(b, I64(width), b.sub(length, x))
            window = [b.add(strip, x), length, height, columns]
            ahead = b.add(next_strip, b.mul(across, I64(width * width)))
            b.call(gather, [read[0], self.inputs[0](), *window])
            live = [b.load(b.gep(read[0], [I64(i)])) for i in range(width)]
            with self._if_live(live, carries, was_live):
                for base, tile in zip(self.inputs[1:], read[1:], strict=True):
                    b.call(gather, [tile, base(), *window])
                with for_range(b, I64(0), columns) as along:
                    at = [self._directed(along, columns, reverse)]
                    # A tile's worth of the next strip, a little at each step, as the work goes on.
                    for base in (*self.inputs, *self._fresh_outputs()):
                        self.memory.prefetch(base(), b.add(ahead, b.mul(along, I64(width))))
                    results = self._advance(lambda slot: b.load(b.gep(read[slot], at)), carries)
                    for tile, result in zip(written, results, strict=True):
                        b.store(result, b.gep(tile, at))
                for base, tile in zip(self.outputs, written, strict=True):
                    b.call(scatter, [tile, base(), *window])

    @contextlib.contextmanager
    def _if_live(self, live: list[Any], carries: list[Any], was_live: Any) -> Iterator[None]:
        """A revision works in place, so where no voxel is live it has only to break the lines.

        `was_live` is scratch, which tells whether that is still to be done.
        """
        if not self.record.is_revision:
            yield
            return
        b = self.b
        vectors = self.vectors
        zero, one = (vectors.constant(vectors.real, x) for x in (0.0, 1.0))
        is_live = functools.reduce(b.or_, (b.fcmp_ordered(">", x, zero) for x in live))
        with b.if_else(vectors.any(is_live)) as (then, otherwise):
            with then:
                b.store(one, was_live)
                yield
            with otherwise, b.if_then(vectors.any(b.fcmp_ordered(">", b.load(was_live), zero))):
                for carry in (*carries, was_live):
                    b.store(zero, carry)

    def _advance(self, load: Callable[[int], Any], carries: list[Any]) -> list[Any]:
        """Emit one step of a sweep: update the carries and return the outputs."""

        def source(symbol: Symbol) -> Any:
            if symbol.operation == "previous":
                return self.b.load(carries[symbol.detail])
            return load(symbol.detail[0])

        values = evaluate(self.vectors, self.record, source, self.numbers)
        for slot, symbol in zip(carries, self.record.carries, strict=True):
            self.b.store(values[symbol], slot)
        return [values[store[0]] for store in self.record.stores]

    def _transposer(self, writes: bool) -> Any:
        """Emit a function that moves a window of an array to or from a tile, transposing it."""
        outer = self.vectors
        signature = ir.FunctionType(ir.VoidType(), [outer.type.as_pointer(), POINTER, *[I64] * 4])
        function = ir.Function(self.b.module, signature, "scatter" if writes else "gather")
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("nounwind")
        b = ir.IRBuilder(function.append_basic_block())
        vectors = Vectors(b, outer.bits, outer.width)
        width = outer.width
        memory = Memory(vectors, self.memory.has_masks)
        tile, base, first, stride, height, columns = function.args
        slots = [b.gep(tile, [I32(i)]) for i in range(width)]
        indices = [b.add(first, b.mul(stride, I64(i))) for i in range(width)]

        def mask(row: int) -> Any:
            is_there = b.icmp_signed("<", I64(row), height)
            return vectors.first_lanes(b.select(is_there, columns, I64(0)))

        rows = vectors.transposed([b.load(slot) for slot in slots]) if writes else []
        for case in memory.cases(mask(width - 1)):  # if the last row is whole, all are
            places = [(index, case and mask(row)) for row, index in enumerate(indices)]
            if writes:
                for row, place in zip(rows, places, strict=True):
                    memory.store(base, *place, [row])
            else:
                rows = [memory.load(Access(base, *place))[0] for place in places]
                for row, slot in zip(vectors.transposed(rows), slots, strict=True):
                    b.store(row, slot)
        b.ret_void()
        return function

    def _fresh_outputs(self) -> list[Any]:
        return [] if self.record.is_revision else self.outputs

    def _scratch(self, count: int, size: int) -> list[Any]:
        """Make `count` zeroed buffers of `size` vectors."""
        buffers = [local(self.b, self.vectors.type, size) for _ in range(count)]
        once = contextlib.nullcontext(I64(0))
        with once if size == 1 else for_range(self.b, I64(0), I64(size)) as index:
            for buffer in buffers:
                self.b.store(ir.Constant(self.vectors.type, None), self.b.gep(buffer, [index]))
        return buffers

    def _vectors(self, count: Any) -> Any:
        return for_range(self.b, I64(0), count, self.vectors.width)

    def _directed(self, step: Any, count: Any, reverse: Any) -> Any:
        backwards = self.b.sub(self.b.sub(count, I64(1)), step)
        return self.b.select(self.b.icmp_signed("!=", reverse, I64(0)), backwards, step)

"""Where one row of a voxelwise kernel finds its voxels, their neighbours and their blocks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import NO_OFFSET, Symbol
from csi_gpu.compiler.cpu.control import I32, I64, least, plus
from csi_gpu.compiler.cpu.memory import Access, Memory

Offset = tuple[int, int, int]


class _Grid:
    """The rows around the one at hand, in the arrays of one resolution."""

    def __init__(self, end: Any) -> None:
        self.end = end  # of the item's voxels
        self.starts: dict[tuple[int, int], Any] = {}
        self.lengths: dict[tuple[int, int], Any] = {}  # in every lane; zero for a row outside


class Row:
    """`number` counts the rows that an item writes, and `origin` is its first voxel."""

    def __init__(
        self, memory: Memory, record: Record, sizes: Sequence[Any], origin: Any, number: Any
    ) -> None:
        self.memory = memory
        self.vectors = memory.vectors
        self.b = memory.b
        self.record = record
        b = self.b
        voxels, *self.shape = sizes
        nz, ny, nx = self.shape
        if record.thinned:
            self._enter_thinned(origin, number)
        else:
            self.position = b.srem(b.sdiv(number, ny), nz), b.srem(number, ny)
            self.first = self.written = b.add(origin, b.mul(number, nx))
            self.length = self.count = least(b, nx, b.sub(b.add(origin, voxels), self.first))
        self.fine = self._fine_grid(b.add(origin, voxels))
        self.coarse = self._coarse_grid() if record.coarse_axes else None

    def _halved(self, axes: Sequence[int]) -> list[Any]:
        b = self.b
        pairs = zip((-3, -2, -1), self.shape, strict=True)
        return [b.lshr(plus(b, n, 1), I64(1)) if axis in axes else n for axis, n in pairs]

    def _volume(self, shape: Sequence[Any]) -> Any:
        return functools.reduce(self.b.mul, shape)

    def _enter_thinned(self, origin: Any, number: Any) -> None:
        b = self.b
        nz, ny, nx = self.shape
        axes = self.record.thinned
        oz, oy, ox = thinned = self._halved(axes)
        z = b.srem(b.sdiv(number, oy), oz)
        y = b.srem(number, oy)
        z, y = (b.shl(at, I64(1)) if axis in axes else at for axis, at in ((-3, z), (-2, y)))
        plane = b.add(b.mul(b.sdiv(number, b.mul(oz, oy)), nz), z)
        self.position = z, y
        self.first = b.add(origin, b.mul(b.add(b.mul(plane, ny), y), nx))
        earlier = b.mul(b.sdiv(origin, self._volume(self.shape)), self._volume(thinned))
        self.written = b.add(earlier, b.mul(number, ox))
        self.length = nx
        self.count = ox

    def _rows_around(self) -> list[tuple[int, int]]:
        return sorted({(z, dy) for z, y, _ in (NO_OFFSET, *self.record.offsets) for dy in (0, y)})

    def _add_row(self, grid: _Grid, steps: tuple[int, int], start: Any, length: Any) -> None:
        b = self.b
        for at, step, size in zip(self.position, steps, self.shape, strict=False):
            if step:
                is_inside = b.icmp_unsigned("<", b.add(at, I64(step)), size)
                length = b.select(is_inside, length, I64(0))
        if any(steps) and not self.memory.has_masks:  # whole vectors are read from somewhere
            start = b.select(b.icmp_signed(">", length, I64(0)), start, I64(0))
        grid.starts[steps] = start
        grid.lengths[steps] = self.vectors.counting(length, by_lane=False)

    def _fine_grid(self, end: Any) -> _Grid:
        b = self.b
        _, ny, nx = self.shape
        grid = _Grid(end)
        for dz, dy in self._rows_around():
            apart = plus(b, b.mul(I64(dz), ny), dy) if dz else I64(dy)
            start = b.add(self.first, b.mul(apart, nx)) if dz or dy else self.first
            self._add_row(grid, (dz, dy), start, self.length)
        return grid

    def _coarse_grid(self) -> _Grid:
        b = self.b
        axes = self.record.coarse_axes
        cz, cy, cx = shape = self._halved(axes)
        volume = b.sdiv(self.first, self._volume(self.shape))
        grid = _Grid(b.mul(b.sdiv(self.fine.end, self._volume(self.shape)), self._volume(shape)))
        for steps in self._rows_around():
            z, y = (
                b.ashr(plus(b, at, step), I64(int(axis in axes)))
                for axis, at, step in zip((-3, -2), self.position, steps, strict=True)
            )
            start = b.mul(b.add(b.mul(b.add(b.mul(volume, cz), z), cy), y), cx)
            self._add_row(grid, steps, start, cx)
        return grid


class RowVector:
    """The vector of a row's voxels that starts at `x`, counted among those that it writes."""

    def __init__(self, row: Row, x: Any, inputs: Sequence[Callable[[], Any]], ahead: Any) -> None:
        self.row = row
        self.vectors = row.vectors
        self.b = row.b
        self.record = row.record
        self._inputs = inputs
        self._ahead = ahead
        self._is_strided = -1 in self.record.thinned
        self._x = self.b.shl(x, I64(1)) if self._is_strided else x
        self._columns = self.vectors.counting(x, by_lane=True)
        if self._is_strided:
            self._columns = self.b.add(self._columns, self._columns)
        loads = {(s.detail[0], s.detail[2]) for s in self.record.symbols if s.operation == "load"}
        runs = sorted({(slot, run) for slot, at in loads for run in self._runs(slot, at)})
        self._readers = {
            grid: self._reader(grid, [key for key in runs if self._grid_of(key[0]) is grid])
            for grid in dict.fromkeys(self._grid_of(slot) for slot, _ in runs)
        }

    def lanes(self, offset: Offset) -> Any:
        """Return the mask of the voxels that have that neighbour."""

        def inside() -> Any:
            return self._within(self.row.fine, self._columns, offset)

        return self.vectors.once(("lanes", offset), inside)

    def source(self, symbol: Symbol) -> Any:
        """Return the value of a symbol that depends on the position."""
        if symbol.operation == "inside":
            return self.lanes(symbol.detail)
        if symbol.operation == "position":
            whole = self._columns
            if symbol.detail != -1:
                whole = self.vectors.counting(self.row.position[symbol.detail + 1], by_lane=False)
            return self.b.sitofp(whole, self.vectors.type)
        slot, part, offset = symbol.detail
        return self.vectors.once(("load", slot, offset), lambda: self._load(slot, offset))[part]

    def _grid_of(self, slot: int) -> _Grid:
        coarse = self.row.coarse
        return coarse if coarse and slot in self.record.coarse_inputs else self.row.fine

    def _is_repeated(self, grid: _Grid) -> bool:
        return grid is self.row.coarse and -1 in self.record.coarse_axes

    def _runs(self, slot: int, offset: Offset) -> list[Offset]:
        """Return where the stored vectors start that hold these neighbours."""
        dz, dy, dx = offset
        if self._is_strided:
            return [(dz, dy, dx - dx % 2 + further) for further in (0, self.vectors.width)]
        return [(dz, dy, dx // 2 if self._is_repeated(self._grid_of(slot)) else dx)]

    def _load(self, slot: int, offset: Offset) -> list[Any]:
        vectors = self.vectors
        is_odd = offset[2] % 2
        runs = [self._read(slot, run) for run in self._runs(slot, offset)]
        if self._is_strided:
            order = range(is_odd, 2 * vectors.width, 2)
            return [vectors.shuffle(low, high, order) for low, high in zip(*runs, strict=True)]
        if not self._is_repeated(self._grid_of(slot)):
            return runs[0]
        twice = [(lane + is_odd) // 2 for lane in range(vectors.width)]
        zero = vectors.constant(vectors.real, 0.0)
        # The last block of an odd row is half outside.
        return [
            self.b.select(self.lanes(offset), vectors.shuffle(x, x, twice), zero) for x in runs[0]
        ]

    def _read(self, slot: int, run: Offset) -> list[Any]:
        vectors = self.vectors
        grid = self._grid_of(slot)
        dz = run[0]

        def prefetch() -> None:
            """A kernel has more streams than the hardware's own prefetcher can follow."""
            ahead = vectors.once(
                ("ahead", grid, *stream), lambda: self.b.add(self._index(grid, stream), self._ahead)
            )
            self.row.memory.prefetch(self._base(slot), ahead, self.record.inputs[slot])

        stream = run if self._is_strided else (dz, 0, 0)
        vectors.once(("stream", slot, stream), prefetch)
        return vectors.once(("run", slot, run), lambda: self._readers[grid](slot, run))

    def _reader(self, grid: _Grid, keys: list[tuple[int, Offset]]) -> Callable[..., list[Any]]:
        def access(slot: int, run: Offset) -> Access:
            index = self._index(grid, run)
            mask = self._mask(grid, run)
            return Access(self._base(slot), index, mask, self.record.inputs[slot])

        indices = (self._index(grid, run) for run in sorted({run for _, run in keys}))
        return self.row.memory.reader(keys, access, indices, grid.end)

    def _base(self, slot: int) -> Any:
        return self.vectors.once(("base", slot), self._inputs[slot])

    def _column(self, grid: _Grid) -> Any:
        """Return the column of the first lane, in that grid."""
        if not self._is_repeated(grid):
            return self._x
        return self.vectors.once("block", lambda: self.b.lshr(self._x, I64(1)))

    def _index(self, grid: _Grid, run: Offset) -> Any:
        def index() -> Any:
            return plus(self.b, self.b.add(grid.starts[run[:2]], self._column(grid)), run[2])

        return self.vectors.once(("index", grid, run), index)

    def _mask(self, grid: _Grid, run: Offset) -> Any:
        if grid is self.row.fine and not self._is_strided:
            return self.lanes(run)

        def stored() -> Any:
            return self._within(grid, self.vectors.counting(self._column(grid), by_lane=True), run)

        return self.vectors.once(("stored", grid, run), stored)

    def _within(self, grid: _Grid, columns: Any, offset: Offset) -> Any:
        if step := offset[2]:
            columns = self.b.add(columns, self.vectors.constant(I32, step))
        # Without a sign, a negative column is beyond the end.
        return self.b.icmp_unsigned("<", columns, grid.lengths[offset[:2]])

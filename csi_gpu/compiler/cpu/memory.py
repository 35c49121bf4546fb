"""Move vectors of voxels between arrays and registers, on processors with masks and without."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from csi_gpu.compiler.cpu.control import I8, I32, I64, POINTER, local
from csi_gpu.compiler.cpu.simd import Vectors


class Access(NamedTuple):
    base: Any
    index: Any
    mask: Any  # None for all lanes
    kind: str = "real"


class Memory:
    """Without masks, as on ARM, LLVM would branch on every lane of every access."""

    def __init__(self, vectors: Vectors, has_masks: bool) -> None:
        self.vectors = vectors
        self.b = vectors.builder
        self.has_masks = has_masks

    def cases(self, mask: Any) -> Iterator[Any]:
        """Return the masks to emit an access under, each in its own branch.

        None stands for all lanes.

        Without AVX-512, masked stores and masked loads of bytes are slow: on a Zen 3, they added
        a third to the time of real scans.
        """
        if self.vectors.bits * self.vectors.width == 512:
            yield mask
            return
        b = self.b
        lanes = self._as_bits(mask)
        with b.if_else(b.icmp_unsigned("==", lanes, lanes.type(-1)), likely=True) as branches:
            for branch, case in zip(branches, (None, mask), strict=True):
                with branch:
                    yield case

    def reader(
        self,
        keys: Sequence[tuple[Any, ...]],
        access: Callable[..., Access],
        indices: Iterable[Any],
        size: Any,
    ) -> Callable[..., list[Any]]:
        """Return a function that loads `access(*key)`, from arrays of `size` at `indices`.

        Without masks it reads whole vectors and clears the lanes. Only at an array's two ends are
        they copied lane by lane, all in one branch.
        """
        if self.has_masks:
            return lambda *key: self.load(access(*key))
        b = self.b
        vectors = self.vectors
        starts = b.sub(size, I64(vectors.width - 1))
        starts = b.select(b.icmp_signed(">", starts, I64(0)), starts, I64(0))
        tests = (b.icmp_unsigned(">=", index, starts) for index in indices)
        is_at_end = functools.reduce(b.or_, tests, ir.IntType(1)(0))
        copies = {}
        with vectors.only_if(is_at_end, likely=False):
            for key in keys:
                own = access(*key)
                copies[key] = local(b, self._stored(own.kind), 2)
                self._copy_lanes(copies[key], self._address(own), own.mask, own.kind)

        def read(*key: Any) -> list[Any]:
            own = access(*key)
            copy = b.bitcast(copies[key], POINTER)
            parts = self._parts(b.select(is_at_end, copy, self._address(own)), None, own.kind)
            return [b.select(own.mask, x, vectors.constant(vectors.real, 0.0)) for x in parts]

        return read

    def load(self, access: Access) -> list[Any]:
        """Load one vector of an array, as one real vector or as real and imaginary parts."""
        b = self.b
        pointer = self._address(access)
        mask = access.mask
        kind = access.kind
        if mask is not None and not self.has_masks:
            copy = local(b, self._stored(kind), 2)
            self._copy_lanes(copy, pointer, mask, kind)
            return self._parts(copy, None, kind)
        if kind != "bool":
            return self._parts(pointer, mask, kind)
        numbers = local(b, self.vectors.type)
        for case in self.cases(mask):
            b.store(self._parts(pointer, case, kind)[0], numbers)
        return [b.load(numbers)]

    def store(self, base: Any, index: Any, mask: Any, parts: list[Any], kind: str = "real") -> None:
        b = self.b
        vectors = self.vectors
        pointer = self._address(Access(base, index, mask, kind))
        if mask is not None and not self.has_masks:
            copy = b.bitcast(local(b, self._stored(kind), 2), POINTER)
            self.store(copy, I64(0), None, parts, kind)
            self._copy_lanes(pointer, copy, mask, kind)
            return
        if kind == "complex":
            parts = [vectors.interleave(parts[0], parts[1], half) for half in (0, 1)]
        elif kind == "bool":
            parts = [b.zext(parts[0], self._stored(kind))]
        for value, (place, lanes) in zip(parts, self._pieces(pointer, mask, kind), strict=True):
            if lanes is None:
                b.store(value, place, align=1)
            else:
                name = f"llvm.masked.store.{vectors.suffix(value.type)}.p0"
                vectors.call(name, ir.VoidType(), [value, place, I32(1), lanes])

    def prefetch(self, base: Any, index: Any, kind: str = "real") -> None:
        """Ask early for the vector at `index`, which may lie outside the array."""
        if kind != "bool":
            for place, _ in self._pieces(
                self._address(Access(base, index, None, kind)), None, kind
            ):
                self.vectors.call("llvm.prefetch.p0", ir.VoidType(), [place, *map(I32, (0, 3, 1))])

    def _stored(self, kind: str) -> Any:
        return ir.VectorType(I8, self.vectors.width) if kind == "bool" else self.vectors.type

    def _address(self, access: Access) -> Any:
        index = self.b.shl(access.index, I64(1)) if access.kind == "complex" else access.index
        return self.vectors.address(access.base, index, self._stored(access.kind).element)

    def _pieces(self, pointer: Any, mask: Any, kind: str) -> list[tuple[Any, Any]]:
        """Return the address and the mask of each stored vector. Complex voxels fill two."""
        if kind != "complex":
            return [(pointer, mask)]
        vectors = self.vectors
        places = pointer, vectors.address(pointer, I64(vectors.width))
        return [(x, mask and vectors.interleave(mask, mask, h)) for h, x in enumerate(places)]

    def _parts(self, pointer: Any, mask: Any, kind: str) -> list[Any]:
        vectors = self.vectors
        stored = self._stored(kind)
        name = f"llvm.masked.load.{vectors.suffix(stored)}.p0"
        zeros = ir.Constant(stored, None)
        pieces = [
            self.b.load(place, align=1, typ=stored)
            if lanes is None
            else vectors.call(name, stored, [place, I32(1), lanes, zeros])
            for place, lanes in self._pieces(pointer, mask, kind)
        ]
        if kind == "complex":
            lanes = (range(part, 2 * vectors.width, 2) for part in (0, 1))
            return [vectors.shuffle(pieces[0], pieces[1], order) for order in lanes]
        return [self.b.uitofp(pieces[0], vectors.type)] if kind == "bool" else pieces

    def _as_bits(self, mask: Any) -> Any:
        return self.b.bitcast(mask, ir.IntType(self.vectors.width))

    def _copy_lanes(self, target: Any, source: Any, mask: Any, kind: str) -> None:
        bits = {"bool": 8, "complex": 2 * self.vectors.bits}.get(kind, self.vectors.bits)
        lanes = self.b.zext(self._as_bits(mask), I32)
        pointers = [self.b.bitcast(x, POINTER) for x in (target, source)]
        self.b.call(_lane_copier(self.b.module, bits), [*pointers, lanes])


def _lane_copier(module: Any, bits: int) -> Any:
    """Emit a function `(target, source, lanes)` that copies the voxels whose bit is set."""
    if (name := f"copy{bits}") in module.globals:
        return module.globals[name]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER, POINTER, I32]), name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("nounwind")
    target, source, lanes = function.args
    voxel = ir.IntType(bits)
    entry, body, end = (function.append_basic_block() for _ in range(3))
    b = ir.IRBuilder(entry)
    b.cbranch(b.icmp_unsigned("==", lanes, I32(0)), end, body)
    b.position_at_end(body)
    left = b.phi(I32)
    lane = [b.cttz(left, ir.IntType(1)(1))]
    value = b.load(b.gep(source, lane, source_etype=voxel), align=1, typ=voxel)
    b.store(value, b.gep(target, lane, source_etype=voxel), align=1)
    rest = b.and_(left, b.sub(left, I32(1)))
    left.add_incoming(lanes, entry)
    left.add_incoming(rest, body)
    b.cbranch(b.icmp_unsigned("==", rest, I32(0)), end, body)
    b.position_at_end(end)
    b.ret_void()
    return function

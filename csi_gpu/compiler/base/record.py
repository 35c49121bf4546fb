"""Run a kernel once on symbols and keep the straight-line program that it describes."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from csi_gpu.compiler.base.symbolic import (
    NO_OFFSET,
    Packed,
    Recorder,
    Rows,
    Stacked,
    Symbol,
    Thinned,
)
from csi_gpu.compiler.base.trees import LEAF, flatten, leaf_count, rebuild

LOGICAL = frozenset({"<", "<=", "&", "|", "not", "inside", "nonzero"})
Region = tuple[int, ...]


class Output(NamedTuple):
    """An array that a kernel returns."""

    kind: str
    planes: int = 0  # along a new first axis, if any
    is_summed: bool = False


@dataclass(frozen=True)
class Record:
    """What a kernel computes for one voxel.

    `inputs` and `outputs` name each plane's kind: "real", "complex" or "bool". `stores` has one
    symbol for each output, or two for a complex one. The outputs, in order, make up `arrays`.
    A sweep also hands `carries` to the next voxel of its line, and may be a `revision`. That
    may be switched: its first constants then tell in which items it has anything to do.
    A voxelwise kernel may read `coarse_inputs`, which are halved along `coarse_axes`; or it may
    write only every other voxel along the `thinned` axes.
    """

    symbols: tuple[Symbol, ...]
    inputs: tuple[str, ...]
    scalars: int
    blocks: int
    arrays: tuple[Output, ...]
    stores: tuple[tuple[Symbol, ...], ...]
    carries: tuple[Symbol, ...]
    structure: Hashable
    is_revision: bool = False
    is_switched: bool = False
    coarse_inputs: tuple[int, ...] = ()
    coarse_axes: tuple[int, ...] = ()
    thinned: tuple[int, ...] = ()
    sparse: tuple[int, ...] = ()  # outputs that are needed only where their guard holds

    @property
    def state(self) -> slice:
        """The inputs that a revision may overwrite with its outputs."""
        return slice(1, 1 + len(self.outputs) * self.is_revision)

    @functools.cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(array.kind for array in self.arrays for _ in range(array.planes or 1))

    @functools.cached_property
    def summed(self) -> tuple[bool, ...]:
        """For each output."""
        return tuple(array.is_summed for array in self.arrays for _ in range(array.planes or 1))

    def uses(self, *operations: str) -> bool:
        return any(symbol.operation in operations for symbol in self.symbols)

    @functools.cached_property
    def offsets(self) -> set[tuple[int, int, int]]:
        """Of the neighbours that it looks at."""
        loads = {s.detail[2] for s in self.symbols if s.operation == "load"}
        return (loads | {s.detail for s in self.symbols if s.operation == "inside"}) - {NO_OFFSET}

    @property
    def needs_position(self) -> bool:
        return bool(self.offsets or self.coarse_axes or self.thinned) or self.uses("position")

    @property
    def is_itemwise(self) -> bool:
        return self.uses("own") or any(self.summed)

    def scope(self, loop: int | None) -> Iterator[Symbol]:
        """Return the symbols of one loop's body, or those outside all loops, in order."""
        return (symbol for symbol in self.symbols if symbol.loop == loop)

    @functools.cached_property
    def guards(self) -> dict[int, list[Symbol]]:
        """The choices that each guard makes."""
        found: dict[int, list[Symbol]] = {}
        for symbol in self.symbols:
            if symbol.operation == "where" and symbol.detail:
                found.setdefault(symbol.detail, []).append(symbol)
        return found

    @functools.cached_property
    def regions(self) -> dict[Symbol, Region]:
        """For each symbol, the guards that must all hold for it to be needed, outermost first."""
        found: dict[Symbol, Region] = dict.fromkeys(itertools.chain(self.carries, *self.stores), ())
        for symbol in reversed(self.symbols):
            guard = _guard_of(symbol)
            if guard and symbol is self.guards[guard][-1]:
                shared = functools.reduce(_common, (found[x] for x in self.guards[guard]))
                found.update(dict.fromkeys(self.guards[guard], shared))
            for place, operand in enumerate(symbol.operands):
                region = (*found[symbol], guard) if guard and place == 1 else found[symbol]
                if operand.loop != symbol.loop:  # what a loop does not change is computed before it
                    region = tuple(g for g in region if self.guards[g][0].loop is None)
                found[operand] = _common(found.get(operand, region), region)
        return found

    def digest(self, *context: Any) -> str:
        lines = [
            (s.index, s.operation, s.detail, [x.index for x in s.operands]) for s in self.symbols
        ]
        ends = [[s.index for s in store] for store in (*self.stores, self.carries)]
        layout = (self.inputs, self.arrays, self.scalars, self.blocks, self.state, self.is_switched)
        levels = (self.coarse_inputs, self.coarse_axes, self.thinned, self.sparse)
        text = repr((lines, ends, layout, levels, context))
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def record(
    function: Callable[..., Any],
    structure: Hashable,
    kinds: tuple[Any, ...],
    xp: Recorder,
) -> Record:
    """Record `function` for arguments of this structure, whose leaves are of these kinds."""
    inputs: list[str] = []
    coarse: dict[int, tuple[int, ...]] = {}  # the axes of each such input
    counts = {"scalars": 0, "blocks": 0}
    carried = itertools.count()

    def take(counter: str) -> int:
        counts[counter] += 1
        return counts[counter] - 1

    def leaf(kind: Any) -> Any:
        if kind == "carry":
            return xp.apply("previous", detail=next(carried))
        if kind == "scalar":
            return xp.apply("scalar", detail=take("scalars"))
        if kind[0] == "coarse":
            _, coarse[len(inputs)], kind = kind
        if kind in ("real", "complex", "bool"):
            inputs.append(kind)
            return _load(xp, len(inputs) - 1, kind)
        block = take("blocks")
        layout = kind[1]
        if isinstance(layout, int):
            return Rows(block, layout)
        if kind[0] == "item":
            width = leaf_count(layout)
            return rebuild(
                layout, (xp.apply("own", detail=(block, i, width)) for i in range(width))
            )
        return rebuild(layout, (xp.apply("constant", detail=(block, i)) for i in range(1 << 30)))

    arguments = rebuild(structure, map(leaf, kinds))
    carries: list[Any] = []
    result = function(xp, *arguments)
    if "carry" in kinds:
        carry, result = result
        flatten(carry, carries)
    result, thinned = result if isinstance(result, Thinned) else (result, ())
    if len(set(coarse.values())) + bool(thinned) + bool(carries) > 1:
        raise TypeError("A kernel may sweep, thin its outputs, or read planes of one coarse level.")
    stores: list[tuple[Symbol, ...]] = []
    arrays: list[Output] = []
    result_structure = _collect(xp, result, stores, arrays)
    return Record(
        symbols=_reachable([*carries, *(s for store in stores for s in store)]),
        inputs=tuple(inputs),
        arrays=tuple(arrays),
        stores=tuple(stores),
        carries=tuple(carries),
        structure=result_structure,
        scalars=counts["scalars"],
        blocks=counts["blocks"],
        coarse_inputs=tuple(coarse),
        coarse_axes=next(iter(coarse.values()), ()),
        thinned=thinned,
        sparse=tuple(i for i, (x, *_) in enumerate(stores) if _guard_of(x) in xp.sparse_guards),
    )


def _guard_of(symbol: Symbol) -> int | None:
    return symbol.detail if symbol.operation == "where" else None


def _common(a: Region, b: Region) -> Region:
    while a != b[: len(a)]:
        a = a[:-1]
    return a


def _load(xp: Recorder, slot: int, kind: str) -> Any:
    real = xp.apply("load", detail=(slot, 0, NO_OFFSET))
    if kind == "complex":
        return Packed(real, xp.apply("load", detail=(slot, 1, NO_OFFSET)))
    return xp.apply("nonzero", real) if kind == "bool" else real


def _collect(
    xp: Recorder, tree: Any, stores: list[tuple[Symbol, ...]], arrays: list[Output]
) -> Hashable:
    if isinstance(tree, Stacked | Packed | Symbol):
        planes, is_summed = tree if isinstance(tree, Stacked) else ((tree,), False)
        stores += [tuple(map(xp.number, x if isinstance(x, Packed) else [x])) for x in planes]
        arrays.append(Output(_kind(stores[-1]), len(planes) * isinstance(tree, Stacked), is_summed))
        return LEAF
    if isinstance(tree, tuple | list):
        kind = type(tree) if hasattr(tree, "_fields") else tuple
        return kind, tuple(_collect(xp, branch, stores, arrays) for branch in tree)
    if tree is not None:
        raise TypeError(f"A kernel must return arrays, not {tree!r}.")
    return None, None


def _kind(store: tuple[Symbol, ...]) -> str:
    if len(store) == 2:
        return "complex"
    return "bool" if store[0].operation in LOGICAL else "real"


def _reachable(ends: list[Symbol]) -> tuple[Symbol, ...]:
    seen = set(ends)
    waiting = list(ends)
    while waiting:
        for operand in waiting.pop().operands:
            if operand not in seen:
                seen.add(operand)
                waiting.append(operand)
    return tuple(sorted(seen, key=lambda symbol: symbol.index))

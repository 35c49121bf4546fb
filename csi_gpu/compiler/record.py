"""Run a kernel once on symbols and keep the straight-line program that it describes."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from csi_gpu.compiler.symbolic import NO_OFFSET, Packed, Recorder, Rows, Symbol
from csi_gpu.compiler.trees import LEAF, flatten, map_leaves, rebuild

LOGICAL = frozenset({"<", "<=", "&", "|", "not", "inside", "nonzero"})


@dataclass(frozen=True)
class Record:
    """What a kernel computes for one voxel.

    `inputs` and `outputs` name each array's kind: "real", "complex" or "bool". `stores` has one
    symbol for each output, or two for a complex one. A sweep also hands `carries` to the next
    voxel of its line.
    """

    symbols: tuple[Symbol, ...]
    inputs: tuple[str, ...]
    scalars: int
    blocks: int
    outputs: tuple[str, ...]
    stores: tuple[tuple[Symbol, ...], ...]
    carries: tuple[Symbol, ...]
    structure: Hashable

    @property
    def has_neighbours(self) -> bool:
        return any(symbol.operation == "inside" for symbol in self.symbols)

    def scope(self, loop: int | None) -> Iterator[Symbol]:
        """The symbols of one loop's body, or those outside all loops, in order."""
        return (symbol for symbol in self.symbols if symbol.loop == loop)

    def digest(self, *context: Any) -> str:
        lines = [
            (s.index, s.operation, s.detail, [x.index for x in s.operands]) for s in self.symbols
        ]
        ends = [[s.index for s in store] for store in (*self.stores, self.carries)]
        text = repr((lines, ends, self.inputs, self.outputs, self.scalars, self.blocks, context))
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def record(
    function: Callable[..., Any],
    structure: Hashable,
    kinds: tuple[Any, ...],
    xp: Recorder,
    is_sweep: bool,
) -> Record:
    """Record `function` for arguments of this structure, whose leaves are of these kinds."""
    inputs: list[str] = []
    counts = {"scalars": 0, "blocks": 0}

    def take(counter: str) -> int:
        counts[counter] += 1
        return counts[counter] - 1

    def leaf(kind: Any) -> Any:
        if kind == "scalar":
            return xp.apply("scalar", detail=take("scalars"))
        if kind in ("real", "complex", "bool"):
            inputs.append(kind)
            return _load(xp, len(inputs) - 1, kind)
        block, layout = take("blocks"), kind[1]
        if isinstance(layout, int):
            return Rows(block, layout)
        return rebuild(layout, (xp.apply("constant", detail=(block, i)) for i in range(1 << 30)))

    arguments = rebuild(structure, map(leaf, kinds))
    carries: list[Any] = []
    if is_sweep:
        previous = (xp.apply("previous", detail=i) for i in range(1 << 30))
        carry, result = function(
            xp, map_leaves(lambda _: next(previous), arguments[0]), *arguments[1:]
        )
        flatten(carry, carries)
    else:
        result = function(xp, *arguments)
    stores: list[tuple[Symbol, ...]] = []
    result_structure = _collect(xp, result, stores)
    return Record(
        symbols=_reachable([*carries, *(s for store in stores for s in store)]),
        inputs=tuple(inputs),
        outputs=tuple(_kind(store) for store in stores),
        stores=tuple(stores),
        carries=tuple(carries),
        structure=result_structure,
        **counts,
    )


def _load(xp: Recorder, slot: int, kind: str) -> Any:
    real = xp.apply("load", detail=(slot, 0, NO_OFFSET))
    if kind == "complex":
        return Packed(real, xp.apply("load", detail=(slot, 1, NO_OFFSET)))
    return xp.apply("nonzero", real) if kind == "bool" else real


def _collect(xp: Recorder, tree: Any, stores: list[tuple[Symbol, ...]]) -> Hashable:
    if isinstance(tree, Packed | Symbol):
        stores.append(tuple(map(xp.number, tree)) if isinstance(tree, Packed) else (tree,))
        return LEAF
    if isinstance(tree, tuple | list):
        kind = type(tree) if hasattr(tree, "_fields") else tuple
        return kind, tuple(_collect(xp, branch, stores) for branch in tree)
    if tree is not None:
        raise TypeError(f"A kernel must return arrays, not {tree!r}.")
    return None, None


def _kind(store: tuple[Symbol, ...]) -> str:
    if len(store) == 2:
        return "complex"
    return "bool" if store[0].operation in LOGICAL else "real"


def _reachable(ends: list[Symbol]) -> tuple[Symbol, ...]:
    seen, waiting = set(ends), list(ends)
    while waiting:
        fresh = set(waiting.pop().operands) - seen
        seen |= fresh
        waiting.extend(fresh)
    return tuple(sorted(seen, key=lambda symbol: symbol.index))

"""Differentiate a kernel's record, forwards and in reverse, from inside another kernel.

The record is replayed in the caller's namespace, so derivatives run fused or eager as any kernel
does. A complex number counts as two real ones. There are no rules for shifts and loops.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.record import LOGICAL, Record, record
from csi_gpu.compiler.base.symbolic import Packed, Recorder, Symbol
from csi_gpu.compiler.base.trees import flatten
from csi_gpu.compiler.language import pack, stack

Parts = tuple[Any, ...]  # one real plane, or the two of a complex one; None stands for zero

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    "&": operator.and_,
    "|": operator.or_,
    "not": operator.invert,
    "negate": operator.neg,
}
# For each operand, what a change d of it does to the result y. Each is a multiplication, and so is
# its own adjoint.
_RULES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "+": (lambda xp, d, y, a, b: d, lambda xp, d, y, a, b: d),
    "-": (lambda xp, d, y, a, b: d, lambda xp, d, y, a, b: -d),
    "*": (lambda xp, d, y, a, b: d * b, lambda xp, d, y, a, b: d * a),
    "/": (lambda xp, d, y, a, b: d * (1 / b), lambda xp, d, y, a, b: -(d * (1 / b)) * y),
    "negate": (lambda xp, d, y, a: -d,),
    "sin": (lambda xp, d, y, a: d * xp.cos(a),),
    "cos": (lambda xp, d, y, a: -d * xp.sin(a),),
    "exp": (lambda xp, d, y, a: d * y,),
    "sqrt": (lambda xp, d, y, a: xp.where(y > 0, d * (0.5 / y), 0.0),),
    "abs": (lambda xp, d, y, a: xp.where(a < 0, -d, d),),
    "round": (None,),
    "where": (
        None,
        lambda xp, d, y, c, a, b: xp.where(c, d, 0.0),
        lambda xp, d, y, c, a, b: xp.where(c, 0.0, d),
    ),
}


class Linearised:
    """`function(xp, *inputs, *fixed)` and its derivatives by the inputs, at one point.

    Each input is a plane or a sequence of them. Changes are flat lists, with an entry or None for
    each plane of the inputs or of the outputs.
    """

    def __init__(
        self, xp: Namespace, function: Callable[..., Any], inputs: Sequence[Any], *fixed: Any
    ) -> None:
        self._xp = xp
        self._inputs = [parts_of(xp, x) for x in planes_in(inputs)]
        self._zero = xp.zeros_like(self._inputs[0][0])
        self._numbers: list[Any] = []
        shape = [[0.0] * len(x) if _is_sequence(x) else 0.0 for x in inputs]
        structure = flatten([*shape, *fixed], self._numbers)
        del self._numbers[: len(self._inputs)]
        kinds = [("real", "complex")[len(x) - 1] for x in self._inputs]
        self._record = _record(function, structure, (*kinds, *["scalar"] * len(self._numbers)))
        self._values: dict[Symbol, Any] = {}
        for symbol in self._record.symbols:
            self._values[symbol] = self._replay(symbol)

    @property
    def outputs(self) -> list[Parts]:
        return [tuple(self._values[symbol] for symbol in store) for store in self._record.stores]

    @property
    def is_finite(self) -> Any:
        """Whether all inputs of a voxel are."""
        nothing = (part - part for parts in self._inputs for part in parts)
        return self._xp.isfinite(functools.reduce(operator.add, nothing))

    def push(self, changes: Sequence[Parts | None]) -> list[Parts]:
        """Return the changes of the outputs."""
        moved: dict[Symbol, Any] = {}
        for symbol in self._record.symbols:
            if symbol.operation == "load" and (change := changes[symbol.detail[0]]):
                _add(moved, symbol, change[symbol.detail[1]])
            for operand, rule in self._rules(symbol):
                if operand in moved:
                    _add(moved, symbol, rule(moved[operand]))
        return [tuple(moved.get(x, self._zero) for x in store) for store in self._record.stores]

    def pull(self, cotangents: Sequence[Parts | None]) -> list[Parts]:
        """Return the adjoint of `push`: the gradient of Σ cotangents·outputs by the inputs."""
        pulled: dict[Symbol, Any] = {}
        found = [[self._zero] * len(parts) for parts in self._inputs]
        for store, cotangent in zip(self._record.stores, cotangents, strict=True):
            for symbol, part in zip(store, cotangent or (), strict=False):
                _add(pulled, symbol, part)
        for symbol in reversed(self._record.symbols):
            if (weight := pulled.pop(symbol, None)) is None:
                continue
            if symbol.operation == "load":
                found[symbol.detail[0]][symbol.detail[1]] = weight
            for operand, rule in self._rules(symbol):
                if operand in self._varying:
                    _add(pulled, operand, rule(weight))
        return list(map(tuple, found))

    @functools.cached_property
    def _varying(self) -> set[Symbol]:
        found: set[Symbol] = set()
        for symbol in self._record.symbols:
            if symbol.operation == "load" or found.intersection(symbol.operands):
                found.add(symbol)
        return found

    def _rules(self, symbol: Symbol) -> Iterator[tuple[Symbol, Callable[[Any], Any]]]:
        if symbol.operands and symbol.operation not in LOGICAL:
            values = [self._values[x] for x in (symbol, *symbol.operands)]
            for operand, rule in zip(symbol.operands, _RULES[symbol.operation], strict=True):
                if rule:
                    yield operand, functools.partial(_apply, rule, self._xp, values)

    def _replay(self, symbol: Symbol) -> Any:
        operation = symbol.operation
        operands = [self._values[x] for x in symbol.operands]
        match operation:
            case "number":
                return symbol.detail
            case "scalar":
                return self._numbers[symbol.detail]
            case "load":
                return self._inputs[symbol.detail[0]][symbol.detail[1]]
        if operation not in _RULES and operation not in _OPERATORS:
            raise NotImplementedError(f"A kernel with {operation!r} cannot be differentiated.")
        is_arithmetic = operation in _OPERATORS and operation in _RULES
        if not is_arithmetic and all(isinstance(x, int | float) for x in operands[-2:]):
            operands[-1] = self._zero + operands[-1]  # as the kernel had it from `zeros_like`
        return (_OPERATORS.get(operation) or getattr(self._xp, operation))(*operands)


def planes_in(groups: Sequence[Any]) -> list[Any]:
    return list(itertools.chain(*(x if _is_sequence(x) else [x] for x in groups)))


def parts_of(xp: Namespace, x: Any) -> Parts:
    is_complex = isinstance(x, Packed) or "complex" in str(getattr(x, "dtype", ""))
    return (xp.real(x), xp.imag(x)) if is_complex else (x,)


def stacked(xp: Namespace, planes: Sequence[Parts]) -> Any:
    """Return one complex output of a kernel."""
    return stack(xp, [pack(xp, (real, imag)) for real, imag in planes])


@functools.lru_cache(maxsize=256)
def _record(function: Callable[..., Any], structure: Hashable, kinds: tuple[str, ...]) -> Record:
    return record(function, structure, kinds, Recorder())


def _is_sequence(x: Any) -> bool:
    return isinstance(x, tuple | list) and not isinstance(x, Packed)


def _apply(rule: Callable[..., Any], xp: Namespace, values: list[Any], change: Any) -> Any:
    return rule(xp, change, *values)


def _add(sums: dict[Symbol, Any], symbol: Symbol, term: Any) -> None:
    if term is not None and not isinstance(term, int):  # a recorder makes 0 of a product with zero
        sums[symbol] = sums[symbol] + term if symbol in sums else term

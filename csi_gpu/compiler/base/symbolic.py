"""A namespace that records elementwise arithmetic instead of doing it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from csi_gpu.compiler.base.trees import flatten, map_leaves, rebuild

NO_OFFSET = (0, 0, 0)
OPERATORS = ("+", "-", "*", "/", "<", "<=", ">", ">=", "&", "|", "~")
FUNCTIONS = (
    *("abs", "sqrt", "round", "sin", "cos", "exp", "minimum", "maximum", "where", "isfinite"),
    *("real", "imag", "zeros_like", "ones_like"),
)


def _explain_unsupported(operation: str) -> str:
    return (
        f"A kernel cannot use {operation}. It has the operators {' '.join(OPERATORS)}, these "
        f"functions of xp: {', '.join(FUNCTIONS)}, and those of csi_gpu.compiler.language."
    )


def _refuse(operation: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(_explain_unsupported(operation))

    return refuse


def _operator(name: str, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    def apply(self: Symbol, other: Any) -> Any:
        if not isinstance(other, Symbol | int | float):
            return NotImplemented
        left, right = (other, self) if reflected else (self, other)
        return self.recorder.binary(name, left, right)

    return apply


class Symbol:
    """One value per voxel: `operation` applied to `operands`, with compile-time `detail`."""

    __slots__ = ("detail", "index", "loop", "operands", "operation", "recorder")

    def __init__(
        self, recorder: Recorder, operation: str, operands: tuple[Symbol, ...], detail: Any
    ) -> None:
        self.recorder = recorder
        self.operation = operation
        self.operands = operands
        self.detail = detail
        self.index = len(recorder.symbols)
        self.loop: int | None = None  # the loop whose body this value belongs to
        if operation in ("carry", "cell"):
            self.loop = detail[0]
        elif operation != "loop":
            for operand in operands:
                if self.loop is None:
                    self.loop = operand.loop

    __add__ = _operator("+")
    __radd__ = _operator("+", reflected=True)
    __sub__ = _operator("-")
    __rsub__ = _operator("-", reflected=True)
    __mul__ = _operator("*")
    __rmul__ = _operator("*", reflected=True)
    __truediv__ = _operator("/")
    __rtruediv__ = _operator("/", reflected=True)
    __lt__ = _operator("<")
    __gt__ = _operator("<", reflected=True)
    __le__ = _operator("<=")
    __ge__ = _operator("<=", reflected=True)
    __and__ = _operator("&")
    __or__ = _operator("|")

    __pow__ = __rpow__ = _refuse("**")
    __mod__ = __rmod__ = _refuse("%")
    __floordiv__ = __rfloordiv__ = _refuse("//")
    __xor__ = _refuse("^")
    __abs__ = _refuse("Python's abs")
    __float__ = __index__ = _refuse("image data as a Python number")
    __getitem__ = _refuse("an index into a plane")

    def __neg__(self) -> Symbol:
        if self.operation == "negate":
            return self.operands[0]
        return self.recorder.apply("negate", self)

    def __invert__(self) -> Symbol:
        return self.recorder.apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A kernel cannot branch on image data; use xp.where.")


class Packed(NamedTuple):
    """A complex array, which a kernel can only take apart or put together."""

    real: Symbol
    imag: Symbol


class Stacked(NamedTuple):
    """Planes that a kernel returns as one array, or as partial sums if `is_summed`."""

    planes: tuple[Any, ...]
    is_summed: bool


class Thinned(NamedTuple):
    """All outputs of a kernel that writes only every other voxel along `axes`."""

    outputs: Any
    axes: tuple[int, ...]


class Rows(NamedTuple):
    """A `Table` seen from inside a recording."""

    block: int
    width: int


def _function(name: str) -> Callable[[Recorder, Any], Symbol]:
    return lambda self, x: self.apply(name, x)


class Recorder:
    """The part of the Array API that kernels use. Equal expressions are recorded once."""

    def __init__(self, expansions: dict[str, Callable[..., Symbol]] | None = None) -> None:
        self.symbols: list[Symbol] = []
        self._expansions = expansions or {}
        self._known: dict[Any, Symbol] = {}
        self._loops = self._guards = 0
        self.sparse_guards: set[int] = set()

    abs = _function("abs")
    sqrt = _function("sqrt")
    round = _function("round")
    sin = _function("sin")
    cos = _function("cos")
    exp = _function("exp")

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(_explain_unsupported(f"xp.{name}"))

    def where(self, condition: Symbol | bool, chosen: Any, other: Any) -> Symbol:
        if isinstance(condition, bool):  # which is what comparing two symbols gives
            raise TypeError(_explain_unsupported("== or != on image data"))
        return self.apply("where", condition, chosen, other)

    def guarded(self, condition: Symbol, chosen: list[Any], other: list[Any]) -> list[Symbol]:
        """Record several `where` under one number, so that an engine can branch on them."""
        self._guards += 1
        pairs = [(self.number(a), self.number(b)) for a, b in zip(chosen, other, strict=True)]
        return [self.apply("where", condition, *pair, detail=self._guards) for pair in pairs]

    def mark_sparse(self) -> None:
        """The last guard's choices need not be stored where it does not hold."""
        self.sparse_guards.add(self._guards)

    def minimum(self, a: Any, b: Any) -> Symbol:
        return self.where(a < b, a, b)

    def maximum(self, a: Any, b: Any) -> Symbol:
        return self.where(a > b, a, b)

    def isfinite(self, x: Symbol) -> Symbol:
        return self.abs(x) < float("inf")

    def zeros_like(self, _: Symbol) -> Symbol:
        return self.number(0)

    def ones_like(self, _: Symbol) -> Symbol:
        return self.number(1)

    def real(self, z: Packed | Symbol) -> Symbol:
        return z.real if isinstance(z, Packed) else z

    def imag(self, z: Packed) -> Symbol:
        return z.imag

    def number(self, value: Any) -> Symbol:
        return value if isinstance(value, Symbol) else self.apply("number", detail=float(value))

    def apply(self, operation: str, *operands: Any, detail: Any = None) -> Symbol:
        if operation in self._expansions:
            return self._expansions[operation](self, *operands)
        symbols = tuple([x if type(x) is Symbol else self.number(x) for x in operands])
        key = (operation, symbols, detail)
        if (symbol := self._known.get(key)) is None:
            symbol = Symbol(self, operation, symbols, detail)
            self._known[key] = symbol
            self.symbols.append(symbol)
        return symbol

    def binary(self, operation: str, left: Any, right: Any) -> Any:
        """Record `left operation right`, dropping terms that are known to be 0 or factors 1."""
        if operation in "+*" and not isinstance(left, Symbol):
            left, right = right, left
        if not isinstance(right, Symbol):
            if (operation in "+-" and right == 0) or (operation in "*/" and right == 1):
                return left
            if operation == "*" and right == 0:
                return 0
        elif operation == "-" and not isinstance(left, Symbol) and left == 0:
            return -right
        return self.apply(operation, left, right)

    def shift(self, x: Symbol, axis: int, step: int) -> Symbol:
        """Record `x` at a neighbour, by repeating its whole expression on shifted inputs."""

        def displaced(offset: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(o + step * (i == axis % 3) for i, o in enumerate(offset))

        @functools.cache
        def moved(symbol: Symbol) -> Symbol:
            detail = symbol.detail
            if symbol.operation == "load":
                detail = (*detail[:2], displaced(detail[2]))
            elif symbol.operation == "inside":
                detail = displaced(detail)
            elif symbol.operation == "position" and detail == axis:
                return symbol + step
            elif symbol.operation == "where":
                detail = None
            return self.apply(symbol.operation, *map(moved, symbol.operands), detail=detail)

        if x.operation == "load" and x.detail[2] == NO_OFFSET:  # a load gives zero outside anyway
            return moved(x)
        return self.where(self.apply("inside", detail=displaced(NO_OFFSET)), moved(x), 0)

    def fold(self, step: Callable[[Any, Any], Any], initial: Any, rows: Rows) -> Any:
        """Record a loop over a table. Loops do not nest, and they carry real values."""
        loop = self._loops
        self._loops += 1
        first: list[Any] = []
        structure = flatten(initial, first)
        carried = (self.apply("carry", detail=(loop, i)) for i in range(len(first)))
        row = [self.apply("cell", detail=(loop, j)) for j in range(rows.width)]
        following: list[Any] = []
        flatten(step(rebuild(structure, carried), row), following)
        whole = self.apply("loop", *first, *following, detail=(loop, *rows))
        results = iter([self.apply("result", whole, detail=i) for i in range(len(first))])
        return map_leaves(lambda _: next(results), initial)

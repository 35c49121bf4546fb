"""Write a kernel once, as elementwise arithmetic over `xp`, and run it fused or eager.

A kernel takes nested tuples of equally shaped arrays, floats and `Constants`, which are data,
and ints, strings and None, which are compiled in. It returns nested tuples of arrays.
"""

import functools
import inspect
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from csi_gpu.backends.devices import as_complex, is_out_of_memory
from csi_gpu.backends.types import Array, Namespace
from csi_gpu.compiler import eager, policy
from csi_gpu.compiler.engines import report_failure, select_engine
from csi_gpu.compiler.launch import Engine, Launch, Layout, Program, Unfused
from csi_gpu.compiler.record import Record, record
from csi_gpu.compiler.symbolic import Packed, Recorder
from csi_gpu.compiler.trees import Constants, Table, rebuild, signature

_TOO_SMALL = "the job is too small to repay compiling"
_compiling = threading.RLock()

Parameters = ParamSpec("Parameters")
Outputs = TypeVar("Outputs")
Carry = TypeVar("Carry")


class Plane:
    """Stands for a kernel's arrays in annotations, so that no number or tuple passes for one."""

    shape: tuple[int, ...]
    dtype: Any

    def __add__(self, other: Any, /) -> Any: ...

    def __neg__(self) -> Any: ...

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__
    __lt__ = __le__ = __gt__ = __ge__ = __and__ = __or__ = __getitem__ = __add__
    __invert__ = __neg__


Planes = Sequence[Plane]


class Direction(NamedTuple):
    """Which way a sweep goes."""

    axis: int  # −1, −2 or −3
    reverse: bool


@dataclass
class _Variant:
    """A kernel for one structure of arguments on one engine."""

    record: Record | None = None
    program: Program | None = None
    failure: str | None = None
    is_uncached: bool = False


@dataclass(frozen=True, eq=False)
class _Kernel:
    function: Callable[..., Any]
    layouts: dict[Any, Layout] = field(default_factory=dict)
    variants: dict[Any, _Variant] = field(default_factory=dict)

    @functools.cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function).parameters.values())[1:]

    def in_order(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
        """All arguments by position, so that naming one makes no new variant."""
        if not named:
            return arguments
        rest = [named.pop(p.name, p.default) for p in self._parameters[len(arguments) :]]
        if named or any(value is inspect.Parameter.empty for value in rest):
            raise TypeError(f"{self.function.__name__} takes {[p.name for p in self._parameters]}.")
        return (*arguments, *rest)

    def run(self, arguments: tuple[Any, ...], axis: int | None, reverse: bool) -> Any:
        tokens: list[Any] = [axis == -1]
        leaves: list[Any] = []
        signature(arguments, tokens, leaves)
        key = tuple(tokens)
        layout = self.layouts.get(key) or self.layouts.setdefault(key, Layout.of(arguments))
        arrays = [leaves[i] for i in layout.arrays]
        try:
            return self._fused(
                layout, select_engine(arrays), layout.launch(leaves, arrays, axis, reverse)
            )
        except Unfused as reason:
            policy.note("eager", str(reason))
        xp = eager.namespace(arrays)
        plain = rebuild(layout.structure, map(_plain, leaves))
        with eager.quiet():
            if axis is None:
                return self.function(xp, *plain)
            return eager.sweep(xp, self.function, plain, axis, reverse)

    def _fused(self, layout: Layout, engine: Engine, launch: Launch) -> Any:
        variant = self.variants.get((layout, engine)) or self.variants.setdefault(
            (layout, engine), _Variant()
        )
        if variant.failure:
            raise Unfused(variant.failure)
        seconds = 0.0
        if variant.program is None or variant.record is None:
            start = time.perf_counter()
            outputs = self._first_run(variant, engine, layout, launch)
            seconds = time.perf_counter() - start
        else:
            outputs = variant.program(launch)
        policy.note(engine.NAME, compile_seconds=seconds)
        assert variant.record is not None
        return rebuild(variant.record.structure, iter(outputs))

    def _first_run(
        self, variant: _Variant, engine: Engine, layout: Layout, launch: Launch
    ) -> list[Array]:
        only_if_cached = not policy.may_compile(math.prod(launch.shape))
        if only_if_cached and variant.is_uncached:
            raise Unfused(_TOO_SMALL)
        with _compiling:
            if variant.record is None:
                xp = engine.recorder(launch.bits)
                variant.record = record(
                    self.function, layout.structure, layout.kinds, xp, launch.axis is not None
                )
            try:
                program = engine.build(variant.record, launch, only_if_cached)
                outputs = program(launch) if program else None
            except Exception as error:  # whatever stops a compiler, the eager path still works
                if is_out_of_memory(error):
                    raise
                variant.failure = f"{engine.NAME} failed: {error}".splitlines()[0]
                report_failure(engine.NAME, launch.arrays[0], f"{engine.NAME} failed: {error}")
                raise Unfused(variant.failure) from error
        if outputs is None:
            variant.is_uncached = True
            raise Unfused(_TOO_SMALL)
        variant.program = program
        return outputs


def kernel(
    function: Callable[Concatenate[Namespace, Parameters], Outputs],
) -> Callable[Parameters, Outputs]:
    """Make `function(xp, *arguments)` callable as `function(*arguments)`, fused where possible."""
    runner = _Kernel(function)

    @functools.wraps(function)
    def launch(*arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named), None, False)

    return launch


def sweep(
    step: Callable[Concatenate[Namespace, Carry, Parameters], tuple[Carry, Outputs]],
) -> Callable[Concatenate[Direction, Carry, Parameters], Outputs]:
    """Make a kernel that visits the voxels of every line along an axis in turn.

    `step(xp, carry, *arguments)` returns (carry, outputs), all real. The call is
    `step(direction, like, *arguments)`, and the first carry is zeros shaped as `like`.
    """
    runner = _Kernel(step)

    @functools.wraps(step)
    def launch(direction: Direction, /, *arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named), direction.axis, direction.reverse)

    return launch


def shift(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    """The value of `x` at `step` voxels further along `axis` (−1, −2 or −3); zero outside."""
    return xp.shift(x, axis, step) if isinstance(xp, Recorder) else eager.shift(xp, x, axis, step)


def fold(xp: Namespace, step: Callable[[Any, Any], Any], initial: Any, table: Table) -> Any:
    """Pass a carry through `step(carry, row)` for each row of a `Table`."""
    rows: Any = table  # inside a kernel, a table has become its rows
    if isinstance(xp, Recorder):
        return xp.fold(step, initial, rows)
    return functools.reduce(step, rows, initial)


def pack(xp: Namespace, z: tuple[Any, Any]) -> Array:
    """A complex output of a kernel, from its real and imaginary parts."""
    real, imag = z
    return Packed(real, imag) if isinstance(xp, Recorder) else as_complex(real, imag)


def _plain(leaf: Any) -> Any:
    """What the eager kernel sees. A NumPy scalar would promote float32 images."""
    if isinstance(leaf, Constants):
        return leaf.tree
    return float(leaf) if isinstance(leaf, float) else leaf

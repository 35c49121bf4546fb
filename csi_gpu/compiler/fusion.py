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
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from csi_gpu.backends.devices import as_complex, is_out_of_memory
from csi_gpu.backends.types import Array, Namespace
from csi_gpu.compiler import eager, policy
from csi_gpu.compiler.engines import report_failure, select_engine
from csi_gpu.compiler.launch import Engine, Launch, Program, Unfused
from csi_gpu.compiler.layout import Layout, Leaves, builder
from csi_gpu.compiler.record import Record, record
from csi_gpu.compiler.symbolic import Packed, Recorder, Stacked
from csi_gpu.compiler.trees import Table, flatten, map_leaves, rebuild

_TOO_SMALL = "the job is too small to repay compiling"
_IRREGULAR = "the arrays are empty, single numbers, or differ in shape or precision"
_compiling = threading.RLock()

Parameters = ParamSpec("Parameters")
Outputs = TypeVar("Outputs")
Carry = TypeVar("Carry")
Tree = TypeVar("Tree")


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

    record: Record
    results: Callable[[Sequence[Array]], Any]  # puts the arrays in their structure
    program: Program | None = None
    failure: str | None = None
    is_uncached: bool = False


@dataclass(frozen=True, eq=False)
class _Kernel:
    function: Callable[..., Any]
    is_revision: bool = False
    layouts: list[Layout] = field(default_factory=list)
    variants: dict[Any, _Variant] = field(default_factory=dict)

    @functools.cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function).parameters.values())[1:]

    def in_order(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
        """All arguments by position, so that naming one makes no new variant."""
        rest = [named.pop(p.name, p.default) for p in self._parameters[len(arguments) :]]
        if named or any(value is inspect.Parameter.empty for value in rest):
            raise TypeError(f"{self.function.__name__} takes {[p.name for p in self._parameters]}.")
        return (*arguments, *rest)

    def run(self, arguments: tuple[Any, ...], axis: int | None, reverse: bool) -> Any:
        layout, (arrays, scalars, blocks, is_one_shape) = self._match(arguments, axis is not None)
        shape = tuple(arrays[0].shape)
        try:
            engine = select_engine(arrays)
            if not (is_one_shape and layout.bits and shape) or 0 in shape:
                raise Unfused(_IRREGULAR)
            launch = Launch(arrays, scalars, blocks, shape, layout.bits, axis, reverse)
            variant = self.variants.get((layout, engine, axis == -1))
            if variant is None or variant.program is None:
                return self._first_run(layout, engine, launch)
            outputs = variant.program(launch)
            policy.note(engine.NAME)
            return variant.results(outputs)
        except Unfused as reason:
            policy.note("eager", str(reason))
        return eagerly(self.function, arguments, arrays, axis, reverse)

    def _match(self, arguments: tuple[Any, ...], is_sweep: bool) -> tuple[Layout, Leaves]:
        for layout in self.layouts:
            try:
                if leaves := layout.match(arguments):
                    return layout, leaves
            except AttributeError:  # something else stands where that layout has an array
                continue
        self.layouts.insert(0, Layout.of(arguments, is_sweep))
        return self._match(arguments, is_sweep)

    def _first_run(self, layout: Layout, engine: Engine, launch: Launch) -> Any:
        start, key = time.perf_counter(), (layout, engine, launch.axis == -1)
        only_if_cached = not policy.may_compile(math.prod(launch.shape))
        with _compiling:
            if key not in self.variants:
                xp = engine.recorder(launch.bits)
                recorded = record(self.function, layout.structure, layout.kinds, xp)
                recorded = replace(recorded, is_revision=self.is_revision)
                self.variants[key] = _Variant(recorded, builder(recorded.structure))
            variant = self.variants[key]
            if variant.failure or (only_if_cached and variant.is_uncached):
                raise Unfused(variant.failure or _TOO_SMALL)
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
        policy.note(engine.NAME, compile_seconds=time.perf_counter() - start)
        return variant.results(outputs)


def eagerly(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    arrays: list[Array],
    axis: int | None = None,
    reverse: bool = False,
) -> Any:
    """Run a kernel's function, or a sweep's, in plain Array API calls."""
    xp, plain = eager.namespace(arrays), map_leaves(lambda x: eager.plain(x, arrays[0]), arguments)
    with eager.quiet():
        return (
            function(xp, *plain)
            if axis is None
            else eager.sweep(xp, function, plain, axis, reverse)
        )


def kernel(
    function: Callable[Concatenate[Namespace, Parameters], Outputs],
) -> Callable[Parameters, Outputs]:
    """Make `function(xp, *arguments)` callable as `function(*arguments)`, fused where possible."""
    runner = _Kernel(function)

    @functools.wraps(function)
    def launch(*arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named) if named else arguments, None, False)

    return launch


def sweep(
    step: Callable[Concatenate[Namespace, Carry, Parameters], tuple[Carry, Outputs]],
) -> Callable[Concatenate[Direction, Carry, Parameters], Outputs]:
    """Make a kernel that visits the voxels of every line along an axis in turn.

    `step(xp, carry, *arguments)` returns (carry, outputs), all real. The call is
    `step(direction, like, *arguments)`, and the first carry is zeros shaped as `like`.
    """
    return _launcher(_Kernel(step))


def revision(
    step: Callable[Concatenate[Namespace, Carry, Plane, Tree, Parameters], tuple[Carry, Tree]],
) -> Callable[Concatenate[Direction, Carry, Plane, Tree, Parameters], Tree]:
    """A sweep `step(xp, carry, live, state, *arguments)` that returns a new state.

    Voxels where `live` is zero keep their state and break the line. An engine may overwrite the
    old state, so its arrays must be of no further use, and share no memory with any other.
    """

    @functools.wraps(step)
    def in_live(xp: Namespace, carry: Any, live: Plane, state: Any, *arguments: Any) -> Any:
        revise: Callable[..., Any] = step
        carry, revised = revise(xp, carry, live, state, *arguments)
        return _choice(xp, live > 0, carry, 0.0), _choice(xp, live > 0, revised, state)

    return _launcher(_Kernel(in_live, is_revision=True))


def _launcher(runner: _Kernel) -> Any:
    @functools.wraps(runner.function)
    def launch(direction: Direction, /, *arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named) if named else arguments, *direction)

    return launch


def only_where(xp: Namespace, condition: Plane, chosen: Tree, other: Any = 0.0) -> Tree:
    """As `where` on trees of real planes; `other` may be one number for all.

    An engine may skip the work that only `chosen` needs, in runs of voxels that all take `other`.
    """
    return _choice(xp, condition, chosen, other, is_guarded=isinstance(xp, Recorder))


def _choice(
    xp: Namespace, condition: Any, chosen: Any, other: Any, is_guarded: bool = False
) -> Any:
    planes: list[Any] = []
    others: list[Any] = []
    structure = flatten(chosen, planes)
    flatten([other] * len(planes) if isinstance(other, float) else other, others)
    if is_guarded:
        return rebuild(structure, iter(xp.guarded(condition, planes, others)))
    pairs = zip(planes, others, strict=True)
    return rebuild(structure, (xp.where(condition, a, b) for a, b in pairs))


def shift(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    """The value of `x` at `step` voxels further along `axis` (−1, −2 or −3); zero outside."""
    return xp.shift(x, axis, step) if isinstance(xp, Recorder) else eager.shift(xp, x, axis, step)


def position(xp: Namespace, like: Array, axis: int) -> Array:
    """Each voxel's index along `axis` (−1, −2 or −3)."""
    if isinstance(xp, Recorder):
        return xp.apply("position", detail=axis)
    return eager.position(xp, like, axis)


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


def stack(xp: Namespace, planes: Sequence[Any]) -> Array:
    """An output of a kernel that holds these planes, of one kind, along a new first axis."""
    return Stacked(tuple(planes), False) if isinstance(xp, Recorder) else xp.stack(list(planes))


def partial_sums(xp: Namespace, planes: Sequence[Any]) -> Array:
    """As `stack`, but an engine may add up any voxels of one item: (plane, item, ...)."""
    return Stacked(tuple(planes), True) if isinstance(xp, Recorder) else xp.stack(list(planes))

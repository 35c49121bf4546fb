"""Launch a kernel: compile it for each structure of arguments, or fall back to eager calls."""

import functools
import inspect
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from csi_gpu import forks
from csi_gpu.backends.types import Array
from csi_gpu.compiler import eager, policy
from csi_gpu.compiler.base.launch import (
    Engine,
    Expected,
    Launch,
    Program,
    Unfused,
    compiling,
    failure_as_unfused,
)
from csi_gpu.compiler.base.layout import Layout, Leaves, builder
from csi_gpu.compiler.base.record import Record, record
from csi_gpu.compiler.base.trace import Placeholder
from csi_gpu.compiler.base.trees import map_leaves

_TOO_SMALL = "the job is too small to repay compiling"
_IRREGULAR = "the arrays are empty, single numbers, or differ in shape or precision"

failed: set[tuple[type, str]] = set()  # the arrays and devices on which a compiler did


@dataclass
class _Variant:
    """A kernel for one structure of arguments on one engine."""

    record: Record
    results: Callable[[Sequence[Array]], Any]  # puts the arrays in their structure
    program: Program | None = None
    failure: str | None = None
    is_uncached: bool = False


@dataclass(frozen=True, eq=False)
class Kernel:
    function: Callable[..., Any]
    select_engine: Callable[[list[Array]], Engine]
    is_revision: bool = False
    layouts: list[Layout] = field(default_factory=list)
    variants: dict[Any, _Variant] = field(default_factory=dict)

    def in_order(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
        """Return all arguments by position, so that naming one makes no new variant."""
        parameters = _parameters(self.function)
        rest = [named.pop(p.name, p.default) for p in parameters[len(arguments) :]]
        if named or any(value is inspect.Parameter.empty for value in rest):
            raise TypeError(f"{self.function.__name__} takes {[p.name for p in parameters]}.")
        return (*arguments, *rest)

    def run(self, arguments: tuple[Any, ...], axis: int | None, reverse: bool) -> Any:
        layout, (arrays, scalars, blocks, is_one_shape) = self._match(arguments, axis is not None)
        first = arrays[0]
        shape = tuple(first.shape)
        is_traced = isinstance(first, Placeholder)
        try:
            engine = self.select_engine(arrays)
            if not (is_one_shape and layout.bits and shape) or 0 in shape:
                raise Unfused(_IRREGULAR)
            queue = first.trace if is_traced else engine.queue_for(first)
            launch = Launch(
                arrays=arrays,
                scalars=scalars,
                blocks=blocks,
                shape=shape,
                bits=layout.bits,
                axis=axis,
                reverse=reverse,
                queue=queue,
            )
            variant = self.variants.get((layout.form, engine, axis == -1))
            if variant is None or variant.program is None:
                if is_traced:
                    raise Unfused("it is not compiled yet")
                return self._first_run(layout, engine, launch)
            outputs = variant.program(launch)
            policy.note(engine.NAME)
            return variant.results(outputs)
        except Unfused as reason:
            if is_traced:
                raise
            policy.note("eager", str(reason))
            if not isinstance(reason, Expected) and math.prod(shape) > policy.SMALL_JOB:
                _warn(arrays[0], str(reason))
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
        start = time.perf_counter()
        key = (layout.form, engine, launch.axis == -1)
        only_if_cached = not policy.may_compile(math.prod(launch.shape))
        with forks.postponed(), compiling:
            if key not in self.variants:
                xp = engine.recorder(launch.bits)
                recorded = record(self.function, layout.structure, layout.kinds, xp)
                after_live = layout.kinds[layout.kinds.count("carry") + 1 :][:1]
                is_switched = self.is_revision and after_live != ("real",)
                recorded = replace(recorded, is_revision=self.is_revision, is_switched=is_switched)
                self.variants[key] = _Variant(recorded, builder(recorded.structure))
            variant = self.variants[key]
            if variant.failure or (only_if_cached and variant.is_uncached):
                raise Expected(variant.failure or _TOO_SMALL)
            try:
                with failure_as_unfused(engine.NAME):
                    program = engine.build(variant.record, launch, only_if_cached)
                    outputs = program(launch) if program else None
            except Unfused as failure:
                variant.failure = str(failure).splitlines()[0]
                report_failure(launch.arrays[0], str(failure))
                raise Expected(variant.failure) from failure
        if outputs is None:
            variant.is_uncached = True
            raise Expected(_TOO_SMALL)
        variant.program = program
        policy.note(engine.NAME, compile_seconds=time.perf_counter() - start)
        return variant.results(outputs)


@functools.cache
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())[1:]


def eagerly(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    arrays: list[Array],
    axis: int | None = None,
    reverse: bool = False,
) -> Any:
    """Run a kernel's function, or a sweep's, in plain Array API calls."""
    xp = eager.namespace(arrays)
    plain = map_leaves(lambda x: eager.plain(x, arrays[0]), arguments)
    with eager.quiet():
        return (
            function(xp, *plain)
            if axis is None
            else eager.sweep(xp, function, plain, axis, reverse)
        )


def report_failure(like: Array, detail: str) -> None:
    """Warn once for each library and device, and have memory planned for the eager path."""
    if not has_failed(like):
        failed.add((type(like), str(like.device)))
        _warn(like, detail)


def has_failed(like: Array) -> bool:
    return bool(failed) and (type(like), str(like.device)) in failed


def _warn(like: Array, cause: str) -> None:
    policy.warn_once(
        f"Kernels on {getattr(like, 'device', 'traced arrays')} run eagerly, which is far slower "
        f"and needs about seven times the memory. The cause: {cause}"
    )

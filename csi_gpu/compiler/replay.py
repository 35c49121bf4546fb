"""Take Python out of the loop: plan a stage's launches once, and replay them.

A stage that is `replayed` is a pure function that does not read the device. Its first call with
some shapes and options runs as written. The second is traced, and from then on the plan is played.
A stage that cannot be traced always runs as written, so that results never depend on any of this.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.devices import is_out_of_memory, numpy_dtype, real_of
from csi_gpu.backends.types import Array, array_namespace, is_array
from csi_gpu.compiler import policy, runner, trial
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.launch import Engine, Unfused
from csi_gpu.compiler.base.plan import Plan, planned
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.trace import Placeholder, Trace
from csi_gpu.compiler.base.trees import PerItem
from csi_gpu.compiler.engines import select_engine

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")
Build = Callable[[Sequence[Array]], Any]  # a stage's answer, from its plan's results

MOST_PLANS = 512  # a job has about ten, each of some tens of kilobytes
_SEEN, _AS_WRITTEN = "seen", "as written"
_OPTION, _BRANCH, _ARRAY, _NUMBERS, _OTHER = range(5)

plans: dict[Any, Any] = {}  # oldest first
_roles = {tuple: _BRANCH, PerItem: _NUMBERS, np.ndarray: _OTHER, dict: _OTHER, slice: _OTHER}
_trusted: dict[Any, bool] = {}
_is_tracing = ContextVar("tracing", default=False)


class Handover(list[Any]):
    """An argument that the stage empties, so that its arrays can be freed on the way."""


def replayed(stage: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
    """Arguments are trees of arrays and `PerItem`, which are data, and of hashable options.

    A NumPy array with one axis counts as an option. Besides kernels, the stage may use views,
    `dense`, and functions marked as an `operation`. A `PerItem` that it only passes on may come
    back on the device.
    """

    @functools.wraps(stage)
    def call(*arguments: Any, **named: Any) -> Any:
        found = None if named or _is_tracing.get() else _play(stage, arguments)
        return stage(*arguments, **named) if found is None else found[0]

    return call


def operation(function: Callable[Parameters, Array]) -> Callable[Parameters, Array]:
    """Work on arrays that is left to their library, even in a plan. It returns one new array."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Array:
        plain: Any = function
        if isinstance(arguments[0], Placeholder):
            return arguments[0].trace.call(plain, arguments)
        return plain(*arguments)

    return call  # type: ignore[return-value]


def dense(x: Array) -> Array:
    """`x` in C order."""
    return x.trace.located([x])[0][0] if isinstance(x, Placeholder) else buffers.compact(x)


def row_sums(rows: Array) -> Array:
    """Over the last axis, which is kept: by the engine if it can, or else by the library."""
    with contextlib.suppress(Unfused):
        engine: Any = select_engine([rows])
        if hasattr(engine, "row_sums"):
            is_traced = isinstance(rows, Placeholder)
            return engine.row_sums(rows, rows.trace if is_traced else engine.queue_for(rows))
    return _library_sums(rows)


@operation
def _library_sums(rows: Array) -> Array:
    return array_namespace(rows).sum(rows, axis=-1, keepdims=True)


def _play(stage: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any] | None:
    key: list[Any] = [stage]
    arrays: list[Array] = []
    numbers: list[PerItem] = []
    _take_apart(arguments, key, arrays, numbers)
    try:
        engine = select_engine(arrays)
    except Unfused:
        return None
    if (queue := engine.queue_for(arrays[0])) is None:
        return None
    with queue.current():
        if numbers:
            real = real_of(arrays[0])
            arrays += [queue.numbers(x, real)[0] for x in numbers]
        addresses = queue.addresses(arrays)
        key += [(x.shape, x.dtype) for x in arrays]
        whole = (engine, queue, *key, *(map(bool, addresses) if 0 in addresses else ()))
        if (entry := plans.get(whole)) is _SEEN:
            entry = _entry(stage, arguments, engine, queue, arrays, addresses)
            _remember(whole, entry)
        elif entry is None:
            _remember(whole, _SEEN)
        if not isinstance(entry, tuple):
            return None
        plan, build = entry
        for argument in arguments:
            if type(argument) is Handover:
                argument.clear()
        results = plan.play(arrays, addresses)
    policy.note(engine.NAME, count=plan.launches)
    return (build(results),)


def _remember(key: Any, entry: Any) -> None:
    plans[key] = entry
    while len(plans) > MOST_PLANS:
        with contextlib.suppress(KeyError, RuntimeError):  # another thread is at it too
            del plans[next(iter(plans))]


def _role(kind: type, example: Any) -> int:
    if isinstance(example, tuple | list):
        return _roles.setdefault(kind, _BRANCH)
    is_data = is_array(example) and not isinstance(example, np.generic)
    return _roles.setdefault(kind, _ARRAY if is_data else _OPTION)


def _take_apart(tree: Any, key: list[Any], arrays: list[Array], numbers: list[PerItem]) -> None:
    """Numbers that are still on the host go to `numbers`, and all else that is no data to `key`."""
    key.append(len(tree))
    for x in tree:
        key.append(kind := type(x))
        role = _roles[kind] if kind in _roles else _role(kind, x)
        if role == _OPTION:
            key.append(x)
        elif role == _BRANCH:
            _take_apart(x, key, arrays, numbers)
        elif role == _ARRAY or (kind is np.ndarray and x.ndim != 1):
            arrays.append(x)
        elif role == _NUMBERS:
            key.append(x.entry if x.array is None else (x.entry, None))
            numbers.append(x) if x.array is None else arrays.append(x.array)
        elif kind is dict:
            _take_apart((*x, *x.values()), key, arrays, numbers)
        else:
            key.append(
                (x.start, x.stop, x.step) if kind is slice else x.dtype.char.encode() + x.tobytes()
            )


def _with_placeholders(x: Any, arrays: Iterator[Array], numbers: Iterator[Array]) -> Any:
    """The reverse of `_take_apart`."""
    role = _roles[type(x)]
    if role == _BRANCH:
        return getattr(type(x), "_make", type(x))(_with_placeholders(y, arrays, numbers) for y in x)
    if role == _NUMBERS:
        return PerItem(x.entry, array=next(numbers if x.array is None else arrays))
    if isinstance(x, dict):
        return {name: _with_placeholders(y, arrays, numbers) for name, y in x.items()}
    return next(arrays) if role == _ARRAY or (type(x) is np.ndarray and x.ndim != 1) else x


def _entry(
    stage: Callable[..., Any],
    arguments: tuple[Any, ...],
    engine: Engine,
    queue: Queue,
    arrays: list[Array],
    addresses: list[int],
) -> tuple[Plan, Build] | str:
    if not _is_trusted(engine, arrays[0]):
        return _AS_WRITTEN
    trace, own = Trace(engine, queue), list[Array]()
    _take_apart(arguments, [], own, [])
    inputs = [
        trace.placeholder((tuple(x.shape), numpy_dtype(x)), bool(address))
        for x, address in zip(arrays, addresses, strict=True)
    ]
    token, results = _is_tracing.set(True), list[Placeholder]()
    try:
        with policy.apart():
            answer = stage(*_with_placeholders(arguments, iter(inputs), iter(inputs[len(own) :])))
        build = _builder(answer, results)
        with forks.postponed(), runner.compiling:
            return planned(trace, len(inputs), results), build
    except Unfused:  # some kernel is not compiled yet
        return _SEEN
    except Exception as error:  # it needs real arrays
        return _SEEN if is_out_of_memory(error) else _AS_WRITTEN
    finally:
        _is_tracing.reset(token)


def _builder(answer: Any, results: list[Placeholder]) -> Build:
    scope: dict[str, Any] = {"new": tuple.__new__, "PerItem": PerItem}

    def named(value: Any) -> str:
        scope[name := f"k{len(scope)}"] = value
        return name

    def text(x: Any) -> str:
        if isinstance(x, Placeholder):
            results.append(x)
            return f"arrays[{len(results) - 1}]"
        if isinstance(x, PerItem) and x.array is not None:
            return f"PerItem({x.entry}, None, {text(x.array)})"
        if isinstance(x, dict):
            return f"{{{', '.join(f'{named(name)}: {text(y)}' for name, y in x.items())}}}"
        if isinstance(x, tuple | list):
            parts = f"[{', '.join(map(text, x))}]"
            return parts if isinstance(x, list) else f"new({named(type(x))}, {parts})"
        return named(x)

    return eval(f"lambda arrays: {text(answer)}", scope)


def _is_trusted(engine: Engine, like: Array) -> bool:
    """Drivers vary, so a plan is compared with the reference once on each GPU."""
    if engine.NAME == "llvm":
        return True
    if (key := (engine, type(like), str(like.device))) not in _trusted:
        objection = trial.objection(engine, like, as_plan=True)
        _trusted[key] = objection is None
        if objection:
            message = (
                f"Kernels on {like.device} are launched one by one, which is slower: {objection}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _trusted[key]

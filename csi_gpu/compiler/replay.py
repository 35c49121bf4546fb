"""Take Python out of the loop: plan a stage's launches once, and replay them.

A stage that is `replayed` is a pure function that does not read the device. Its first call with
some shapes and options runs as written. The second is traced, and from then on the plan is played.
A stage that cannot be traced says so, and always runs as written.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

from csi_gpu.backends.devices import real_of
from csi_gpu.backends.types import Array
from csi_gpu.compiler import policy, trial
from csi_gpu.compiler.base.arguments import (
    Handover,
    Parts,
    answer_builder,
    list_handed_over,
    take_apart,
    with_placeholders,
)
from csi_gpu.compiler.base.launch import Engine, Unfused
from csi_gpu.compiler.base.plan import Plan, make_plan
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.trace import Placeholder, Trace, Untraceable
from csi_gpu.compiler.engines import select_engine

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")

MOST_PLANS = 512  # a job has about ten, each of some tens of kilobytes


class _Replay(NamedTuple):
    plan: Plan
    build: Callable[[Sequence[Array]], Any]  # the stage's answer, from the plan's results
    launches: Counter[str]  # these two are what the stage tells the job
    progress: int
    fallback: str | None


class _AsWritten(NamedTuple):
    fallback: str | None  # why the stage is never to be planned; None if it is on its next call


class _Call(NamedTuple):
    """A call of a stage, on the queue where it is to run."""

    stage: Callable[..., Any]
    arguments: tuple[Any, ...]
    engine: Engine
    queue: Queue
    inputs: list[Array]  # the arguments' arrays, and then their numbers from the host


plans: dict[Any, _Replay | _AsWritten] = {}  # oldest first
_is_tracing = ContextVar("tracing", default=False)
_NOT_PLAYED = object()


def replayed(stage: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
    """Arguments are trees of arrays and `PerItem`, which are data, and of hashable options.

    A NumPy array with one axis counts as an option. Besides kernels, the stage may use views and
    the functions of `compiler.arrays`. A `PerItem` that it only passes on may come back on the
    device. It takes its arguments by position.
    """

    as_written: Callable[..., Answer] = stage

    @functools.wraps(stage)
    def call(*arguments: Any) -> Any:
        answer = _NOT_PLAYED if _is_tracing.get() else _play(stage, arguments)
        return as_written(*arguments) if answer is _NOT_PLAYED else answer

    return call  # type: ignore[return-value]


def _play(stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    parts = take_apart(arguments)
    try:
        engine = select_engine(parts.arrays)
    except Unfused:  # the kernels will say why they run eagerly
        return _NOT_PLAYED
    if (queue := engine.queue_for(parts.arrays[0])) is None:
        policy.note_fallback(f"{engine.NAME} has no plans, so its kernels are launched one by one")
        return _NOT_PLAYED
    with queue.current():
        inputs = _inputs(parts, queue)
        addresses = queue.addresses(inputs)
        key = (stage, queue, engine, *parts.key)
        if 0 in addresses:
            places = list(map(queue.strided, inputs))
            key += tuple(place._replace(address=0) for place in places)
            addresses = [place.address for place in places]
        entry = plans.get(key)
        if entry is None:
            trust = trial.trust_in_plans(engine, inputs[0])
            entry = _remember(key, _AsWritten(None if trust.has_plans else trust.fallback))
        elif type(entry) is _AsWritten and not entry.fallback:
            entry = _remember(key, _trace(_Call(stage, arguments, engine, queue, inputs)))
        if entry.fallback:
            policy.note_fallback(entry.fallback)
        if isinstance(entry, _AsWritten):
            return _NOT_PLAYED
        for argument in arguments:
            if type(argument) is Handover:
                argument.clear()
        results = entry.plan.play(inputs, addresses)
    policy.note_plan(entry.launches, entry.progress)
    return entry.build(results)


def _inputs(parts: Parts, queue: Queue) -> list[Array]:
    if not parts.numbers:
        return parts.arrays
    real = real_of(parts.arrays[0])
    return parts.arrays + [queue.numbers(numbers, real)[0] for numbers in parts.numbers]


def _remember(key: Any, entry: _Replay | _AsWritten) -> _Replay | _AsWritten:
    plans[key] = entry
    while len(plans) > MOST_PLANS:
        with contextlib.suppress(KeyError, RuntimeError):  # another thread is at it too
            del plans[next(iter(plans))]
    return entry


def _trace(call: _Call) -> _Replay | _AsWritten:
    """Errors that are not about tracing, such as a caller's timeout, pass through."""
    trust = trial.trust_in_plans(call.engine, call.inputs[0])
    builders = []

    def stage(inputs: list[Placeholder]) -> tuple[list[Placeholder], list[Placeholder]]:
        arguments = with_placeholders(call.arguments, inputs)
        spare = list_handed_over(arguments)
        results: list[Placeholder] = []
        builders.append(answer_builder(call.stage(*arguments), results))
        return results, spare

    token = _is_tracing.set(True)
    try:
        with policy.apart(), policy.job(0) as log:
            plan = make_plan(Trace(call.engine, call.queue), call.inputs, stage, trust.has_graphs)
    except Unfused:  # some kernel is not compiled yet
        return _AsWritten(fallback=None)
    except Untraceable as reason:
        fallback = (
            f"The stage {call.stage.__name__} is launched kernel by kernel, which is slower: "
            f"{reason}."
        )
        policy.warn_once(fallback)
        return _AsWritten(fallback)
    finally:
        _is_tracing.reset(token)
    return _Replay(
        plan=plan,
        build=builders[0],
        launches=log.launches,
        progress=log.progress,
        fallback=trust.fallback,
    )

"""A tiny job that uses every construct of a kernel, to compare a GPU with the eager reference."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, cast

import numpy as np

from csi_gpu.backends.devices import device_index, on_device, to_host
from csi_gpu.backends.selection import beside
from csi_gpu.backends.types import Array, Namespace, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base import operations, references
from csi_gpu.compiler.base.launch import Engine, Unfused, failure_as_unfused
from csi_gpu.compiler.base.plan import make_plan
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.routines import COLUMNS
from csi_gpu.compiler.base.trace import Trace
from csi_gpu.compiler.base.trees import Table, as_constants, per_item
from csi_gpu.compiler.language import (
    Plane,
    fold,
    only_where,
    pack,
    partial_sums,
    position,
    shift,
    stack,
)
from csi_gpu.compiler.runner import Kernel, eagerly

_SHAPE = (2, 19, 37)  # leaves partly filled blocks and tiles
_TOLERANCE = 1e-3  # far above rounding, and far below any fault
_TABLE = Table([[0.5, 1.0], [0.25, -2.0]])
_CONSTANTS = as_constants((3.0, 0.1))
_MATRIX = Table(np.cos(np.outer(np.arange(_SHAPE[-1]), np.arange(COLUMNS))))
_PARTS = 3


class Trust(NamedTuple):
    """How a device plays plans."""

    has_plans: bool
    has_graphs: bool
    fallback: str | None  # why it lacks either


_trust: dict[Any, Trust] = {}


def objection(engine: Engine, like: Array) -> str | None:
    """Say why `engine` should not fuse kernels on the device of `like`, if it should not."""
    queue = engine.queue_for(like)
    return _compare(engine, like, lambda inputs: _job(engine, queue, *inputs))


def trust_in_plans(engine: Engine, like: Array) -> Trust:
    """Drivers vary, so a plan is compared with the reference once on each GPU."""
    if engine.NAME == "llvm":
        return Trust(has_plans=True, has_graphs=False, fallback=None)
    key = (engine, type(like), device_index(like))
    if key not in _trust:
        _trust[key] = _try_plans(engine, like)
        if fallback := _trust[key].fallback:
            policy.warn_once(fallback)
    return _trust[key]


def _try_plans(engine: Engine, like: Array) -> Trust:
    against_graphs = _compare(engine, like, _player(engine, like, as_graph=True))
    if not against_graphs:
        return Trust(has_plans=True, has_graphs=True, fallback=None)
    against_loops = _compare(engine, like, _player(engine, like, as_graph=False))
    if not against_loops:
        fallback = f"Plans on {like.device} are no graphs, which is slower: {against_graphs}"
        return Trust(has_plans=True, has_graphs=False, fallback=fallback)
    fallback = f"Kernels on {like.device} are launched one by one, which is slower: {against_loops}"
    return Trust(has_plans=False, has_graphs=False, fallback=fallback)


def _player(engine: Engine, like: Array, as_graph: bool) -> Callable[[list[Array]], list[Array]]:
    queue: Any = engine.queue_for(like)

    def play(inputs: list[Array]) -> list[Array]:
        trace = Trace(engine, queue)
        with queue.current():
            plan = make_plan(trace, inputs, lambda own: (_job(engine, trace, *own), []), as_graph)
            # All results are held, so that the last play must move a graph to new addresses.
            plays = [plan.play(inputs, queue.addresses(inputs)) for _ in range(3)]
        return plays[-1]

    return play


def _compare(engine: Engine, like: Array, run: Callable[[list[Array]], list[Array]]) -> str | None:
    xp = array_namespace(like)
    random = np.random.default_rng(0)
    x, real, imag = random.standard_normal((3, *_SHAPE))
    z = real + 1j * imag
    parts = random.integers(0, _PARTS, _SHAPE).astype(float)
    with policy.apart(), on_device(like), policy.fusion(True), policy.job(1) as log:
        expected = _job(None, None, z, x, parts)
        inputs = [beside(z, like, xp.complex64), *(beside(y, like, xp.float32) for y in (x, parts))]
        try:
            with failure_as_unfused(engine.NAME):
                found = list(map(to_host, run(inputs)))
        except Unfused as failure:
            return str(failure)
    if not log.fused:
        return "; ".join(sorted(log.reasons))
    # Without a queue there are no routines, whose answers come last.
    errors = [np.abs(a - b).max() for a, b in zip(found, expected, strict=False)]
    if not np.max(errors) < _TOLERANCE:
        return f"{log.engine} computes wrong values on this device; update its driver"
    return None


def _job(
    engine: Engine | None, queue: Queue | None, z: Array, x: Array, parts: Array
) -> list[Array]:
    """Without an engine this is the reference. The sweeps are chained, so a plan reuses memory."""

    def run(function: Any, arguments: Any, axis: int | None = None) -> Any:
        if engine is None:
            return eagerly(function, arguments, [x], axis, reverse=axis == -1)
        return _kernel(function, cast(Hashable, engine)).run(arguments, axis, axis == -1)

    def operate(name: str, *arguments: Any) -> Array:
        if queue is None:
            return getattr(references, name)(*arguments)
        with queue.current():
            return getattr(operations, name)(queue, *arguments)

    own = per_item(np.array([2.0, -0.5]))
    packed, stacked, sums = run(_mix, (z, x, own, _CONSTANTS, _TABLE))
    swept = x
    for axis in (-1, -2, -2):
        swept = run(_running, (swept, swept, 0.5, own), axis)
    if engine is not None and queue is None:
        return [packed, stacked, swept]
    return [
        packed,
        stacked,
        swept,
        operate("row_sums", array_namespace(sums).reshape(sums, (_SHAPE[0], -1))),
        operate("row_maxima", x),
        operate("row_quantiles", x[:, ::3], 0.5),
        operate("row_products", x, _MATRIX),
        operate("part_means", x, [parts], [_PARTS], 2),
    ]


def _mix(xp: Namespace, z: Plane, x: Plane, scale: float, numbers: Any, table: Table) -> Any:
    near = shift(xp, x, -1, 1) + shift(xp, xp.sin(xp.imag(z)), -2, -1) + shift(xp, xp.cos(x), -3, 1)
    looped = fold(xp, lambda carry, row: carry * row[0] + row[1] * x, xp.real(z), table)
    chosen = only_where(xp, x > 0, xp.sqrt(xp.abs(x)), xp.exp(x) / numbers[0])
    places = [position(xp, x, axis) for axis in (-1, -2)]
    return (
        pack(xp, (near * scale, looped + numbers[1])),
        stack(xp, [chosen + xp.round(x * numbers[0]), *places]),
        partial_sums(xp, [x]),
    )


def _running(
    xp: Namespace, carry: Plane, x: Plane, decay: float, gain: float
) -> tuple[Plane, Plane]:
    return carry * decay + x, carry - gain * x


@functools.cache
def _kernel(function: Callable[..., Any], engine: Any) -> Kernel:
    return Kernel(function, lambda arrays: engine)

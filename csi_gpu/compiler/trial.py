"""A tiny job that uses every construct of a kernel, to compare a GPU with the eager reference."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import numpy as np

from csi_gpu.backends.devices import is_out_of_memory, numpy_dtype, on_device, to_host
from csi_gpu.backends.selection import beside
from csi_gpu.backends.types import Array, Namespace, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base.launch import Engine
from csi_gpu.compiler.base.plan import planned
from csi_gpu.compiler.base.trace import Trace
from csi_gpu.compiler.base.trees import Table, as_constants, per_item
from csi_gpu.compiler.language import Plane, fold, pack, position, shift, stack
from csi_gpu.compiler.runner import Kernel, eagerly

_SHAPE = (2, 19, 37)  # leaves partly filled blocks and tiles
_TOLERANCE = 1e-3  # far above rounding, and far below any fault
_TABLE, _CONSTANTS = Table([[0.5, 1.0], [0.25, -2.0]]), as_constants((3.0, 0.1))


def _mixed(xp: Namespace, z: Plane, x: Plane, scale: float, numbers: Any, table: Table) -> Any:
    near = shift(xp, x, -1, 1) + shift(xp, xp.sin(xp.imag(z)), -2, -1) + shift(xp, xp.cos(x), -3, 1)
    looped = fold(xp, lambda carry, row: carry * row[0] + row[1] * x, xp.real(z), table)
    chosen = xp.where(x > 0, xp.sqrt(xp.abs(x)), xp.exp(x) / numbers[0]) + xp.round(x * numbers[0])
    places = [position(xp, x, axis) for axis in (-1, -2)]
    return pack(xp, (near * scale, looped + numbers[1])), stack(xp, [chosen, *places])


def _running(
    xp: Namespace, carry: Plane, x: Plane, decay: float, gain: float
) -> tuple[Plane, Plane]:
    return carry * decay + x, carry - gain * x


@functools.cache
def _kernel(function: Callable[..., Any], engine: Any) -> Kernel:
    return Kernel(function, lambda arrays: engine)


def objection(engine: Engine, like: Array, as_plan: bool = False) -> str | None:
    """Why `engine` should not fuse kernels on the device of `like`, or play plans of them there."""
    xp = array_namespace(like)
    x, real, imag = np.random.default_rng(0).standard_normal((3, *_SHAPE))
    z = real + 1j * imag

    def fused(function: Any, arguments: Any, _: Any, axis: int | None, reverse: bool) -> Any:
        return _kernel(function, cast(Hashable, engine)).run(arguments, axis, reverse)

    with policy.apart(), on_device(like), policy.fusion(True), policy.job(1) as log:
        expected = _job(eagerly, z, x)
        inputs = [beside(z, like, xp.complex64), beside(x, like, xp.float32)]
        try:
            found = _played(engine, fused, inputs) if as_plan else _job(fused, *inputs)
            if row_sums := getattr(engine, "row_sums", None):
                found.append(row_sums(inputs[1], engine.queue_for(like)))
                expected.append(x.sum(axis=-1, keepdims=True))
            errors = [np.abs(to_host(a) - b).max() for a, b in zip(found, expected, strict=True)]
        except Exception as error:  # a driver may refuse in any way
            if is_out_of_memory(error):
                raise
            return f"{engine.NAME} failed: {error}"
    if not log.fused:
        return "; ".join(sorted(log.reasons))
    if not np.max(errors) < _TOLERANCE:
        return f"{log.engine} computes wrong values on this device; update its driver"
    return None


def _played(engine: Engine, run: Callable[..., Any], inputs: list[Array]) -> list[Array]:
    queue: Any = engine.queue_for(inputs[0])
    trace = Trace(engine, queue)
    with queue.current():
        results = _job(run, *(trace.placeholder((_SHAPE, numpy_dtype(x))) for x in inputs))
        return planned(trace, len(inputs), results).play(*queue.located(list(inputs)))


def _job(run: Callable[..., Any], z: Array, x: Array) -> list[Array]:
    """The sweeps follow one another, so that a plan reuses memory."""
    own = per_item(np.array([2.0, -0.5]))
    packed, stacked = run(_mixed, (z, x, own, _CONSTANTS, _TABLE), [z, x], None, False)
    for axis in (-1, -2, -2):
        x = run(_running, (x, x, 0.5, own), [x], axis, axis == -1)
    return [packed, stacked, x]

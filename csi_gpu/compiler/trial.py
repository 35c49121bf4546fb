"""A tiny job that uses every construct of a kernel, to compare a GPU with the eager reference."""

from typing import Any

import numpy as np

from csi_gpu.backends.devices import on_device, to_host
from csi_gpu.backends.selection import beside
from csi_gpu.backends.types import Array, Namespace, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.fusion import (
    Direction,
    Plane,
    fold,
    kernel,
    pack,
    position,
    shift,
    stack,
    sweep,
)
from csi_gpu.compiler.trees import Table, as_constants, per_item

_SHAPE = (2, 19, 37)  # leaves partly filled blocks and tiles
_TOLERANCE = 1e-3  # far above rounding, and far below any fault
_TABLE, _CONSTANTS = Table([[0.5, 1.0], [0.25, -2.0]]), as_constants((3.0, 0.1))


@kernel
def _mixed(xp: Namespace, z: Plane, x: Plane, scale: float, numbers: Any, table: Table) -> Any:
    near = shift(xp, x, -1, 1) + shift(xp, xp.sin(xp.imag(z)), -2, -1) + shift(xp, xp.cos(x), -3, 1)
    looped = fold(xp, lambda carry, row: carry * row[0] + row[1] * x, xp.real(z), table)
    chosen = xp.where(x > 0, xp.sqrt(xp.abs(x)), xp.exp(x) / numbers[0]) + xp.round(x * numbers[0])
    places = [position(xp, x, axis) for axis in (-1, -2)]
    return pack(xp, (near * scale, looped + numbers[1])), stack(xp, [chosen, *places])


@sweep
def _running(
    xp: Namespace, carry: Plane, x: Plane, decay: float, gain: float
) -> tuple[Plane, Plane]:
    return carry * decay + x, carry - gain * x


def objection_to_fusing(like: Array) -> str | None:
    """Why kernels should not be fused on the device of `like`, if there is a reason."""
    xp, (x, real, imag) = (
        array_namespace(like),
        np.random.default_rng(0).standard_normal((3, *_SHAPE)),
    )
    with policy.apart(), on_device(like):
        with policy.fusion(False):
            expected = _job(real + 1j * imag, x)
        with policy.fusion(True), policy.job(1) as log:
            found = _job(beside(real + 1j * imag, like, xp.complex64), beside(x, like, xp.float32))
    if not log.fused:
        return "; ".join(sorted(log.reasons))
    if not np.abs(found - expected).max() < _TOLERANCE:
        return f"{log.engine} computes wrong values on this device; update its driver"
    return None


def _job(z: Array, x: Array) -> np.ndarray:
    own = per_item(np.array([2.0, -0.5]))
    packed, stacked = _mixed(z, x, own, _CONSTANTS, _TABLE)
    sweeps = [_running(Direction(axis, axis == -1), x, x, 0.5, own) for axis in (-1, -2)]
    return np.stack([*to_host(stacked), *map(to_host, (packed, *sweeps))])

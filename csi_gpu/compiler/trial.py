"""A tiny job that uses every construct of a kernel, to compare a GPU with the eager reference."""

from typing import Any

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import on_device, to_host
from csi_gpu.backends.selection import beside
from csi_gpu.backends.types import Array, Namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.fusion import Direction, Plane, fold, kernel, pack, shift, sweep
from csi_gpu.compiler.trees import Table, as_constants

_SHAPE = (2, 19, 37)  # leaves partly filled blocks and tiles
_TOLERANCE = 1e-3  # far above rounding, and far below any fault
_TABLE, _CONSTANTS = Table([[0.5, 1.0], [0.25, -2.0]]), as_constants((3.0, 0.1))


@kernel
def _mixed(xp: Namespace, z: Plane, x: Plane, scale: float, numbers: Any, table: Table) -> Any:
    near = shift(xp, x, -1, 1) + shift(xp, xp.sin(xp.imag(z)), -2, -1) + shift(xp, xp.cos(x), -3, 1)
    looped = fold(xp, lambda carry, row: carry * row[0] + row[1] * x, xp.real(z), table)
    chosen = xp.where(x > 0, xp.sqrt(xp.abs(x)), xp.exp(x) / numbers[0]) + xp.round(x * numbers[0])
    return pack(xp, (near * scale, looped + numbers[1])), chosen


@sweep
def _running(xp: Namespace, carry: Plane, x: Plane, decay: float) -> tuple[Plane, Plane]:
    return carry * decay + x, carry - x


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
    sweeps = [_running(Direction(axis, axis == -1), x, x, 0.5) for axis in (-1, -2)]
    return np.stack([to_host(y) for y in (*_mixed(z, x, 2.0, _CONSTANTS, _TABLE), *sweeps)])

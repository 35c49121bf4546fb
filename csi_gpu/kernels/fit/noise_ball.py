"""One descent step on the signal s, for  min ½‖R(ξ)s‖² + ε‖s‖²  with ‖y − s‖ ≤ δ."""

from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    clamp,
    minus,
    norm2,
    real_inner,
    total,
)
from csi_gpu.kernels.core.basis import Basis, decays
from csi_gpu.kernels.fit import oblique


@kernel
def signal_step(
    xp: Namespace,
    signal: Vector,
    measured: Vector,
    radius: Plane,
    fieldmap: Plane,
    r2star: Plane,
    basis: Basis,
    projector2: Sequence[Sequence[float]],
    regularization: float | None,
) -> tuple[list[Complex], Plane]:
    """Return the next signal and ε‖s‖² before the step. `projector2` holds |Pⱼₖ|²."""
    epsilon = 0 if regularization is None else regularization
    gradient = oblique.signal_gradient(xp, signal, fieldmap, r2star, basis)
    length = 1 / (_norm2_bound(xp, r2star, basis, projector2) + 2 * epsilon)
    moved = [s - (g + s * (2 * epsilon)) * length for s, g in zip(signal, gradient, strict=True)]
    offset = minus(moved, measured)
    shrink = xp.minimum(radius / (xp.sqrt(norm2(offset)) + TINY), 1.0)
    moved = [y + d * shrink for y, d in zip(measured, offset, strict=True)]
    if regularization is None:
        return moved, xp.zeros_like(radius)
    factor = _least_multiple(xp, moved, measured, radius)
    return [s * factor for s in moved], regularization * norm2(signal)


def _norm2_bound(
    xp: Namespace, r2star: Plane, basis: Basis, projector2: Sequence[Sequence[float]]
) -> Plane:
    """‖R‖² is at most ‖R‖²_F − (rank − 1), since no singular value of a projector is in (0, 1)."""
    down = decays(xp, 2 * r2star, basis)
    up = decays(xp, -2 * r2star, basis)
    rows = (total(p * u for p, u in zip(row, up, strict=True)) for row in projector2)
    rank = len(basis.times) - len(basis.columns)
    return total(row * d for row, d in zip(rows, down, strict=True)) - (rank - 1)


def _least_multiple(xp: Namespace, s: Vector, y: Vector, radius: Plane) -> Plane:
    """Return the least α ≥ 0 with ‖y − αs‖ ≤ δ.

    The objective scales with α², so this is a descent.
    """
    size = norm2(s) + TINY
    nearest = real_inner(s, y) / size
    room = radius * radius - norm2([b - a * nearest for a, b in zip(s, y, strict=True)])
    factor = clamp(xp, nearest - xp.sqrt(xp.maximum(room, 0.0) / size), 0.0, 1.0)
    return xp.where(norm2(y) <= radius * radius, 0.0, factor)

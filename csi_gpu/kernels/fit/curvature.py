"""The curvature of the oblique residual around a true parameter."""

from typing import Any

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, fold
from csi_gpu.kernels.core.arithmetic import TINY, Vector
from csi_gpu.kernels.core.basis import TWO_PI, Basis
from csi_gpu.kernels.fit import oblique


@kernel
def derivative_norms(
    xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> tuple[Plane, Plane]:
    """Return ‖R′s‖² and ‖R″s‖²"""
    d = oblique.derivatives(xp, echoes, fieldmap, r2star, basis, order=2)
    return d.norm2(1), d.norm2(2)


@kernel
def quotient(
    xp: Namespace,
    echoes: Vector,
    fieldmap: Plane,
    r2star: Plane,
    radius: Plane,
    basis: Basis,
    circle: Table,
) -> Plane:
    """Return Q(r): the least of ‖R′s‖² − |(Rs)ᴴR″s| on the circle |ξ − ξ₀| = r, over ‖R′(ξ₀)s‖².

    A row of `circle` is the sine of an angle and the sign of its cosine. Points with a negative
    R2* slide along the circle to where it is zero.
    """

    def lower(least: Plane, row: Any) -> Plane:
        up = xp.maximum(radius * row[0], r2star * (-1 / TWO_PI))
        across = row[1] * xp.sqrt(xp.maximum(radius * radius - up * up, 0.0))
        d = oblique.derivatives(xp, echoes, fieldmap + across, r2star + TWO_PI * up, basis, order=2)
        return xp.minimum(least, d.norm2(1) - xp.sqrt(d.product(0, 2).abs2()))

    centre = oblique.derivatives(xp, echoes, fieldmap, r2star, basis, order=1).norm2(1)
    return fold(xp, lower, xp.zeros_like(radius) + 1 / TINY, circle) / (centre + TINY)

"""The kernels behind the public operators, on complex arrays in the caller's units."""

from collections.abc import Sequence

from csi_gpu.backends.fusion import kernel, pack
from csi_gpu.backends.types import Array, Namespace
from csi_gpu.kernels import oblique, orthogonal
from csi_gpu.kernels.arithmetic import Vector, norm2, split
from csi_gpu.kernels.basis import Basis, evolution, evolution_over

Planes = Sequence[Array]


def _split(xp: Namespace, planes: Planes) -> Vector:
    return [split(xp, z) for z in planes]


@kernel
def forward(xp: Namespace, c: Planes, fieldmap: Array, r2star: Array, basis: Basis) -> Planes:
    first = evolution_over(xp, fieldmap, r2star, basis.first_time)
    signal = orthogonal.synthesize([x * first for x in _split(xp, c)], basis)
    return [
        pack(xp, *(s * w))
        for s, w in zip(signal, evolution(xp, fieldmap, r2star, basis), strict=True)
    ]


@kernel
def objective(
    xp: Namespace, echoes: Planes, fieldmap: Array, r2star: Array, basis: Basis, kind: str
) -> Array:
    point = (xp, _split(xp, echoes), fieldmap, r2star, basis)
    return 0.5 * (
        oblique.derivatives(*point, 0).norm2(0)
        if kind == "oblique"
        else norm2(orthogonal.fit(*point).error)
    )


@kernel
def expansion(
    xp: Namespace, echoes: Planes, fieldmap: Array, r2star: Array, basis: Basis, kind: str
) -> Planes:
    """(value, complex gradient, curvature): the hot loop of the descent."""
    point = (xp, _split(xp, echoes), fieldmap, r2star, basis)
    here = (
        oblique.expansion(*point)
        if kind == "oblique"
        else orthogonal.expansion(orthogonal.fit(*point), basis)
    )
    return here.value, pack(xp, *here.gradient), here.curvature


@kernel
def hessian(xp: Namespace, echoes: Planes, fieldmap: Array, r2star: Array, basis: Basis) -> Planes:
    d = oblique.derivatives(xp, _split(xp, echoes), fieldmap, r2star, basis, 2)
    return 0.5 * d.norm2(1), pack(xp, *(d.product(0, 2) * 0.5))


@kernel
def concentrations(
    xp: Namespace, echoes: Planes, fieldmap: Array, r2star: Array, basis: Basis, kind: str
) -> Planes:
    point = (xp, _split(xp, echoes), fieldmap, r2star, basis)
    c = (
        oblique.concentrations(*point)
        if kind == "oblique"
        else orthogonal.fit(*point).concentrations
    )
    return [pack(xp, *x) for x in orthogonal.at_time_zero(xp, c, fieldmap, r2star, basis)]

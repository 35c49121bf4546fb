"""The kernels behind the public operators, on complex arrays in the caller's units."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, Planes, kernel, pack
from csi_gpu.kernels import oblique, orthogonal
from csi_gpu.kernels.arithmetic import Vector, norm2, split
from csi_gpu.kernels.basis import Basis, evolution, evolution_over


def _split(xp: Namespace, planes: Planes) -> Vector:
    return [split(xp, z) for z in planes]


@kernel
def forward(xp: Namespace, c: Planes, fieldmap: Plane, r2star: Plane, basis: Basis) -> Planes:
    first = evolution_over(xp, fieldmap, r2star, basis.first_time)
    signal = orthogonal.synthesize([x * first for x in _split(xp, c)], basis)
    return [
        pack(xp, s * w) for s, w in zip(signal, evolution(xp, fieldmap, r2star, basis), strict=True)
    ]


@kernel
def objective(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, basis: Basis, kind: str
) -> Plane:
    s = _split(xp, echoes)
    return 0.5 * (
        oblique.derivatives(xp, s, fieldmap, r2star, basis, 0).norm2(0)
        if kind == "oblique"
        else norm2(orthogonal.fit(xp, s, fieldmap, r2star, basis).error)
    )


@kernel
def expansion(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, basis: Basis, kind: str
) -> Planes:
    """(value, complex gradient, curvature): the hot loop of the descent."""
    s = _split(xp, echoes)
    here = (
        oblique.expansion(xp, s, fieldmap, r2star, basis)
        if kind == "oblique"
        else orthogonal.expansion(orthogonal.fit(xp, s, fieldmap, r2star, basis), basis)
    )
    return here.value, pack(xp, here.gradient), here.curvature


@kernel
def hessian(xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, basis: Basis) -> Planes:
    d = oblique.derivatives(xp, _split(xp, echoes), fieldmap, r2star, basis, 2)
    return 0.5 * d.norm2(1), pack(xp, d.product(0, 2) * 0.5)


@kernel
def concentrations(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, basis: Basis, kind: str
) -> Planes:
    s = _split(xp, echoes)
    c = (
        oblique.concentrations(xp, s, fieldmap, r2star, basis)
        if kind == "oblique"
        else orthogonal.fit(xp, s, fieldmap, r2star, basis).concentrations
    )
    return [pack(xp, x) for x in orthogonal.at_time_zero(xp, c, fieldmap, r2star, basis)]

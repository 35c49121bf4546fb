"""The kernels behind the public operators, on complex arrays in the caller's units and order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.derivatives import Linearised, Parts, parts_of, stacked
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, pack, stack
from csi_gpu.kernels.core.arithmetic import Vector, norm2, split
from csi_gpu.kernels.core.basis import TWO_PI, Basis, evolution, evolution_over
from csi_gpu.kernels.fit import oblique, orthogonal


class Point(NamedTuple):
    planes: Planes  # echoes; or concentrations, and then what a derivative is applied to
    fieldmap: Plane
    r2star: Plane


class Formula(NamedTuple):
    name: str  # in FORMULAS
    kind: str  # of residual
    basis: Basis
    order: Sequence[int]  # of the caller's echoes in time

    def in_time_order(self, xp: Namespace, echoes: Planes) -> Vector:
        return [split(xp, echoes[k]) for k in self.order]


def _forward(xp: Namespace, c: Planes, fieldmap: Plane, r2star: Plane, formula: Formula) -> Planes:
    basis = formula.basis
    first = evolution_over(xp, fieldmap, r2star, basis.first_time)
    signal = orthogonal.synthesize([split(xp, x) * first for x in c], basis)
    timed = zip(formula.order, signal, evolution(xp, fieldmap, r2star, basis), strict=True)
    return [stack(xp, [pack(xp, s * w) for _, s, w in sorted(timed, key=lambda echo: echo[0])])]


def _residual(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    s = formula.in_time_order(xp, echoes)
    basis = formula.basis
    if formula.kind == "oblique":
        return [0.5 * oblique.derivatives(xp, s, fieldmap, r2star, basis, order=0).norm2(0)]
    return [0.5 * norm2(orthogonal.fit(xp, s, fieldmap, r2star, basis).error)]


def _gradient(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    s = formula.in_time_order(xp, echoes)
    basis = formula.basis
    here = (
        oblique.expansion(xp, s, fieldmap, r2star, basis)
        if formula.kind == "oblique"
        else orthogonal.expansion(orthogonal.fit(xp, s, fieldmap, r2star, basis), basis)
    )
    return [pack(xp, here.gradient)]


def _hessian(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    in_order = formula.in_time_order(xp, echoes)
    d = oblique.derivatives(xp, in_order, fieldmap, r2star, basis=formula.basis, order=2)
    return [0.5 * d.norm2(1), pack(xp, d.product(0, 2) * 0.5)]


def _concentrations(
    xp: Namespace, echoes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    s = formula.in_time_order(xp, echoes)
    basis = formula.basis
    c = (
        oblique.concentrations(xp, s, fieldmap, r2star, basis)
        if formula.kind == "oblique"
        else orthogonal.fit(xp, s, fieldmap, r2star, basis).concentrations
    )
    at_zero = orthogonal.at_time_zero(xp, c, fieldmap, r2star, basis)
    return [stack(xp, [pack(xp, x) for x in at_zero])]


def _echo_changes(
    xp: Namespace, planes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    """Propagate changes of the concentrations, and perhaps of ξ = φ + i·R2*/2π after them."""
    species = len(formula.basis.columns)
    here = Linearised(xp, _forward, Point(planes[:species], fieldmap, r2star), formula)
    changes = planes[species:]
    of_xi: list[Any] = [None, None]
    if len(changes) > species:
        of_xi = [(xp.real(changes[-1]),), (TWO_PI * xp.imag(changes[-1]),)]
    pushed = here.push([*(parts_of(xp, x) for x in changes[:species]), *of_xi])
    return [stacked(xp, _finite(xp, here, pushed))]


def _echo_adjoint(
    xp: Namespace, planes: Planes, fieldmap: Plane, r2star: Plane, formula: Formula
) -> Planes:
    """Return the adjoint of `_echo_changes`, with or without ξ."""
    species = len(formula.basis.columns)
    here = Linearised(xp, _forward, Point(planes[:species], fieldmap, r2star), formula)
    *pulled, (field,), (decay,) = _pull(xp, here, planes[species:])
    if formula.name == "adjoint_with_xi":
        pulled.append((field, TWO_PI * decay))
    return [stacked(xp, pulled)]


FORMULAS = {
    "forward": _forward,
    "residual": _residual,
    "gradient": _gradient,
    "hessian": _hessian,
    "concentrations": _concentrations,
    "changes": _echo_changes,
    "adjoint": _echo_adjoint,
    "adjoint_with_xi": _echo_adjoint,
}


@kernel
def value(xp: Namespace, point: Point, formula: Formula) -> Planes:
    return FORMULAS[formula.name](xp, *point, formula)


@kernel
def adjoint(
    xp: Namespace, point: Point, formula: Formula, cotangents: Planes, wanted: Sequence[bool]
) -> Planes:
    """Return the gradients by the `wanted` members of `point`, or zero where that is not finite."""
    here = Linearised(xp, FORMULAS[formula.name], point, formula)
    *planes, field, decay = _pull(xp, here, cotangents)
    found = (stacked(xp, planes), *field, *decay)
    return [x for x, is_wanted in zip(found, wanted, strict=True) if is_wanted]


def _pull(xp: Namespace, here: Linearised, cotangents: Planes) -> list[Parts]:
    return _finite(xp, here, here.pull([parts_of(xp, x) for x in cotangents]))


def _finite(xp: Namespace, here: Linearised, planes: Sequence[Parts]) -> list[Parts]:
    is_finite = here.is_finite
    return [tuple(xp.where(is_finite, x, 0.0) for x in parts) for parts in planes]

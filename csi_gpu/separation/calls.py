"""Run a formula on the caller's arrays, with its fused adjoint if they carry gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from csi_gpu.backends import checks, devices
from csi_gpu.backends.selection import as_array, joining
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.torch import operations, registry
from csi_gpu.data.echoes import check_echoes
from csi_gpu.kernels.core.basis import basis_of
from csi_gpu.kernels.fit import operators
from csi_gpu.kernels.fit.operators import FORMULAS, Formula, Point
from csi_gpu.model.signal_model import (
    SignalModel,
    as_text,
    from_text,
    require_model,
    require_solvable,
    time_order,
)

KINDS = ("oblique", "orthogonal")


def call(
    name: str, kind: str, planes: Any, model: SignalModel, fieldmap: Any, r2star: Any
) -> list[Array]:
    """`planes` are the concentrations for "forward", and otherwise the echoes."""
    if kind not in KINDS:
        raise ValueError(f"kind is {kind!r}; choose 'oblique' or 'orthogonal'.")
    require_model(model)
    if operations.is_being_compiled(planes):  # the operation makes the checks
        from csi_gpu.compiler.torch.autograd import in_graph

        arrays = in_graph(planes, (fieldmap, r2star), as_complex=name == "forward")
    else:
        arrays = check_point(name, planes, model, fieldmap, r2star)
    return operations.call(f"{kind} {name}", as_text(model), arrays)


def check_point(
    name: str, planes: Any, model: SignalModel, fieldmap: Any, r2star: Any
) -> list[Array]:
    planes = joining(_check_planes(name, planes, model), fieldmap, r2star)
    with devices.on_device(planes):
        planes = array_namespace(planes).astype(planes, devices.complex_dtype(planes), copy=False)
        like = planes[0, ...]
        return [
            planes,
            checks.real_map(fieldmap, like, "fieldmap", "Hz"),
            checks.real_map(r2star, like, "r2star", "1/s"),
        ]


def formula_for(name: str, kind: str, model: SignalModel) -> Formula:
    return Formula(name, kind, basis_of(model), time_order(model))


def point_of(arrays: Sequence[Array]) -> Point:
    """Add an axis, so that a single voxel is an array too."""
    planes, fieldmap, r2star = arrays
    return Point(planes_of(planes, fieldmap), fieldmap[None, ...], r2star[None, ...])


def planes_of(x: Array, like: Array) -> list[Array]:
    """Return one map or a stack of them, as `point_of` has it."""
    return [x[None, ...]] if x.ndim == like.ndim else [x[k, None, ...] for k in range(x.shape[0])]


def without_axis(x: Array, like: Array) -> Array:
    """Undo `planes_of` on a kernel's output."""
    return x[(..., 0, *[slice(None)] * like.ndim)]


@dataclass(frozen=True)
class _FormulaCall:
    model: SignalModel
    formula: Formula

    @staticmethod
    def of(name: str, text: str) -> "_FormulaCall":
        (kind, name) = name.split()
        model = from_text(text)
        return _FormulaCall(model, formula_for(name, kind, model))

    def value(self, arrays: Sequence[Array]) -> list[Array]:
        with devices.on_device(arrays[0]):
            found = operators.value(point_of(arrays), self.formula)
        return [without_axis(x, arrays[1]) for x in found]

    def adjoint(
        self, arrays: Sequence[Array], cotangents: Sequence[Array], wanted: Sequence[bool]
    ) -> list[Array]:
        planes = [plane for x in cotangents for plane in planes_of(x, arrays[1])]
        with devices.on_device(arrays[0]):
            found = operators.adjoint(point_of(arrays), self.formula, planes, wanted)
        return [without_axis(x, arrays[1]) for x in found]

    def outputs(self, arrays: Sequence[Array]) -> list[tuple[tuple[int, ...], bool]]:
        planes, fieldmap, r2star = arrays
        point = check_point(self.formula.name, planes, self.model, fieldmap, r2star)
        shape = tuple(point[1].shape)
        echoes, species = self.model.matrix.shape
        return {
            "forward": [((echoes, *shape), True)],
            "residual": [(shape, False)],
            "gradient": [(shape, True)],
            "hessian": [(shape, False), (shape, True)],
            "concentrations": [((species, *shape), True)],
        }[self.formula.name]


def _check_planes(name: str, planes: Any, model: SignalModel) -> Array:
    if name != "forward":
        require_solvable(model, spare_echoes=0)
        return check_echoes(planes, model)
    c = as_array(planes)
    if not c.ndim or c.shape[0] != len(model.names):
        raise ValueError(
            f"concentrations have shape {tuple(c.shape)}; put the {len(model.names)} species on "
            "the first axis."
        )
    return c


registry.makers.update({f"{kind} {name}": _FormulaCall.of for kind in KINDS for name in FORMULAS})

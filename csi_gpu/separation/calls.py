"""Run a formula on the caller's arrays, with its fused adjoint if they carry gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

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
    as_table,
    from_table,
    require_model,
    require_solvable,
    time_order,
)

KINDS = ("oblique", "orthogonal")
_OF_CONCENTRATIONS = ("forward", "changes", "adjoint", "adjoint_with_xi")  # the others take echoes


class Given(NamedTuple):
    """The caller's arguments, unchecked."""

    planes: Any  # the concentrations or the echoes
    model: SignalModel
    fieldmap: Any
    r2star: Any
    echo_axis: int = 0  # of `planes`; the species always come first


def call(name: str, kind: str, given: Given) -> list[Array]:
    if kind not in KINDS:
        raise ValueError(f"kind is {kind!r}; choose 'oblique' or 'orthogonal'.")
    return run(name, kind, given.model, prepare_point(name, given))


def run(name: str, kind: str, model: SignalModel, arrays: Sequence[Array]) -> list[Array]:
    """`arrays` are those of `prepare_point`, and then any that a derivative is applied to."""
    return operations.call(f"{kind} {name}", as_table(model), arrays)


def prepare_point(name: str, given: Given) -> list[Array]:
    """Return the planes, the fieldmap and R2*, as arrays of one library and precision."""
    require_model(given.model)
    if not operations.is_being_compiled(given.planes):
        return _check_point(name, given)
    from csi_gpu.compiler.torch.autograd import in_graph  # the operation makes the checks

    planes = operations.move_axis(given.planes, given.echo_axis, 0)
    return in_graph(planes, (given.fieldmap, given.r2star), as_complex=name in _OF_CONCENTRATIONS)


def formula_for(name: str, kind: str, model: SignalModel) -> Formula:
    return Formula(name, kind, basis_of(model), time_order(model))


def point_of(arrays: Sequence[Array]) -> Point:
    """Add an axis, so that a single voxel is an array too."""
    first, fieldmap, r2star, *more = arrays
    planes = [plane for x in (first, *more) for plane in planes_of(x, fieldmap)]
    return Point(planes, fieldmap[None, ...], r2star[None, ...])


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
    def of(name: str, table: np.ndarray) -> "_FormulaCall":
        kind, name = name.split()
        model = from_table(table)
        return _FormulaCall(model, formula_for(name, kind, model))

    def check(self, arrays: Sequence[Array]) -> None:
        planes, fieldmap, r2star = arrays[:3]
        _check_point(self.formula.name, Given(planes, self.model, fieldmap, r2star))

    def value(self, arrays: Sequence[Array]) -> list[Array]:
        with devices.on_device(arrays[0]):
            found = operators.value(point_of(arrays), self.formula)
        return [without_axis(x, arrays[1]) for x in found]

    def adjoint(
        self, arrays: Sequence[Array], cotangents: Sequence[Array], wanted: Sequence[bool]
    ) -> list[Array]:
        first, fieldmap, _, *more = arrays
        planes = [plane for x in cotangents for plane in planes_of(x, fieldmap)]
        needed = [True] * 3 if more else wanted
        with devices.on_device(first):
            found = operators.adjoint(point_of(arrays), self.formula, planes, needed)
        found = [without_axis(x, fieldmap) for x in found]
        if not more:
            return found
        both, of_field, of_decay = found  # the kernel has the two stacks as one
        of_first = both[: first.shape[0], ...]
        of_more = 1 * both[first.shape[0] :, ...]  # a copy: an operation's outputs share no memory
        gradients = (of_first, of_field, of_decay, of_more)
        return [x for x, is_wanted in zip(gradients, wanted, strict=True) if is_wanted]


def _list_outputs(name: str, table: Sequence[int], planes: Sequence[int]) -> registry.Outputs:
    echoes = table[0]
    species = table[1] // 2 - 1
    shape = tuple(planes[1:])
    return {
        "forward": [((echoes, *shape), True)],
        "residual": [(shape, False)],
        "gradient": [(shape, True)],
        "hessian": [(shape, False), (shape, True)],
        "concentrations": [((species, *shape), True)],
        "changes": [((echoes, *shape), True)],
        "adjoint": [((species, *shape), True)],
        "adjoint_with_xi": [((species + 1, *shape), True)],
    }[name.split()[1]]


def _check_point(name: str, given: Given) -> list[Array]:
    planes = joining(_check_planes(name, given), given.fieldmap, given.r2star)
    with devices.on_device(planes):
        planes = array_namespace(planes).astype(planes, devices.complex_dtype(planes), copy=False)
        like = planes[0, ...]
        return [
            planes,
            checks.real_map(given.fieldmap, like, "fieldmap", "Hz"),
            checks.real_map(given.r2star, like, "r2star", "1/s"),
        ]


def _check_planes(name: str, given: Given) -> Array:
    model = given.model
    if name not in _OF_CONCENTRATIONS:
        require_solvable(model, spare_echoes=0)
        return check_echoes(given.planes, model, given.echo_axis)
    c = as_array(given.planes)
    if not c.ndim or c.shape[0] != len(model.names):
        raise ValueError(
            f"concentrations have shape {tuple(c.shape)}; put the {len(model.names)} species on "
            "the first axis, as a Result has them, wherever the echoes go."
        )
    return c


_MAKER = registry.Maker(build=_FormulaCall.of, list_outputs=_list_outputs)
registry.makers.update({f"{kind} {name}": _MAKER for kind in KINDS for name in FORMULAS})

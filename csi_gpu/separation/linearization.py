"""The forward model as a linear operator with its adjoint, for libraries without autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from csi_gpu.backends import devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array, beside
from csi_gpu.backends.types import Array
from csi_gpu.kernels.fit import operators
from csi_gpu.kernels.fit.operators import Formula
from csi_gpu.model.signal_model import SignalModel, require_model
from csi_gpu.separation.calls import checked_point, formula_for, planes_of, point_of, without_axis


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """A complex-linear map from `input_shape` to the echoes' `output_shape`; see `linearize`.

    Its results have the library, device and precision of the point that it was made at.
    """

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    _point: list[Array]
    _formula: Formula

    def apply(self, changes: Array) -> Array:
        """The change of the echoes, to first order."""
        given = self._checked(changes, "changes", self.input_shape)
        return _applied(self._point, given, operators.echo_changes, self._formula)

    def adjoint(self, echoes: Array) -> Array:
        """The conjugate transpose of `apply`."""
        with_xi = self.input_shape[0] > self._point[0].shape[0]
        given = self._checked(echoes, "echoes", self.output_shape)
        return _applied(self._point, given, operators.echo_adjoint, self._formula, with_xi)

    def __repr__(self) -> str:
        return f"Linearization({self.input_shape} -> {self.output_shape})"

    @staticmethod
    def _checked(x: Any, name: str, shape: tuple[int, ...]) -> Array:
        x = as_array(x)
        if tuple(x.shape) != shape:
            raise ValueError(f"{name} have shape {tuple(x.shape)}; pass an array of shape {shape}.")
        return x


@for_any_library
def _applied(
    point: list[Array], x: Array, kernel: Callable[..., Array], formula: Formula, *options: bool
) -> Array:
    concentrations, fieldmap, _ = point
    with devices.on_device(concentrations):
        planes = planes_of(beside(x, concentrations, concentrations.dtype), fieldmap)
        return without_axis(kernel(point_of(point), formula, planes, *options), fieldmap)


def linearize(
    concentrations: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    unknowns: str = "all",
) -> Linearization:
    """The derivative of `forward` at these maps, which it refers to and does not copy.

    Its input stacks the changes of the concentrations and, last, that of ξ = fieldmap + i·R2*/2π
    in Hz. With `unknowns="concentrations"` there is no ξ, and the operator is `forward` itself.
    Voxels where a map is not finite give zero.
    """
    if unknowns not in ("all", "concentrations"):
        raise ValueError(f"unknowns is {unknowns!r}; choose 'all' or 'concentrations'.")
    require_model(model)
    point = checked_point("forward", concentrations, model, fieldmap, r2star)
    (echoes, species), shape = model.matrix.shape, tuple(point[1].shape)
    formula = formula_for("forward", "orthogonal", model)
    return Linearization((species + (unknowns == "all"), *shape), (echoes, *shape), point, formula)

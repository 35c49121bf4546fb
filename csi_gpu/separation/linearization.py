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
from csi_gpu.separation.calls import check_point, formula_for, planes_of, point_of, without_axis


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """A complex-linear map from `input_shape` to the echoes' `output_shape`; see `linearize`.

    Its results have the library, device and precision of the point that it was made at.

    Attributes:
        input_shape: (species + 1, *images), or (species, *images) without ξ.
        output_shape: (echo, *images).

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> operator = csi_gpu.linearize(np.ones((2, 8, 8)), model, fieldmap=50, r2star=40)
        >>> x, y = np.ones(operator.input_shape), np.ones(operator.output_shape)
        >>> np.allclose(np.vdot(operator.apply(x), y), np.vdot(x, operator.adjoint(y)))
        True
    """

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    _point: list[Array]
    _formula: Formula

    def apply(self, changes: Array) -> Array:
        """Return the change of the echoes, to first order, for `changes` of `input_shape`."""
        given = self._checked(changes, "changes", self.input_shape)
        return _apply(self._point, given, operators.echo_changes, self._formula)

    def adjoint(self, echoes: Array) -> Array:
        """Return the conjugate transpose of `apply`, for `echoes` of `output_shape`."""
        with_xi = self.input_shape[0] > self._point[0].shape[0]
        given = self._checked(echoes, "echoes", self.output_shape)
        return _apply(self._point, given, operators.echo_adjoint, self._formula, with_xi)

    def __repr__(self) -> str:
        return f"Linearization({self.input_shape} -> {self.output_shape})"

    @staticmethod
    def _checked(x: Any, name: str, shape: tuple[int, ...]) -> Array:
        x = as_array(x)
        if tuple(x.shape) != shape:
            raise ValueError(f"{name} have shape {tuple(x.shape)}; pass an array of shape {shape}.")
        return x


@for_any_library
def _apply(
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
    """Return the derivative of `forward`, as an operator with its adjoint, on every backend.

    The model is holomorphic in ξ = fieldmap + i·R2*/2π, so the operator is complex-linear, and
    suits conjugate gradients. It refers to these maps and does not copy them. Voxels where one is
    not finite give zero.

    Args:
        concentrations: Real or complex, of shape (species, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        unknowns: With "all", the operator's input stacks the changes of the concentrations and,
            last, that of ξ in Hz. With "concentrations" there is no ξ, and it is `forward` itself.

    Returns:
        The `Linearization`.

    Raises:
        ValueError: Shapes do not match the model or each other.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> operator = csi_gpu.linearize(np.ones((2, 8, 8)), model, fieldmap=50, r2star=40)
        >>> operator
        Linearization((3, 8, 8) -> (4, 8, 8))
    """
    if unknowns not in ("all", "concentrations"):
        raise ValueError(f"unknowns is {unknowns!r}; choose 'all' or 'concentrations'.")
    require_model(model)
    point = check_point("forward", concentrations, model, fieldmap, r2star)
    (echoes, species) = model.matrix.shape
    shape = tuple(point[1].shape)
    formula = formula_for("forward", "orthogonal", model)
    return Linearization((species + (unknowns == "all"), *shape), (echoes, *shape), point, formula)

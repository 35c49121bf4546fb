"""The forward model as a linear operator with its adjoint, for libraries without autograd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_gpu.backends import checks
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array, beside
from csi_gpu.backends.types import Array
from csi_gpu.compiler.torch.operations import is_being_compiled, move_axis
from csi_gpu.kernels.fit.operators import Formula
from csi_gpu.model.signal_model import SignalModel, as_table
from csi_gpu.separation.calls import Given, prepare_point, run


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """A complex-linear map from `input_shape` to the echoes' `output_shape`; see `linearize`.

    Its results have the library, device and precision of the point that it was made at.

    Attributes:
        input_shape: (species + 1, *images), or (species, *images) without ξ.
        output_shape: (echo, *images), unless `echo_axis` puts the echoes elsewhere.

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
    _formula: SignalModel
    _echo_axis: int = 0

    def apply(self, changes: Array) -> Array:
        """Return the change of the echoes, to first order, for `changes` of `input_shape`."""
        given = self._check(changes, "changes", self.input_shape)
        return move_axis(_apply(self._point, given, "changes", self._formula), 0, self._echo_axis)

    def adjoint(self, echoes: Array) -> Array:
        """Return the conjugate transpose of `apply`, for `echoes` of `output_shape`."""
        given = move_axis(self._check(echoes, "echoes", self.output_shape), self._echo_axis, 0)
        with_xi = self.input_shape[0] > self._point[0].shape[0]
        name = "adjoint_with_xi" if with_xi else "adjoint"
        return _apply(self._point, given, name, self._formula)

    def __repr__(self) -> str:
        return f"Linearization({self.input_shape} -> {self.output_shape})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_formula"], Formula):  # as pickled up to release 0.3.0
            state["_formula"] = _recover_model(state["_formula"])
        vars(self).update(state)

    @staticmethod
    def _check(x: Any, name: str, shape: tuple[int, ...]) -> Array:
        x = x if is_being_compiled(x) else as_array(x)
        if tuple(x.shape) != shape:
            raise ValueError(f"{name} have shape {tuple(x.shape)}; pass an array of shape {shape}.")
        return x


@for_any_library
def _apply(point: list[Array], x: Array, name: str, model: SignalModel) -> Array:
    like = point[0]
    x = x.to(like) if is_being_compiled(x) else beside(x, like, like.dtype)
    return run(name, "orthogonal", model, [*point, x])[0]


def _recover_model(formula: Formula) -> SignalModel:
    basis = formula.basis.tree  # type: ignore[attr-defined]
    times = basis.first_time + np.array(basis.times)
    matrix = (np.array(basis.columns) @ [1, 1j]).T
    callers = np.argsort(formula.order)
    return SignalModel.from_matrix(times[callers], matrix[callers])


def linearize(
    concentrations: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    unknowns: str = "all",
    echo_axis: int = 0,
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
        echo_axis: Where the echoes go among the axes of the operator's output.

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
    point = prepare_point("forward", Given(concentrations, model, fieldmap, r2star))
    species, *images = point[0].shape
    axis = checks.axis(echo_axis, "echo_axis", "echoes", point[0].shape)
    return Linearization(
        input_shape=(species + 1 if unknowns == "all" else species, *images),
        output_shape=(*images[:axis], as_table(model).shape[0], *images[axis:]),
        _point=point,
        _formula=model,
        _echo_axis=axis,
    )

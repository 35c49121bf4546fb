"""The building blocks, one call each. All but the projection work under autograd and compile."""

import math
import warnings
from typing import NamedTuple

from array_api_compat import device

from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.torch.operations import move_axis, outside_graphs
from csi_gpu.data.sampling import axes_in, axes_of, set_batch_apart
from csi_gpu.kernels.fit import projection
from csi_gpu.kernels.fit.projection import Duals, Problem, Term
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.separation.calls import Given, call
from csi_gpu.separation.result import SeparationWarning
from csi_gpu.solvers.projection import project_fully


class Hessian(NamedTuple):
    """The second Wirtinger derivatives. Along η, f″ = 2·mixed·|η|² + 2·Re(pure·η²)."""

    mixed: Array  # ∂²f/∂ξ∂ξ* = ½‖R′s‖²
    pure: Array  # ∂²f/∂ξ² = ½(Rs)ᴴ(R″s)


class WarmStart:
    """Lets each `project_gradient_bound` of a loop begin where the one before it ended.

    It holds an array for each axis on the field's device, and suits one shape and precision.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> start, field = csi_gpu.WarmStart(), np.array([0.0, 100.0])
        >>> for _ in range(3):
        ...     field = csi_gpu.project_gradient_bound(field + [-1, 1], 30, warm_start=start)
        >>> field.round().tolist()
        [35.0, 65.0]
    """

    _duals: Duals | None = None


@for_any_library
def forward(
    concentrations: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    echo_axis: int = 0,
) -> Array:
    """Evaluate the signal model: s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t).

    Args:
        concentrations: Real or complex, of shape (species, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        echo_axis: Where the echoes go among the axes of the answer.

    Returns:
        Complex echoes of shape (echo, *images), in the input's library and on its device.

    Raises:
        ValueError: Shapes do not match the model or each other.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.00115, 0.0023], 3.0, ("water", "fat_one_peak"))
        >>> abs(csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=0)).round(2).tolist()
        [0.6, 1.0]
    """
    (echoes,) = call("forward", "orthogonal", Given(concentrations, model, fieldmap, r2star))
    return move_axis(echoes, 0, checks.axis(echo_axis, "echo_axis", "echoes", echoes.shape))


@for_any_library
def residual(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
    echo_axis: int = 0,
) -> Array:
    """Return each voxel's objective f at ξ = fieldmap + i·R2*/2π.

    The concentrations are eliminated.

    Args:
        echoes: Complex, of shape (echo, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        kind: "oblique" for the paper's ½‖R(ξ)s‖², or "orthogonal" for min ½‖s − Mc‖², which is
            variable projection.
        echo_axis: The axis of `echoes` that holds the echoes, if not the first.

    Returns:
        A real map, in the echoes' units squared.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> [round(float(csi_gpu.residual(echoes, model, hz, 40)), 3) for hz in (50, 80)]
        [0.0, 0.038]
    """
    return call("residual", kind, Given(echoes, model, fieldmap, r2star, echo_axis))[0]


@for_any_library
def residual_gradient(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
    echo_axis: int = 0,
) -> Array:
    """Return the gradient of `residual` in ξ = fieldmap + i·R2*/2π.

    Args:
        echoes: Complex, of shape (echo, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        kind: "oblique" or "orthogonal"; see `residual`.
        echo_axis: The axis of `echoes` that holds the echoes, if not the first.

    Returns:
        The complex map ∂f/∂(Re ξ) + i·∂f/∂(Im ξ), per Hz. It is twice the conjugate of the
        Wirtinger derivative ∂f/∂ξ.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> [bool(csi_gpu.residual_gradient(echoes, model, hz, 40).real > 0) for hz in (40, 60)]
        [False, True]
    """
    return call("gradient", kind, Given(echoes, model, fieldmap, r2star, echo_axis))[0]


@for_any_library
def residual_hessian(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    echo_axis: int = 0,
) -> Hessian:
    """Return the second Wirtinger derivatives of the oblique `residual` in ξ = fieldmap + i·R2*/2π.

    Args:
        echoes: Complex, of shape (echo, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        echo_axis: The axis of `echoes` that holds the echoes, if not the first.

    Returns:
        A named pair of maps, per Hz²: the real `mixed` = ∂²f/∂ξ∂ξ*, and the complex `pure` =
        ∂²f/∂ξ². Along a direction η, the curvature is 2·mixed·|η|² + 2·Re(pure·η²).

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> mixed, pure = csi_gpu.residual_hessian(echoes, model, 50, 40)
        >>> bool(mixed > 1000 * abs(pure))  # at the truth, the curvature is the same all round
        True
    """
    return Hessian(*call("hessian", "oblique", Given(echoes, model, fieldmap, r2star, echo_axis)))


@for_any_library
def fit_concentrations(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "orthogonal",
    echo_axis: int = 0,
) -> Array:
    """Return the concentrations that fit the echoes at a given field and R2*.

    Args:
        echoes: Complex, of shape (echo, *images).
        model: The species and echo times.
        fieldmap: Hz: a number, or a map of the images' shape.
        r2star: 1/s: likewise.
        kind: "orthogonal" for least squares, or "oblique" for the paper's Φ⁺W(−ξ)s.
        echo_axis: The axis of `echoes` that holds the echoes, if not the first.

    Returns:
        Complex concentrations at t = 0, of shape (species, *images).

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> csi_gpu.fit_concentrations(echoes, model, 50, 40).real.round(3).tolist()
        [0.8, 0.2]
    """
    return call("concentrations", kind, Given(echoes, model, fieldmap, r2star, echo_axis))[0]


@outside_graphs
@for_any_library
def project_gradient_bound(
    field: Array,
    bound: Array | float,
    *,
    tolerance: float = 0.02,
    max_iterations: int = 200_000,
    warm_start: WarmStart | None = None,
    spatial_dims: int | None = None,
) -> Array:
    """Return the field nearest to `field` with ‖∇field‖ ≤ `bound` in every voxel.

    Gradients are forward differences, zero across the far boundary.

    Args:
        field: Hz: a real image, or a batch of them. NaN and infinite voxels take no part, and come
            back unchanged.
        bound: Hz per voxel: a number or a map.
        tolerance: Hz. The iteration stops once the result is the exact projection of a field this
            near to `field`, onto balls this near to the given ones even when summed along a line,
            and has come to rest. In trials against a conic solver it is then this near to the true
            projection, or 1.5 times that along hundreds of active bounds in float32.
        max_iterations: The most to take.
        warm_start: In a loop over similar fields, the same `WarmStart` for every call.
        spatial_dims: How many of the last axes are space; by default, up to three. The rest are a
            batch of unrelated images.

    Returns:
        A new array with the shape, library and device of `field`. It carries no gradients.

    Raises:
        ValueError: `bound` is negative, or a shape does not match.
        TypeError: `field` is not real.

    Warns:
        SeparationWarning: `max_iterations` came first.

    Example:
        >>> import csi_gpu
        >>> csi_gpu.project_gradient_bound([0.0, 100.0], 30).round().tolist()
        [35.0, 65.0]
    """
    field = devices.detach(as_array(field))
    xp = array_namespace(field)
    if not xp.isdtype(field.dtype, ("integral", "real floating")):
        raise TypeError(f"field is {field.dtype}; pass a real fieldmap in Hz.")
    if not field.ndim or 0 in field.shape:
        raise ValueError(f"field has shape {tuple(field.shape)}; pass an image with some voxels.")
    shape = set_batch_apart(field.shape, checks.spatial_dims(spatial_dims, field.shape))
    tolerance = checks.number(tolerance, "tolerance", "Hz")
    most = checks.count(max_iterations, "max_iterations")
    if not isinstance(warm_start, WarmStart | None):
        raise TypeError(f"warm_start is a {type(warm_start).__name__}; pass csi_gpu.WarmStart().")
    with devices.on_device(field), policy.job(20 * math.prod(field.shape)):
        field = xp.astype(field, devices.real_dtype(field))
        bound = devices.detach(checks.real_map(bound, field, "bound", "Hz per voxel", True))
        if not axes_in(shape):
            return field
        problem, largest = _problem_of(*(xp.reshape(x, (1, *shape)) for x in (field, bound)))
        tolerance = max(tolerance, 16 * xp.finfo(field.dtype).eps * largest)
        result = project_fully(problem, tolerance, most, _resume(warm_start, problem))
        if warm_start is not None:
            warm_start._duals = result.duals
        if result.gap > tolerance:
            message = (
                f"The projection is only within about {result.gap:.2g} Hz; raise max_iterations "
                "or use float64."
            )
            warnings.warn(message, SeparationWarning, stacklevel=4)
        return xp.where(xp.isfinite(field), xp.reshape(result.x, field.shape), field)


def _problem_of(field: Array, bound: Array) -> tuple[Problem, float]:
    """Return the projection of a batch of one, and the largest finite size in it."""
    xp = array_namespace(field)
    is_finite = xp.isfinite(field)
    target = xp.where(is_finite, field, 0.0)
    largest, is_whole, least_bound, most_bound = devices.read(
        xp.max(xp.abs(target)), xp.all(is_finite), xp.min(bound), xp.max(bound)
    )
    present = None if is_whole else xp.astype(is_finite, field.dtype)
    size = most_bound if least_bound == most_bound else bound
    return Problem(target, present, [Term("gradient", size)], axes_of(field)), largest


def _resume(start: WarmStart | None, problem: Problem) -> Duals | None:
    if start is None or start._duals is None:
        return None
    (duals,) = start._duals
    then, now = (
        f"{x.dtype} of shape {tuple(x.shape[1:])} on {device(x)}"
        for x in (duals[0], problem.target)
    )
    if then != now:
        raise ValueError(f"warm_start is for {then}, but field is {now}; pass a new WarmStart().")
    return [projection.within(duals, problem)]

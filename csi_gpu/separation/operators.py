"""The building blocks, one call each. All but the projection work under autograd and compile.

`fieldmap` is in Hz and `r2star` in 1/s; each is a number or has the images' shape. The paper's
variable is ξ = fieldmap + i·r2star/2π.
"""

import math
import warnings
from typing import NamedTuple

from array_api_compat import device

from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.sampling import axes_in, axes_of
from csi_gpu.kernels.fit import projection
from csi_gpu.kernels.fit.projection import Duals, Problem, Term
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.separation.calls import call
from csi_gpu.separation.result import SeparationWarning
from csi_gpu.solvers.projection import project_fully


class Hessian(NamedTuple):
    """The second Wirtinger derivatives. Along η, f″ = 2·mixed·|η|² + 2·Re(pure·η²)."""

    mixed: Array  # ∂²f/∂ξ∂ξ* = ½‖R′s‖²
    pure: Array  # ∂²f/∂ξ² = ½(Rs)ᴴ(R″s)


class WarmStart:
    """Lets each `project_gradient_bound` of a loop begin where the one before it ended."""

    _duals: Duals | None = None


@for_any_library
def forward(
    concentrations: Array, model: SignalModel, fieldmap: Array | float, r2star: Array | float
) -> Array:
    """The echoes s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t), from real or complex c, species first."""
    return call("forward", "orthogonal", concentrations, model, fieldmap, r2star)[0]


@for_any_library
def residual(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
) -> Array:
    """The objective f of each voxel: the paper's ½‖R(ξ)s‖², or for "orthogonal" min ½‖s − Mc‖²."""
    return call("residual", kind, echoes, model, fieldmap, r2star)[0]


@for_any_library
def residual_gradient(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
) -> Array:
    """∂f/∂(Re ξ) + i·∂f/∂(Im ξ), which is twice the conjugate of the Wirtinger derivative ∂f/∂ξ."""
    return call("gradient", kind, echoes, model, fieldmap, r2star)[0]


@for_any_library
def residual_hessian(
    echoes: Array, model: SignalModel, fieldmap: Array | float, r2star: Array | float
) -> Hessian:
    """The Wirtinger Hessian of the oblique residual."""
    return Hessian(*call("hessian", "oblique", echoes, model, fieldmap, r2star))


@for_any_library
def fit_concentrations(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "orthogonal",
) -> Array:
    """Concentrations at t = 0: by least squares, or for "oblique" the paper's Φ⁺W(−ξ)s."""
    return call("concentrations", kind, echoes, model, fieldmap, r2star)[0]


@outside_graphs
@for_any_library
def project_gradient_bound(
    field: Array,
    bound: Array | float,
    *,
    tolerance: float = 0.02,
    max_iterations: int = 200_000,
    warm_start: WarmStart | None = None,
) -> Array:
    """The field nearest to `field` with ‖∇field‖ ≤ `bound` in every voxel, in 1D to 3D.

    Gradients are forward differences, zero across the far boundary. NaN and infinite voxels take
    no part and come back unchanged. The iteration stops once the result is the exact projection of
    a field within `tolerance` of `field`, onto balls within `tolerance` of the given ones even when
    summed along a line, and has come to rest. It warns if `max_iterations` comes first.

    In a loop over similar fields, pass the same `WarmStart()` to every call.
    """
    field = devices.detached(as_array(field))
    xp = array_namespace(field)
    if not xp.isdtype(field.dtype, ("integral", "real floating")):
        raise TypeError(f"field is {field.dtype}; pass a real fieldmap in Hz.")
    if not 1 <= field.ndim <= 3 or 0 in field.shape:
        raise ValueError(f"field has shape {tuple(field.shape)}; pass one image with 1 to 3 axes.")
    tolerance = checks.number(tolerance, "tolerance", "Hz")
    most = checks.count(max_iterations, "max_iterations")
    if not isinstance(warm_start, WarmStart | None):
        raise TypeError(f"warm_start is a {type(warm_start).__name__}; pass csi_gpu.WarmStart().")
    with devices.on_device(field), policy.job(20 * math.prod(field.shape)):
        field = xp.astype(field, devices.real_dtype(field))
        bound = devices.detached(checks.real_map(bound, field, "bound", "Hz per voxel", True))
        if not axes_in(field.shape):
            return field
        problem, largest = _problem_of(field[None, ...], bound[None, ...])
        tolerance = max(tolerance, 16 * xp.finfo(field.dtype).eps * largest)
        result = project_fully(problem, tolerance, most, _resumed(warm_start, problem))
        if warm_start is not None:
            warm_start._duals = result.duals
        if result.gap > tolerance:
            message = (
                f"The projection is only within about {result.gap:.2g} Hz; raise max_iterations "
                "or use float64."
            )
            warnings.warn(message, SeparationWarning, stacklevel=4)
        return xp.where(xp.isfinite(field), result.x[0, ...], field)


def _problem_of(field: Array, bound: Array) -> tuple[Problem, float]:
    """The projection of a batch of one, and the largest finite size in it."""
    xp = array_namespace(field)
    is_finite = xp.isfinite(field)
    target = xp.where(is_finite, field, 0.0)
    largest, is_whole, least_bound, most_bound = devices.read(
        xp.max(xp.abs(target)), xp.all(is_finite), xp.min(bound), xp.max(bound)
    )
    present = None if is_whole else xp.astype(is_finite, field.dtype)
    size = most_bound if least_bound == most_bound else bound
    return Problem(target, present, [Term("gradient", size)], axes_of(field)), largest


def _resumed(start: WarmStart | None, problem: Problem) -> Duals | None:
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

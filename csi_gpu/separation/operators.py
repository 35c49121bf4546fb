"""The building blocks, one call each. All but the projection work under autograd.

`fieldmap` is in Hz and `r2star` in 1/s; each is a number or has the images' shape. The paper's
variable is ξ = fieldmap + i·r2star/2π.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.selection import as_array, joining
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.fusion import Plane, Planes
from csi_gpu.compiler.trees import map_leaves
from csi_gpu.kernels import operators
from csi_gpu.kernels.basis import Basis, basis_of
from csi_gpu.kernels.projection import Problem, Term
from csi_gpu.model.signal_model import SignalModel, require_model, require_solvable, time_order
from csi_gpu.separation.result import SeparationWarning
from csi_gpu.solvers.echoes import checked_echoes, in_time_order
from csi_gpu.solvers.projection import project_fully
from csi_gpu.solvers.sampling import axes_in, axes_of

_Operator = Callable[[Planes, Plane, Plane, Basis], Any]


class Hessian(NamedTuple):
    """The second Wirtinger derivatives. Along η, f″ = 2·mixed·|η|² + 2·Re(pure·η²)."""

    mixed: Array  # ∂²f/∂ξ∂ξ* = ½‖R′s‖²
    pure: Array  # ∂²f/∂ξ² = ½(Rs)ᴴ(R″s)


def forward(
    concentrations: Array, model: SignalModel, fieldmap: Array | float, r2star: Array | float
) -> Array:
    """The echoes s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t), from real or complex c, species first."""
    require_model(model)
    c = joining(as_array(concentrations), fieldmap, r2star)
    if not c.ndim or c.shape[0] != len(model.names):
        raise ValueError(
            f"concentrations have shape {tuple(c.shape)}; put the {len(model.names)} species on "
            "the first axis."
        )
    xp = array_namespace(c)
    with devices.on_device(c):
        c = xp.astype(c, devices.complex_dtype(c), copy=False)
        planes = _run(
            operators.forward, [c[i, ...] for i in range(c.shape[0])], model, fieldmap, r2star
        )
        return xp.stack([planes[i] for i in np.argsort(time_order(model))])


def residual(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
) -> Array:
    """The objective f of each voxel: the paper's ½‖R(ξ)s‖², or for "orthogonal" min ½‖s − Mc‖²."""
    kernel = functools.partial(operators.objective, kind=_kind(kind))
    return _on_echoes(kernel, echoes, model, fieldmap, r2star)


def residual_gradient(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "oblique",
) -> Array:
    """∂f/∂(Re ξ) + i·∂f/∂(Im ξ), which is twice the conjugate of the Wirtinger derivative ∂f/∂ξ."""
    kernel = functools.partial(operators.expansion, kind=_kind(kind))
    return _on_echoes(kernel, echoes, model, fieldmap, r2star)[1]


def residual_hessian(
    echoes: Array, model: SignalModel, fieldmap: Array | float, r2star: Array | float
) -> Hessian:
    """The Wirtinger Hessian of the oblique residual."""
    return Hessian(*_on_echoes(operators.hessian, echoes, model, fieldmap, r2star))


def fit_concentrations(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    *,
    kind: str = "orthogonal",
) -> Array:
    """Concentrations at t = 0: by least squares, or for "oblique" the paper's Φ⁺W(−ξ)s."""
    kernel = functools.partial(operators.concentrations, kind=_kind(kind))
    planes = _on_echoes(kernel, echoes, model, fieldmap, r2star)
    with devices.on_device(planes[0]):
        return array_namespace(planes[0]).stack(list(planes))


def project_gradient_bound(
    field: Array, bound: Array | float, *, tolerance: float = 0.02, max_iterations: int = 200_000
) -> Array:
    """The field nearest to `field` with ‖∇field‖ ≤ `bound` in every voxel, in 1D to 3D.

    Gradients are forward differences, zero across the far boundary. NaN and infinite voxels take
    no part and come back unchanged. The iteration stops once the bound holds and the field has
    come to rest, both to `tolerance`, and warns if `max_iterations` comes first.
    """
    field = devices.detached(as_array(field))
    xp = array_namespace(field)
    if not xp.isdtype(field.dtype, ("integral", "real floating")):
        raise TypeError(f"field is {field.dtype}; pass a real fieldmap in Hz.")
    if not 1 <= field.ndim <= 3 or 0 in field.shape:
        raise ValueError(f"field has shape {tuple(field.shape)}; pass one image with 1 to 3 axes.")
    tolerance = checks.number(tolerance, "tolerance", "Hz")
    with devices.on_device(field), policy.job(20 * math.prod(field.shape)):
        field = xp.astype(field, devices.real_dtype(field))
        bound = devices.detached(checks.real_map(bound, field, "bound", "Hz per voxel", True))
        if not axes_in(field.shape):
            return field
        field, bound = field[None, ...], bound[None, ...]
        present = xp.isfinite(field)
        target = xp.where(present, field, 0.0)
        tolerance = max(
            tolerance, 16 * xp.finfo(field.dtype).eps * devices.read(xp.max(xp.abs(target)))[0]
        )
        problem = Problem(
            target, xp.astype(present, field.dtype), [Term("gradient", bound)], axes_of(field)
        )
        result = project_fully(problem, tolerance, checks.count(max_iterations, "max_iterations"))
        if result.gap > tolerance:
            message = (
                f"The projection is only within about {result.gap:.2g} Hz; raise max_iterations "
                "or use float64."
            )
            warnings.warn(message, SeparationWarning, stacklevel=2)
        return xp.where(present, result.x, field)[0, ...]


def _kind(kind: str) -> str:
    if kind not in ("oblique", "orthogonal"):
        raise ValueError(f"kind is {kind!r}; choose 'oblique' or 'orthogonal'.")
    return kind


def _on_echoes(
    kernel: _Operator, echoes: Array, model: SignalModel, fieldmap: Any, r2star: Any
) -> Any:
    require_solvable(model, spare_echoes=0)
    echoes = joining(checked_echoes(echoes, model), fieldmap, r2star)
    with devices.on_device(echoes):
        return _run(kernel, in_time_order(echoes, model), model, fieldmap, r2star)


def _run(
    kernel: _Operator,
    planes: Sequence[Array],
    model: SignalModel,
    fieldmap: Any,
    r2star: Any,
) -> Any:
    like = planes[0]
    fieldmap = checks.real_map(fieldmap, like, "fieldmap", "Hz")
    r2star = checks.real_map(r2star, like, "r2star", "1/s")
    if like.ndim:
        return kernel(planes, fieldmap, r2star, basis_of(model))
    outputs = kernel([z[None] for z in planes], fieldmap[None], r2star[None], basis_of(model))
    return map_leaves(lambda x: x[0], outputs)

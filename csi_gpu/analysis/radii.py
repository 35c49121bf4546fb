"""How close to the truth a descent must start, and how long its steps may be, voxel by voxel."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base.trees import Table
from csi_gpu.data.echoes import check_echoes
from csi_gpu.data.survey import survey_as_one_item
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.kernels.core.basis import TWO_PI, basis_of
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import curvature
from csi_gpu.model.signal_model import SignalModel, require_solvable

_ANGLES = np.arange(48) * 2 * np.pi / 48  # finds the minimum on a circle to about 0.1%
_CIRCLE = Table(np.column_stack([np.sin(_ANGLES), np.where(np.cos(_ANGLES) < 0, -1, 1)]))
_STRIDES_PER_LOBE = 24
_MOST_STRIDES = 48
_METHODS = ("numerical", "lambert", "loose", "tighter")


@dataclass(frozen=True)
class TruePoint:
    """Voxels in a row, scaled, with their true parameters."""

    signals: Signals
    fieldmap: Array
    r2star: Array
    model: SignalModel
    scale: float
    like: Array

    @staticmethod
    @contextlib.contextmanager
    def of(
        echoes: Array, model: SignalModel, fieldmap: Array, r2star: Array, work: int = 1
    ) -> Iterator[TruePoint]:
        require_solvable(model, spare_echoes=0)
        echoes = devices.detach(check_echoes(echoes, model))
        xp = array_namespace(echoes)
        like = echoes[0, ...]
        with devices.on_device(echoes), policy.job(work * math.prod(like.shape)):
            reader = survey_as_one_item(
                xp.reshape(echoes, (echoes.shape[0], -1)), model, needs_phase=False
            )
            maps = (
                checks.real_map(fieldmap, like, "fieldmap", "Hz"),
                checks.real_map(r2star, like, "r2star", "1/s", True),
            )
            field, decay = (xp.reshape(devices.detach(x), (1, -1)) for x in maps)
            scale = reader.scale.values.item()
            yield TruePoint(reader.read(), field, decay, model=model, scale=scale, like=like)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.like.shape)

    def norms(self) -> tuple[Array, Array]:
        return curvature.derivative_norms(
            self.signals.echoes, self.fieldmap, self.r2star, basis_of(self.model)
        )

    def quotient(self, radius: Array) -> Array:
        echoes = self.signals.echoes
        basis = basis_of(self.model)
        return curvature.quotient(
            echoes, self.fieldmap, self.r2star, radius=radius, basis=basis, circle=_CIRCLE
        )

    def as_map(self, values: Array) -> Array:
        xp = array_namespace(values)
        return xp.reshape(xp.where(self.signals.energy > 0, values, 0.0), self.shape)


@for_any_library
def curvature_quotient(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    radius: Array | float,
) -> Array:
    """Return Q(r): the least curvature at `radius` Hz from the truth, over the curvature there.

    Args:
        echoes: Complex and free of noise, of shape (echo, *images), on any device.
        model: The species and echo times.
        fieldmap, r2star: The true ones, in Hz and 1/s: numbers or maps.
        radius: Hz: a number or a map.

    Returns:
        A map of Q, zero without signal.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> round(float(csi_gpu.analysis.curvature_quotient(echoes, model, 50, 40, radius=20)), 2)
        0.93
    """
    with TruePoint.of(echoes, model, fieldmap, r2star, len(_ANGLES)) as point:
        radius = checks.real_map(radius, point.like, "radius", "Hz", True)
        return point.as_map(point.quotient(array_namespace(radius).reshape(radius, (1, -1))))


@for_any_library
def step_limit(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    rho: float = 0.5,
) -> Array:
    """Return the limit on the `step` of `solve`, which is 4/((2 + ρ)·‖R′s‖²).

    Any smaller step converges from within the radius for ρ.

    Args:
        echoes: Complex and free of noise, of shape (echo, *images), on any device.
        model: The species and echo times.
        fieldmap, r2star: The true ones, in Hz and 1/s: numbers or maps.
        rho: The share ρ of the curvature at the truth that must remain, between 0 and 1.

    Returns:
        A map in Hz² over the echoes' units squared, zero without signal.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> step = 0.9 * csi_gpu.analysis.step_limit(echoes, model, 50, 40)
        >>> round(float(csi_gpu.solve(echoes, model, initial=40, step=step).fieldmap))
        50
    """
    _check(rho)
    with TruePoint.of(echoes, model, fieldmap, r2star) as point:
        return point.as_map(4 / (2 + rho) / (point.norms()[0] + TINY)) * point.scale * point.scale


@for_any_library
def convergence_radius(
    echoes: Array,
    model: SignalModel,
    fieldmap: Array | float,
    r2star: Array | float,
    rho: float = 0.5,
    method: str = "numerical",
) -> Array:
    """Return how far from the true ξ the curvature keeps the share ρ of its value.

    Args:
        echoes: Complex and free of noise, of shape (echo, *images), on any device.
        model: The species and echo times.
        fieldmap, r2star: The true ones, in Hz and 1/s: numbers or maps.
        rho: The share ρ of the curvature at the truth that must remain, between 0 and 1.
        method: "numerical" finds the first radius with Q(r) = ρ, up to 2/(last − first echo time).
            "lambert", "loose" and "tighter" are the paper's lower bounds on it, the best last.

    Returns:
        A map in Hz, zero without signal.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> round(float(csi_gpu.analysis.convergence_radius(echoes, model, 50, 40)))
        70
    """
    _check(rho)
    if method not in _METHODS:
        raise ValueError(f"method is {method!r}; choose from {', '.join(_METHODS)}.")
    with TruePoint.of(
        echoes, model, fieldmap, r2star, 1000 if method == "numerical" else 1
    ) as point:
        return point.as_map(
            _numerical(point, rho) if method == "numerical" else _analytic(point, rho, method)
        )


def _check(rho: float) -> None:
    if not 0 < rho < 1:
        raise ValueError(
            f"rho is {rho!r}; pass the share of the curvature to keep, between 0 and 1."
        )


def _numerical(point: TruePoint, rho: float) -> Array:
    xp = array_namespace(point.fieldmap)
    stride = float(1 / (_STRIDES_PER_LOBE * np.ptp(point.model.echo_times)))
    reached = xp.zeros_like(point.fieldmap)
    inside = point.signals.energy > 0
    for _ in range(_MOST_STRIDES - 1):
        inside = inside & (point.quotient(reached + stride) > rho)
        reached = xp.where(inside, reached + stride, reached)
        if not bool(xp.any(inside)):
            break
    return _bisect(lambda radius: point.quotient(radius) > rho, reached, reached + stride, 12)


def _analytic(point: TruePoint, rho: float, method: str) -> Array:
    """Work in the dimensionless terms a = ‖R′s‖²/(τ‖s‖)², b = ‖R″s‖/(τ²‖s‖) and u = τ·radius."""
    xp = array_namespace(point.fieldmap)
    times = point.model.echo_times
    tau = 2 * TWO_PI * float(times.max())
    tau_s = 2 * TWO_PI * float(np.ptp(times))
    first, second = (norm / (point.signals.energy + TINY) for norm in point.norms())
    a = first / tau**2
    b = xp.sqrt(second) / tau**2
    growth = xp.exp(tau_s / TWO_PI * point.r2star)
    ratio = tau_s / tau

    def gamma(u: Array) -> Array:  # 2u·β(τ_S·r₀, τ_S·radius), with β(x, y) = eˣ(eʸ − 1)/y
        return 2 * growth * xp.expm1(ratio * u) / ratio

    largest = ((xp.sqrt(b * b + 8 * (1 - rho) * a) - b) / 4) ** 2  # γ⁺ is a root in √γ
    holds: dict[str, Callable[[Array], Array]] = {
        "lambert": lambda u: 2 * growth * u * xp.exp(ratio * u) <= largest,
        "loose": lambda u: gamma(u) <= largest,
        "tighter": lambda u: (
            xp.sqrt(u * gamma(u)) * b + (1 + xp.sqrt(u)) * gamma(u) <= (1 - rho) * a
        ),
    }
    return _bisect(holds[method], xp.zeros_like(a), a / growth, 40) / tau


def _bisect(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Find the largest value from `low` to `high` at which a monotone condition holds."""
    xp = array_namespace(low)
    for _ in range(steps):
        middle = 0.5 * (low + high)
        good = holds(middle)
        low = xp.where(good, middle, low)
        high = xp.where(good, high, middle)
    return low

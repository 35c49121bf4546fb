"""The paper's method on its own: local descent from a given start."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, Device, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import EchoReader, check_echoes
from csi_gpu.data.sampling import set_batch_apart
from csi_gpu.data.survey import survey_as_one_item
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.basis import TWO_PI
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit.implicit import Reading
from csi_gpu.kernels.fit.maps import make_maps
from csi_gpu.kernels.fit.projection import Term
from csi_gpu.model.signal_model import SignalModel, require_solvable, time_order
from csi_gpu.separation.assembly import announce, assemble, bring_back, count_voxels, place_for_work
from csi_gpu.separation.estimates import estimated_noise
from csi_gpu.separation.estimates import noise_radius as radius_for
from csi_gpu.separation.gradients import with_gradients
from csi_gpu.separation.result import Result
from csi_gpu.solvers import descent
from csi_gpu.solvers.descent import Descent, DescentState, NoiseBall
from csi_gpu.solvers.objectives import objective

_TYPICAL_STEPS = 20  # how much more work than its size a descent is, when weighing a compile
_NOT_AT_REST = (
    "The descent has not converged, but its gradients are those at a solution; raise "
    "max_iterations, or mask the background."
)
_UNKNOWNS = ("both", "fieldmap", "r2star")


class Iterate(NamedTuple):
    """What a callback sees after each step."""

    iteration: int
    fieldmap: Array
    r2star: Array
    objective: float  # before the step


@outside_graphs
@for_any_library
def solve(
    echoes: Array,
    model: SignalModel,
    initial: Array | complex = 1.0,
    gradient_bound: Array | float | None = None,
    *,
    step: Array | float | None = None,
    max_iterations: int = 2500,
    tolerance: float = 1e-3,
    mask: Array | None = None,
    unknowns: str = "both",
    laplacian_bound: Array | float | None = None,
    r2star_tv: float = 0.0,
    noise_radius: Array | float | str | None = None,
    regularization: float = 0.0,
    callback: Callable[[Iterate], bool | None] | None = None,
    backend: str | None = None,
    device: Device = None,
    differentiable: bool = False,
    echo_axis: int = 0,
    spatial_dims: int | None = None,
) -> Result:
    """Minimise Σ ½‖R(ξ)s‖² over ξ = fieldmap + i·R2*/2π by projected gradient descent.

    The method is local: a start far from the true field swaps species. `separate` finds a start.

    Args:
        echoes: Complex; by default of shape (echo, y, x) or (echo, *batch, z, y, x).
        model: The species and echo times.
        initial: The first ξ in Hz, a number or a map. A real one starts R2* at zero.
        gradient_bound: The limit on ‖∇fieldmap‖ in Hz per voxel. Without any bound the voxels
            are independent, and a fixed `step` gives the paper's Wirtinger flow.
        step: The paper's α in ξ ← ξ − α·conj(∂f/∂ξ), a number or a map; see
            `analysis.step_limit`. By default each voxel's step follows its curvature.
        max_iterations: The most steps to take.
        tolerance: Stop once a step moves no voxel of bright tissue by more Hz than this.
        mask: The voxels to fit.
        unknowns: "both", or "fieldmap" or "r2star" to hold the other at `initial`.
        laplacian_bound: The limit on the fieldmap's |Laplacian| at interior voxels, in Hz.
        r2star_tv: Adds this weight times Σ‖∇R2*‖ to the objective.
        noise_radius: δ, or "auto". The signal s becomes an unknown with ‖echoes − s‖ ≤ δ.
        regularization: ε, which adds ε‖s‖² to the objective under a noise radius.
        callback: Called after each step with a named tuple of `iteration`, `fieldmap`, `r2star`
            and the `objective` before it. Returning True stops the descent.
        backend, device, echo_axis, spatial_dims: As for `separate`.
        differentiable: As for `separate`. It excludes bounds, `r2star_tv` and `noise_radius`.

    Returns:
        A `Result`, with the history in `objective` and, from a noise ball, the estimate `signal`.
        It has no maps of noise, confidence or validity.

    Raises:
        ValueError: Shapes do not match, there are too few echoes, or options exclude each other.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> result = csi_gpu.solve(echoes, model, initial=30)
        >>> round(float(result.fieldmap)), round(float(result.r2star)), result.converged
        (50, 40, True)
    """
    require_solvable(model)
    echoes = check_echoes(echoes, model, echo_axis)
    dims = checks.spatial_dims(spatial_dims, echoes.shape[1:])
    options = _Options(
        bounds={"gradient": gradient_bound, "laplacian": laplacian_bound},
        step=step,
        max_iterations=checks.count(max_iterations, "max_iterations"),
        tolerance=checks.number(tolerance, "tolerance", "Hz"),
        unknowns=unknowns,
        r2star_tv=checks.number(r2star_tv, "r2star_tv", "the objective's units per 1/s"),
        noise_radius=noise_radius,
        regularization=checks.number(regularization, "regularization", "no unit"),
        callback=callback,
        differentiable=bool(differentiable),
    )
    with devices.memory_advice("Solve fewer slices at a time, or pass complex64 data."):
        given = place_for_work(echoes, backend, device, differentiable)
        work = _TYPICAL_STEPS * math.prod(echoes.shape[1:])
        with devices.on_device(given.detached), policy.job(work) as log:
            inputs = _ScaledInput.of(given.detached, model, mask, dims)
            result = _solve(inputs, initial, options, given.tracked, log)
        return announce(bring_back(result, given.placed))


@dataclass(frozen=True)
class _Options:
    bounds: Mapping[str, Any]
    step: Any
    max_iterations: int
    tolerance: float
    unknowns: str
    r2star_tv: float
    noise_radius: Any
    regularization: float
    callback: Callable[[Iterate], bool | None] | None
    differentiable: bool

    def __post_init__(self) -> None:
        if self.unknowns not in _UNKNOWNS:
            raise ValueError(f"unknowns is {self.unknowns!r}; choose from {', '.join(_UNKNOWNS)}.")
        if self.unknowns == "r2star" and any(b is not None for b in self.bounds.values()):
            raise ValueError(
                "unknowns='r2star' fixes the fieldmap, so it cannot be bounded; drop the bound."
            )
        if self.unknowns == "fieldmap" and self.r2star_tv:
            raise ValueError("unknowns='fieldmap' fixes R2*, so r2star_tv cannot act; drop it.")
        if isinstance(self.noise_radius, str) and self.noise_radius != "auto":
            raise ValueError(f"noise_radius is {self.noise_radius!r}; pass 'auto' or a radius.")
        if self.regularization and self.noise_radius is None:
            raise ValueError("regularization acts inside a noise ball; pass noise_radius too.")
        limits = (*self.bounds.values(), self.noise_radius, self.r2star_tv or None)
        if self.differentiable and any(limit is not None for limit in limits):
            raise ValueError(
                "solve is differentiable only without bounds, r2star_tv and noise_radius; drop "
                "them, or use separate, which allows a gradient_bound."
            )


@dataclass(frozen=True)
class _ScaledInput:
    """The echoes as the kernels see them: scaled, and behind an axis of one item."""

    model: SignalModel
    like: Array  # one of the caller's images
    batch: tuple[int, ...]  # its first axes
    mask: Array | None
    reader: EchoReader
    signals: Signals
    scale: float

    @staticmethod
    def of(echoes: Array, model: SignalModel, mask: Any, spatial_dims: int) -> "_ScaledInput":
        xp = array_namespace(echoes)
        like = echoes[0, ...]
        shape = set_batch_apart(like.shape, spatial_dims)
        if mask is not None:
            mask = xp.reshape(checks.check_mask(mask, like), shape)
        reader = survey_as_one_item(xp.reshape(echoes, (echoes.shape[0], *shape)), model, mask)
        return _ScaledInput(
            model=model,
            like=like,
            batch=tuple(like.shape[: like.ndim - spatial_dims]),
            mask=mask,
            reader=reader,
            signals=reader.read(),
            scale=reader.scale.values.item(),
        )

    def given(self, value: Any, name: str, unit: str, non_negative: bool = True) -> Array:
        value = devices.detach(value)
        checked = checks.real_map(value, self.like, name, unit, non_negative)
        return array_namespace(checked).reshape(checked, self.signals.energy.shape)

    def shaped(self, x: Array) -> Array:
        """Give a map, or a stack of them, the caller's shape."""
        stack = x.shape[: x.ndim - len(self.signals.energy.shape)]
        return array_namespace(x).reshape(x, (*stack, *self.like.shape))


def _solve(
    inputs: _ScaledInput,
    initial: Any,
    options: _Options,
    source: Array | None,
    log: policy.LaunchLog,
) -> Result:
    model = inputs.model
    signals = inputs.signals
    scale = inputs.scale
    shaped = inputs.shaped
    noise = _noise_by_item(inputs) if isinstance(options.noise_radius, str) else None
    plan = _descent(inputs, options, noise)
    callback = options.callback

    def report(state: DescentState) -> bool:
        value = devices.read(state.objective[-1])[0] / scale / scale
        iterate = Iterate(len(state.objective), shaped(state.fieldmap), shaped(state.r2star), value)
        return bool(callback and callback(iterate))

    state = descent.descend(
        signals,
        _first_state(initial, inputs),
        plan,
        max_iterations=options.max_iterations,
        tolerance=options.tolerance,
        callback=report if callback else None,
    )
    estimate = signals._replace(echoes=state.signal)
    found = make_maps(estimate, state.fieldmap, state.r2star, plan.goal, 1 / scale)
    bounds = {term.operator: term.size for term in plan.field_terms}
    found = found._replace(gradient_bound=bounds.get("gradient"))
    final = map_leaves(shaped, found)
    notes = []
    if source is not None:
        reading = Reading(order=time_order(model), scale=inputs.reader.scale, sign=1.0, errors=None)
        source = array_namespace(source).reshape(source, (-1, *signals.energy.shape))
        final = with_gradients(final, source, reading, plan.goal)
        notes = [] if state.converged else [_NOT_AT_REST]
    violation = descent.largest_violation(state.fieldmap, signals.energy, plan.field_terms)
    return assemble(
        final,
        count_voxels(final.mask, inputs.mask),
        model,
        log,
        notes=notes,
        signal=None if plan.ball is None else _estimate(state, inputs),
        field_strength=model.field_strength,
        iterations=len(state.objective),
        converged=state.converged,
        bound_violation=devices.read(violation)[0],
        objective=descent.history(state) / scale / scale,
        noise_std=noise if noise is None or noise.ndim else float(noise),
        r2star_corrected=options.unknowns != "fieldmap",
    )


def _noise_by_item(inputs: _ScaledInput) -> np.ndarray:
    values = inputs.reader.echoes.values
    mask = inputs.reader.echoes.mask
    noise = np.zeros(inputs.batch)
    for item in np.ndindex(noise.shape):
        own = None if mask is None else mask[(0, *item, ...)]
        reader = survey_as_one_item(values[(slice(None), 0, *item, ...)], inputs.model, own)
        noise[item] = estimated_noise(reader, inputs.model)
    return noise


def _descent(inputs: _ScaledInput, options: _Options, noise: np.ndarray | None) -> Descent:
    """Return the problem in the kernels' units."""
    xp = array_namespace(inputs.signals.energy)
    model = inputs.model
    scale = inputs.scale
    length = ball = None
    if options.step is not None:  # the kernels' gradient is twice conj(∂f/∂ξ)
        length = inputs.given(options.step, "step", "Hz²") * (0.5 / scale) / scale
        if not bool(xp.any(length > 0)):
            raise ValueError("step is zero; pass a positive step, or None for automatic ones.")
    if options.noise_radius is not None:
        radius = options.noise_radius
        if noise is not None:
            by_item = radius_for(model, 1) * noise[(..., *[None] * (inputs.like.ndim - noise.ndim))]
            radius = by_item * np.ones(inputs.like.shape) if noise.ndim else float(by_item.item())
        radius = inputs.given(radius, "noise_radius", "the echoes' units") * scale
        ball = NoiseBall(radius, descent.squared_projector(model), options.regularization or None)
    bounds = [
        Term(name, inputs.given(bound, f"{name}_bound", "Hz per voxel"))
        for name, bound in options.bounds.items()
        if bound is not None
    ]
    penalties = []
    if options.r2star_tv:  # the projection works on R2*, which is 2π·Im ξ
        weight = options.r2star_tv * TWO_PI**2 * scale * scale
        penalties.append(Term("gradient", xp.full_like(inputs.signals.energy, weight), True))
    return Descent(objective(model, "oblique", options.unknowns), length, bounds, penalties, ball)


def _first_state(initial: Any, inputs: _ScaledInput) -> DescentState:
    initial = as_array(initial)
    signals = inputs.signals
    own = array_namespace(initial)
    xp = array_namespace(signals.energy)
    is_complex = own.isdtype(initial.dtype, "complex floating")
    parts = (own.real(initial), own.imag(initial)) if is_complex else (initial, 0.0)
    fieldmap, decay = (
        xp.where(signals.energy > 0, inputs.given(x, "initial", "Hz", False), 0.0) for x in parts
    )
    if not bool(xp.all(xp.isfinite(fieldmap) & xp.isfinite(decay))):
        raise ValueError("initial is NaN or infinite where there is signal; pass finite values.")
    return DescentState(fieldmap, TWO_PI * decay, signals.echoes)


def _estimate(state: DescentState, inputs: _ScaledInput) -> Array:
    """Return the estimated signal, in the caller's units and order of echoes."""
    in_callers_order = [state.signal[i] for i in np.argsort(time_order(inputs.model))]
    return inputs.shaped(preparation.join(in_callers_order, 1 / inputs.scale))

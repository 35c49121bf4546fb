"""The paper's method on its own: local descent from a given start."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends import devices, policy
from csi_gpu.backends.selection import as_array, place
from csi_gpu.backends.trees import map_leaves
from csi_gpu.backends.types import Array, Device
from csi_gpu.inputs import checks
from csi_gpu.inputs.source import Source, survey
from csi_gpu.kernels import maps, preparation
from csi_gpu.kernels.basis import TWO_PI
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.projection import Term
from csi_gpu.model.signal_model import SignalModel, require_solvable, time_order
from csi_gpu.separation.assembly import assemble
from csi_gpu.separation.estimates import estimated_noise
from csi_gpu.separation.estimates import noise_radius as radius_for
from csi_gpu.separation.result import Result
from csi_gpu.solvers import descent
from csi_gpu.solvers.descent import Descent, NoiseBall, State
from csi_gpu.solvers.objectives import objective

_UNKNOWNS = ("both", "fieldmap", "r2star")


class Iterate(NamedTuple):
    """What a callback sees after each step."""

    iteration: int
    fieldmap: Array
    r2star: Array
    objective: float  # before the step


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
) -> Result:
    """Minimise Σ ½‖R(ξ)s‖² over ξ = fieldmap + i·R2*/2π by projected gradient descent.

    The method is local: a start far from the true field swaps species. `separate` finds a start.

    Args:
        echoes: Complex, echo first. The last three axes are space; any before them are a batch.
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
        callback: Called with an `Iterate` after each step. Returning True stops the descent.
        backend, device: As for `separate`.
    """
    require_solvable(model)
    echoes = devices.detached(checks.checked_echoes(echoes, model))
    max_iterations = checks.count(max_iterations, "max_iterations")
    tolerance = checks.number(tolerance, "tolerance", "Hz")
    weight = checks.number(r2star_tv, "r2star_tv", "the objective's units per 1/s")
    epsilon = checks.number(regularization, "regularization", "no unit")
    _check_combination(
        unknowns,
        gradient_bound is not None or laplacian_bound is not None,
        weight,
        noise_radius,
        epsilon,
    )
    echoes = place(echoes, backend, device)
    with devices.on_device(echoes), policy.job(20 * math.prod(echoes.shape[1:])) as job:
        xp, like = array_namespace(echoes), echoes[0, ...]

        def as_map(value: Any, name: str, unit: str, non_negative: bool = True) -> Array:
            return _image(devices.detached(checks.real_map(value, like, name, unit, non_negative)))

        mask = checks.checked_mask(mask, like)
        source = survey(
            [_image(z) for z in checks.in_time_order(echoes, model)],
            None if mask is None else _image(mask),
        )
        volume, scale = source.read(), source.scale
        bounds = {"gradient": gradient_bound, "laplacian": laplacian_bound}
        terms = [
            Term(name, as_map(b, f"{name}_bound", "Hz per voxel"))
            for name, b in bounds.items()
            if b is not None
        ]
        noise, ball = None, None
        if noise_radius is not None:
            if isinstance(noise_radius, str):
                noise = estimated_noise(source, model)
                noise_radius = radius_for(model, noise)
            radius = as_map(noise_radius, "noise_radius", "the echoes' units") * scale
            ball = NoiseBall(radius, descent.squared_projector(model), epsilon or None)
        plan = Descent(
            goal=objective(model, "oblique", unknowns),
            # The kernels' gradient is twice conj(∂f/∂ξ), and their signal is scaled.
            length=None
            if step is None
            else _positive(as_map(step, "step", "Hz²")) * (0.5 / scale) / scale,
            field_terms=terms,
            # The projection works on R2*, which is 2π times the imaginary part of ξ.
            r2star_terms=[
                Term("gradient", xp.full_like(volume.energy, weight * (TWO_PI * scale) ** 2), True)
            ]
            if weight
            else [],
            ball=ball,
        )

        def shaped(x: Array) -> Array:
            return xp.reshape(x, like.shape)

        def report(state: State) -> bool:
            assert callback is not None
            value = devices.read(state.objective[-1])[0] / scale**2
            return bool(
                callback(
                    Iterate(
                        len(state.objective), shaped(state.fieldmap), shaped(state.r2star), value
                    )
                )
            )

        state = _first_state(initial, volume, as_map)
        state = descent.descend(
            volume, state, plan, max_iterations, tolerance, report if callback else None
        )
        point = (state.signal, volume.energy, state.fieldmap, state.r2star)
        final = map_leaves(shaped, maps.maps(*point, plan.goal, 1 / scale, None, None))
        return assemble(
            final._replace(concentrations=xp.stack(final.concentrations)),
            *(shaped(volume.energy > 0), mask, model, job, []),
            gradient_bound=None if gradient_bound is None else shaped(terms[0].size),
            signal=None
            if ball is None
            else xp.reshape(_estimate(state, source, model), echoes.shape),
            field_strength=model.field_strength,
            iterations=len(state.objective),
            converged=state.converged,
            bound_violation=devices.read(
                descent.largest_violation(state.fieldmap, volume.energy, terms)
            )[0],
            objective=descent.history(state) / scale**2,
            noise_std=noise,
            r2star_corrected=unknowns != "fieldmap",
        )


def _check_combination(
    unknowns: str, bounded: bool, weight: float, radius: Any, epsilon: float
) -> None:
    if unknowns not in _UNKNOWNS:
        raise ValueError(f"unknowns is {unknowns!r}; choose from {', '.join(_UNKNOWNS)}.")
    if unknowns == "r2star" and bounded:
        raise ValueError(
            "unknowns='r2star' holds the fieldmap fixed, so it cannot be bounded; drop the bound."
        )
    if unknowns == "fieldmap" and weight:
        raise ValueError("unknowns='fieldmap' holds R2* fixed, so r2star_tv cannot act; drop it.")
    if isinstance(radius, str) and radius != "auto":
        raise ValueError(f"noise_radius is {radius!r}; pass 'auto', a number or a map.")
    if epsilon and radius is None:
        raise ValueError(
            "regularization acts on the signal inside a noise ball; pass noise_radius too."
        )


def _image(x: Array) -> Array:
    return x if x.ndim else x[None]


def _positive(step: Array) -> Array:
    xp = array_namespace(step)
    if not bool(xp.any(step > 0)):
        raise ValueError("step is zero; pass a positive step, or None to let each voxel choose.")
    return step


def _first_state(initial: Any, volume: Volume, as_map: Callable[..., Array]) -> State:
    initial, xp = as_array(initial), array_namespace(volume.energy)
    own = array_namespace(initial)
    parts = (
        (own.real(initial), own.imag(initial))
        if own.isdtype(initial.dtype, "complex floating")
        else (initial, 0.0)
    )
    fieldmap, decay = (
        xp.where(volume.energy > 0, as_map(x, "initial", "Hz", False), 0.0) for x in parts
    )
    if not bool(xp.all(xp.isfinite(fieldmap) & xp.isfinite(decay))):
        raise ValueError(
            "initial is NaN or infinite where there is signal; pass finite values in Hz."
        )
    return State(fieldmap, TWO_PI * decay, volume.echoes)


def _estimate(state: State, source: Source, model: SignalModel) -> Array:
    """The estimated signal, in the caller's units and order of echoes."""
    planes = preparation.join(state.signal, 1 / source.scale)
    return array_namespace(planes[0]).stack([planes[i] for i in np.argsort(time_order(model))])

"""The least-squares fit of a voxel: the orthogonal residual ½‖s − Mc‖² with M = W(ξ)Φ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Factors,
    Vector,
    dot,
    factorize,
    inner,
    minus,
    norm2,
    scale_each,
    total,
    unit,
)
from csi_gpu.kernels.core.basis import TWO_PI, Basis, decays, evolution_over, rotations
from csi_gpu.kernels.fit.oblique import Expansion


class Fit(NamedTuple):
    """Vectors are in the frame that turns with the field, and times count from the first echo."""

    concentrations: list[Complex]
    signal: list[Complex]
    error: list[Complex]
    decay: list[Plane]
    gram: Factors  # MᴴM


def fit(xp: Namespace, echoes: Vector, fieldmap: Plane, r2star: Plane, basis: Basis) -> Fit:
    """Fit c = M⁺s"""
    turned = scale_each(echoes, rotations(xp, -fieldmap, basis))
    decay = decays(xp, r2star, basis)
    gram = factorize(xp, gram_triangle(decay, basis))
    return fit_with(gram.solve(correlate(turned, decay, basis)), turned, decay, gram, basis)


def fit_with(
    c: list[Complex], turned: Vector, decay: list[Plane], gram: Factors, basis: Basis
) -> Fit:
    signal = scale_each(synthesize(c, basis), decay)
    return Fit(c, signal, minus(turned, signal), decay, gram)


def expansion(fitted: Fit, basis: Basis) -> Expansion:
    """Return the objective, its exact gradient and its Gauss–Newton curvature, c eliminated."""
    slope = scale_each(fitted.signal, basis.times)  # ∂(Mc)/∂ξ over 2πi
    unexplained = norm2(slope) - fitted.gram.quadratic(correlate(slope, fitted.decay, basis))
    gradient = inner(slope, fitted.error).times_i() * TWO_PI
    return Expansion(0.5 * norm2(fitted.error), gradient, TWO_PI**2 * unexplained)


def variance(
    xp: Namespace,
    fitted: Fit,
    weights: Vector,
    basis: Basis,
    free_r2star: bool,
    known: tuple[Any, Any] = (0, 0),
) -> Plane:
    """Return the Cramér–Rao variance of Re Σ weights·c under unit noise in each real component.

    `known` is the curvature that priors add to the field and to R2*.
    """
    slope = scale_each(fitted.signal, basis.times)
    drift = dot(weights, fitted.gram.solve(correlate(slope, fitted.decay, basis))) * TWO_PI
    curvature = xp.maximum(expansion(fitted, basis).curvature, TINY)
    result = fitted.gram.quadratic([w.conj() for w in weights])
    result = result + drift.im * drift.im / (curvature + known[0])
    return result + drift.re * drift.re / (curvature + known[1]) if free_r2star else result


def tangents(xp: Namespace, fitted: Fit, basis: Basis) -> list[list[Complex]]:
    """Return an orthonormal basis of the changes in the signal that c and ξ can make."""
    columns = [scale_each(column, fitted.decay) for column in basis.columns]
    found: list[list[Complex]] = []
    for vector in (*columns, scale_each(fitted.signal, [t / basis.times[-1] for t in basis.times])):
        vector = beside(found, vector)
        inverse_length = 1 / xp.sqrt(norm2(vector) + TINY)
        found.append([z * inverse_length for z in vector])
    return found


def beside(orthonormal: Sequence[Vector], vector: Vector) -> list[Complex]:
    """Return the part of `vector` that those cannot make."""
    for earlier in orthonormal:
        overlap = inner(earlier, vector)
        vector = minus(vector, [z * overlap for z in earlier])
    return list(vector)


def align_error(xp: Namespace, fitted: Fit) -> list[Complex]:
    """Return the residual without the voxel's own phase.

    A wrong model then leaves the same in neighbours.
    """
    turn = unit(xp, total(fitted.concentrations)).conj()
    return [r * turn for r in fitted.error]


def incoherence(xp: Namespace, concentrations: Vector) -> Plane:
    """Return 0 for species in phase at t = 0, as in any gradient echo, and 1 if they cancel."""
    size = total(xp.sqrt(c.abs2()) for c in concentrations)
    return 1 - total(concentrations).abs2() / (size * size + TINY)


def at_time_zero(
    xp: Namespace, concentrations: Vector, fieldmap: Plane, r2star: Plane, basis: Basis
) -> list[Complex]:
    back = evolution_over(xp, -fieldmap, -r2star, basis.first_time)
    return [c * back for c in concentrations]


def synthesize(concentrations: Vector, basis: Basis) -> list[Complex]:
    """Return Φc"""
    return [dot(row, concentrations) for row in zip(*basis.columns, strict=True)]


def correlate(vector: Vector, decay: list[Plane], basis: Basis) -> list[Complex]:
    """Return Mᴴ·vector"""
    decayed = scale_each(vector, decay)
    return [inner(column, decayed) for column in basis.columns]


def gram_triangle(decay: list[Plane], basis: Basis) -> list[list[Complex]]:
    """Return the lower triangle of MᴴM."""
    weights = [d * d for d in decay]
    return [[total(scale_each(product, weights)) for product in row] for row in basis.products]

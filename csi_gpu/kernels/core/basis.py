"""A signal model as kernel constants, and the evolution W(ξ) of a signal over its echoes."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import as_constants
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import ONE, Complex, Vector, phasor
from csi_gpu.model.signal_model import SignalModel, has_even_spacing, time_order

TWO_PI = 2 * math.pi


class Basis(NamedTuple):
    """Times count from the first echo, which keeps exponentials near 1 and changes no residual."""

    first_time: float
    times: Sequence[float]
    gaps: Sequence[float]  # a single one if the spacing is even
    columns: Sequence[Vector]  # Φ, species first
    products: Sequence[Sequence[Vector]]  # conj(Φₗ)·Φₘ for m ≤ l
    orthonormal: Sequence[Vector]  # Q, with range(Q) = range(Φ)
    pseudoinverse: Sequence[Vector]  # Φ⁺
    is_fat: Sequence[int]


@functools.lru_cache(maxsize=64)
def basis_of(model: SignalModel) -> Basis:
    order = time_order(model)
    times = model.echo_times[order]
    columns = model.matrix[order].T
    gaps = np.diff(times)
    if has_even_spacing(model):
        gaps = gaps.mean(keepdims=True)
    return as_constants(
        Basis(
            first_time=float(times[0]),
            times=[0, *(times[1:] - times[0]).tolist()],
            gaps=gaps.tolist(),
            columns=[as_vector(column) for column in columns],
            products=[
                [as_vector(column.conj() * other) for other in columns[: i + 1]]
                for i, column in enumerate(columns)
            ],
            orthonormal=[as_vector(column) for column in np.linalg.qr(columns.T)[0].T],
            pseudoinverse=[as_vector(row) for row in np.linalg.pinv(columns.T)],
            is_fat=[int(flag) for flag in model.is_fat],
        )
    )


def with_columns(basis: Basis, columns: Sequence[Vector]) -> Basis:
    """Return, inside a kernel, the basis of another Φ, for the orthogonal and common-phase fits."""
    products = [
        [
            *([a.conj() * b for a, b in zip(column, other, strict=True)] for other in columns[:i]),
            [Complex(z.abs2(), 0) for z in column],
        ]
        for i, column in enumerate(columns)
    ]
    return basis._replace(columns=columns, products=products)


def as_vector(values: np.ndarray) -> list[Complex]:
    """Prepare host values for a kernel. Water's ones, and zero imaginary parts, are compiled in."""
    if np.all(values == 1):
        return [ONE] * len(values)
    is_real = np.abs(values.imag).max() <= 1e-15 * np.abs(values).max()
    return [Complex(float(z.real), 0 if is_real else float(z.imag)) for z in values]


def rotations(xp: Namespace, fieldmap: Plane, basis: Basis) -> list[Complex]:
    """Return exp(2πi·φ·t) at each echo. Even spacing needs one sine and one cosine in all."""
    return _products([phasor(xp, TWO_PI * fieldmap * gap) for gap in basis.gaps], ONE, basis)


def decays(xp: Namespace, r2star: Plane, basis: Basis) -> list[Plane]:
    """Return exp(−R2*·t) at each echo."""
    return _products([xp.exp(-r2star * gap) for gap in basis.gaps], 1, basis)


def evolution(xp: Namespace, fieldmap: Plane, r2star: Plane, basis: Basis) -> list[Complex]:
    """Return the diagonal of W(ξ): exp(2πi·φ·t − R2*·t) at each echo."""
    return _products([evolution_over(xp, fieldmap, r2star, gap) for gap in basis.gaps], ONE, basis)


def evolution_over(xp: Namespace, fieldmap: Plane, r2star: Plane, time: float) -> Complex:
    return phasor(xp, TWO_PI * fieldmap * time) * xp.exp(-r2star * time)


def _products(factors: list[Any], one: Any, basis: Basis) -> list[Any]:
    steps = itertools.islice(itertools.cycle(factors), len(basis.times) - 1)
    return [one, *itertools.accumulate(steps, operator.mul)]

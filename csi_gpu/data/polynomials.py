"""Polynomials over an image: a smooth error for each echo, and the sums that fit one."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.devices import constant, exact_matmul
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import PerItem, as_constants, per_item
from csi_gpu.compiler.replay import operation
from csi_gpu.data.sampling import Index, in_three
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import echo_errors

DEGREE = 3  # concomitant fields are quadratic, and gradient delays linear; one more for the rest
TERMS = sorted(
    (p for p in itertools.product(range(DEGREE + 1), repeat=3) if sum(p) <= DEGREE), key=sum
)
_POWERS = as_constants(TERMS)
_SUMS = (2 * DEGREE + 1,) * 3  # the powers in a product of two terms
MOMENTS = math.prod(_SUMS)
PRODUCTS = np.array([[np.ravel_multi_index(np.add(a, b), _SUMS) for a in TERMS] for b in TERMS])


class Axis(NamedTuple):
    """Evenly spaced coordinates. They run from −1 to 1 over the image."""

    first: float
    step: float
    size: int


Coordinates = tuple[Axis, ...]  # along z, y and x


def coordinates_of(shape: tuple[int, ...], index: Index = ()) -> Coordinates:
    picked = (range(n)[part] for n, part in zip(shape, in_three(index), strict=True))
    return tuple(
        Axis((2 * some.start + 1) / n - 1, 2 * some.step / n, len(some))
        for n, some in zip(shape, picked, strict=True)
    )


def coefficients_of(errors: np.ndarray) -> PerItem:
    """Echo k of an item carries exp(Σ errors[item, k, i]·zᵃyᵇxᶜ), with (a, b, c) = TERMS[i]."""
    return per_item(np.ascontiguousarray(errors, complex)[..., None].view(float))


def without_errors(signals: Signals, errors: PerItem, coordinates: Coordinates) -> Signals:
    return echo_errors.remove(signals.echoes, for_kernels(errors, coordinates))


def for_kernels(errors: Any, coordinates: Coordinates) -> echo_errors.Errors:
    return echo_errors.Errors([axis[:2] for axis in coordinates], _POWERS, errors)


@functools.lru_cache(maxsize=64)
def terms_for(coordinates: Coordinates, degree: int = DEGREE) -> tuple[int, ...]:
    """The indices in TERMS that a sample of this shape can show."""
    powers, sizes = np.array(TERMS), [axis.size for axis in coordinates]
    is_shown = (powers < sizes).all(axis=1) & (powers.sum(axis=1) <= degree)
    return tuple(np.flatnonzero(is_shown).tolist())


def least_squares(weight: Array, pull: Array, coordinates: Coordinates, degree: int) -> np.ndarray:
    """The coefficients [item, term] of the polynomial nearest to pull/weight, by that weight."""
    planes = array_namespace(weight).stack([weight, pull])
    sums = moments(Later(row_moments(planes, coordinates)), coordinates)
    terms, coefficients = terms_for(coordinates, degree), np.zeros((sums.shape[1], len(TERMS)))
    matrix, right = sums[0][:, PRODUCTS[np.ix_(terms, terms)]], sums[1][:, PRODUCTS[0, terms]]
    coefficients[:, terms] = (np.linalg.pinv(matrix, 1e-5) @ right[..., None])[..., 0]
    return coefficients


@operation
def row_moments(planes: Array, coordinates: Coordinates) -> Array:
    """Σ plane·xᶜ along each row, as (plane, item, row, c).

    There is one product for each plane and item, so that its rounding does not depend on the batch.
    """
    x = _powers_of(coordinates[-1])
    rows = array_namespace(planes).reshape(planes, (*planes.shape[:2], -1, len(x)))
    return exact_matmul(rows, constant(x, rows))


def moments(of_rows: Later, coordinates: Coordinates) -> np.ndarray:
    """Σ plane·zᵃyᵇxᶜ as [plane, item, (a, b, c)], with two terms' product at `PRODUCTS`."""
    (z, y, _), over_x = map(_powers_of, coordinates), of_rows.get()
    over_y = y.T @ over_x.reshape(-1, len(y), _SUMS[2])
    return (z.T @ over_y.reshape(-1, len(z), _SUMS[1] * _SUMS[2])).reshape(*over_x.shape[:2], -1)


@functools.lru_cache(maxsize=64)
def _powers_of(axis: Axis) -> np.ndarray:
    return np.vander(axis.first + axis.step * np.arange(axis.size), _SUMS[0], increasing=True)

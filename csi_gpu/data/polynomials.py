"""Polynomials over an image: a smooth error for each echo, and the sums that fit one."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.routines import COLUMNS
from csi_gpu.compiler.base.trees import PerItem, Table, as_constants, per_item
from csi_gpu.data.fetching import fetch
from csi_gpu.data.sampling import Index, in_three
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import echo_errors
from csi_gpu.tuning.echo_errors import GUESS_RIDGE

DEGREE = 3  # concomitant fields are quadratic, and gradient delays linear; one more for the rest
TERMS = sorted(
    (p for p in itertools.product(range(DEGREE + 1), repeat=3) if sum(p) <= DEGREE), key=sum
)
_POWERS = as_constants(TERMS)
_HIGHEST = 2 * DEGREE  # power in a product of two terms
_ACROSS_ROWS = [(a, b) for a in range(_HIGHEST + 1) for b in range(_HIGHEST + 1 - a)]
MOMENTS = len(_ACROSS_ROWS) * COLUMNS


def _place_of(a: int, b: int, c: int) -> int:
    return _ACROSS_ROWS.index((a, b)) * COLUMNS + c


# Where the moment of two terms' product lies among those of `measure_moments`.
PRODUCTS = np.array([[_place_of(*np.add(one, other)) for one in TERMS] for other in TERMS])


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


def remove_errors(signals: Signals, errors: PerItem, coordinates: Coordinates) -> Signals:
    return echo_errors.remove(signals.echoes, for_kernels(errors, coordinates))


def for_kernels(errors: Any, coordinates: Coordinates) -> echo_errors.Errors:
    return echo_errors.Errors([axis[:2] for axis in coordinates], _POWERS, errors)


@functools.lru_cache(maxsize=64)
def terms_for(coordinates: Coordinates, degree: int = DEGREE) -> tuple[int, ...]:
    """List the indices in TERMS that a sample of this shape can show."""
    powers = np.array(TERMS)
    sizes = [axis.size for axis in coordinates]
    is_shown = (powers < sizes).all(axis=1) & (powers.sum(axis=1) <= degree)
    return tuple(np.flatnonzero(is_shown).tolist())


def fit_polynomial(weighted: Array, coordinates: Coordinates, degree: int) -> np.ndarray:
    """Fit coefficients [item, term] to pull/weight, given a stack of weight and pull."""
    weight, pull = fetch(measure_moments(weighted, coordinates))
    terms = terms_for(coordinates, degree)
    matrix = weight[:, PRODUCTS[np.ix_(terms, terms)]]
    right = pull[:, PRODUCTS[0, terms], None]
    coefficients = np.zeros((len(weight), len(TERMS)))
    coefficients[:, terms] = (np.linalg.pinv(matrix, GUESS_RIDGE) @ right)[..., 0]
    return coefficients


def measure_moments(planes: Array, coordinates: Coordinates) -> Array:
    """Compute Σ plane·zᵃyᵇxᶜ, as (plane, item, moment); first along each row, and then across."""
    xp = array_namespace(planes)
    along_rows, across_rows = _tables_of_powers(coordinates)
    rows = xp.reshape(planes, (*planes.shape[:2], -1, coordinates[-1].size))
    moments = arrays.column_products(arrays.row_products(rows, along_rows), across_rows)
    return xp.reshape(moments, (*planes.shape[:2], MOMENTS))


@functools.lru_cache(maxsize=64)
def _tables_of_powers(coordinates: Coordinates) -> tuple[Table, Table]:
    z, y, x = (axis.first + axis.step * np.arange(axis.size) for axis in coordinates)
    across_rows = [np.outer(z**a, y**b).ravel() for a, b in _ACROSS_ROWS]
    return Table(np.vander(x, COLUMNS, increasing=True)), Table(across_rows)

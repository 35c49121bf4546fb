"""Polynomials over an image: a smooth error for each echo, and the sums that fit one."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import constant, exact_matmul, to_host
from csi_gpu.backends.types import Array
from csi_gpu.compiler.trees import as_constants
from csi_gpu.kernels import echo_errors
from csi_gpu.kernels.arithmetic import Complex
from csi_gpu.kernels.preparation import Signals

DEGREE = 3  # concomitant fields are quadratic, and gradient delays linear; one more for the rest
TERMS = sorted(
    (p for p in itertools.product(range(DEGREE + 1), repeat=3) if sum(p) <= DEGREE), key=sum
)


class Coordinates(tuple[np.ndarray, ...]):
    """Along z, y and x, from −1 to 1 over the image."""

    _planes: Sequence[Array] = ()

    def planes(self, like: Array) -> Sequence[Array]:
        """The same for each voxel, on the device. They are made only once."""
        if not self._planes:
            zero = array_namespace(like).zeros_like(like)
            self._planes = [zero + constant(along, zero) for along in np.ix_(*self)]
        return self._planes


@dataclass(frozen=True)
class EchoErrors:
    """Echo k carries the factor exp(Σ coefficients[k, i]·zᵃyᵇxᶜ), with (a, b, c) = TERMS[i]."""

    coefficients: np.ndarray

    def remove(self, signals: Signals, coordinates: Coordinates) -> Signals:
        position = coordinates.planes(signals.energy)
        rows = [[Complex(z.real, z.imag) for z in row] for row in self.coefficients.tolist()]
        return echo_errors.remove(signals.echoes, position, TERMS, as_constants(rows))


def coordinates_of(shape: Sequence[int]) -> Coordinates:
    return Coordinates((2 * np.arange(n) - (n - 1)) / n for n in shape)


def terms_for(coordinates: Coordinates, degree: int = DEGREE) -> np.ndarray:
    """The indices in TERMS that a sample of this shape can show."""
    powers, sizes = np.array(TERMS), [len(along) for along in coordinates]
    return np.flatnonzero((powers < sizes).all(axis=1) & (powers.sum(axis=1) <= degree))


def against_terms(sums: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """From `moments`, the sums against each term."""
    a, b, c = np.array(TERMS)[terms].T
    return sums[..., a, b, c]


def against_pairs(sums: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """From `moments`, the sums against the product of each two terms."""
    powers = np.array(TERMS)[terms]
    a, b, c = (powers[:, None] + powers).T
    return sums[..., a, b, c]


def least_squares(weight: Array, pull: Array, coordinates: Coordinates, degree: int) -> np.ndarray:
    """The coefficients of the polynomial nearest to pull/weight, by that weight."""
    sums, terms = moments([weight, pull], coordinates), terms_for(coordinates, degree)
    coefficients = np.zeros(len(TERMS))
    matrix, right = against_pairs(sums[0], terms), against_terms(sums[1], terms)
    coefficients[terms] = np.linalg.lstsq(matrix, right, rcond=1e-5)[0]
    return coefficients


def moments(planes: Sequence[Array], coordinates: Coordinates) -> np.ndarray:
    """Σ plane·zᵃyᵇxᶜ as [plane, a, b, c], up to twice the degree. Only sums reach the host."""
    z, y, x = (np.vander(along, 2 * DEGREE + 1, increasing=True) for along in coordinates)
    xp = array_namespace(planes[0])
    rows = xp.reshape(xp.stack(list(planes)), (-1, len(x)))
    sums = to_host(exact_matmul(rows, constant(x, rows))).astype(float)
    over_y = y.T @ sums.reshape(len(planes), len(z), len(y), -1)
    return np.moveaxis(np.tensordot(z, over_y, (0, 1)), 0, 1)

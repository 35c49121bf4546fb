"""The normal equations for the errors of the echoes, under any set of causes. All on the host."""

import bisect
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.solvers.polynomials import DEGREE, TERMS

# Free patterns together can imitate fat, and so leave almost no trace in the residual. As far as
# the misfit is the model's own, an error is held back as if this share of it stayed there.
# Without that, four echoes of a real liver read 25% fat; from 0.3, true errors are left in part.
_RESTRAINT = 0.1
_REAL_MISFIT = 0.002  # of the energy, in the best scan tried; with less, there is less to fear
_LIKELY_SIZE = 0.5  # radians; holds back the patterns that the data can hardly see
_DEGREES = np.sum(TERMS, axis=1)
_ROUNDING = 1e-5  # of single-precision sums


class Cause(NamedTuple):
    name: str
    patterns: tuple[tuple[float, ...], ...]  # [pattern][echo]
    is_gain: bool = False  # or a phase
    degree: int = DEGREE
    is_held: bool = True  # whether `_RESTRAINT` applies
    caution: float = 0.0  # a further margin of the model's own error


class Equations(NamedTuple):
    """The evidence of a sample, summed against the terms of the polynomials.

    From `weight` on, each field has a first axis of items, until `of_item` picks one.
    """

    first_echoes: tuple[int, ...]  # of each group
    terms: tuple[int, ...]  # the indices in TERMS that the sample's shape can show
    spare: int  # the real numbers that a voxel's own fit leaves over
    fragility: float  # how much more than usual the protocol magnifies a wrong correction
    weight: np.ndarray  # [term, term, group, group]
    pull: np.ndarray  # [term, group]
    mean_square: np.ndarray  # [term, term], over the tissue
    energy: Any
    misfit: Any
    shared_misfit: Any
    values: Any  # the real numbers that all voxels' fits leave over
    misfit_share: Any  # of the energy, counting what the voxels' fits have taken up
    cancelled_share: Any  # of the energy, by species that are out of phase
    by_wraps: Any  # the misfit that nearly even times can leave before the field is unwrapped

    def of_item(self, item: int) -> "Equations":
        return Equations._make([*self[:4], *(x[item] for x in self[4:])])


class System:
    """The equations of any causes. Their unknowns go by cause, then by term, then by pattern."""

    def __init__(self, equations: Equations) -> None:
        self._key, items = (equations.first_echoes, equations.terms), np.shape(equations.misfit)
        self.terms = equations.terms
        self.largest_weight = abs(equations.weight[..., 0, 0, :, :]).max(axis=(-2, -1))
        shared_share = np.maximum(equations.shared_misfit, 0) / (equations.misfit + 1e-30)
        shared_share *= np.minimum(1.0, equations.misfit_share / _REAL_MISFIT)
        restraint = _RESTRAINT / len(equations.first_echoes) * shared_share * equations.energy
        prior = equations.misfit / equations.values / _LIKELY_SIZE**2
        ridge = prior + _ROUNDING * self.largest_weight + 1e-30
        shape = (*items, len(equations.terms) ** 2, -1)
        parts = (
            equations.weight.real,
            equations.weight.imag,
            restraint[..., None, None] * equations.mean_square,
            np.multiply.outer(ridge, np.eye(len(equations.terms))),
        )
        self._by_pair = np.concatenate([part.reshape(shape) for part in parts], axis=-1)
        self._pull = equations.pull

    def explained(self, causes: Sequence[Cause]) -> np.ndarray:
        """The misfit that each unknown removes, beyond those before it."""
        matrix, pull = self._normal_form(_design(tuple(causes), *self._key))
        return np.linalg.solve(np.linalg.cholesky(matrix), pull)[..., 0] ** 2

    def solve(self, causes: Sequence[Cause]) -> np.ndarray:
        """The errors of one item, as [echo, term]."""
        design = _design(tuple(causes), *self._key)
        solution = np.zeros((len(TERMS), len(design.patterns)))
        solution[design.unknowns] = np.linalg.solve(*self._normal_form(design))[:, 0]
        return (solution @ design.patterns).T

    def _normal_form(self, design: "_Design") -> tuple[np.ndarray, np.ndarray]:
        flat = (*self._pull.shape[:-2], -1)
        matrix = (self._by_pair @ design.of_pairs).reshape(flat).take(design.in_matrix, axis=-1)
        return matrix, (self._pull @ design.of_pull).real.reshape(flat).take(
            design.in_pull, axis=-1
        )


def unknowns_up_to(cause: Cause, terms: tuple[int, ...]) -> list[int]:
    """How many the cause has at each degree that these terms can show."""
    degrees = [sum(TERMS[term]) for term in terms]
    highest = min(cause.degree, degrees[-1])
    return [len(cause.patterns) * bisect.bisect(degrees, degree) for degree in range(highest + 1)]


class _Design(NamedTuple):
    """How the normal form of some causes follows from the evidence."""

    patterns: np.ndarray  # [pattern, echo]; real for a gain, imaginary for a phase
    unknowns: tuple[np.ndarray, np.ndarray]  # the index in TERMS and the pattern of each
    of_pairs: np.ndarray  # from what `System` keeps of two terms, to each two patterns
    of_pull: np.ndarray
    in_matrix: np.ndarray
    in_pull: np.ndarray


@functools.lru_cache(maxsize=256)
def _design(
    causes: tuple[Cause, ...], first_echoes: tuple[int, ...], terms: tuple[int, ...]
) -> _Design:
    patterns = np.concatenate(
        [np.array(c.patterns) * (1 + 0j if c.is_gain else 1j) for c in causes]
    )
    owners = np.repeat(np.arange(len(causes)), [len(cause.patterns) for cause in causes])
    grouped, count = patterns[:, first_echoes], len(patterns)
    held = grouped * np.array([cause.is_held for cause in causes])[owners, None]
    products = np.kron(grouped.conj(), grouped).T
    rows = (
        products.real,
        -products.imag,
        (held.conj() @ held.T).real.ravel(),
        np.eye(count).ravel(),
    )
    term, pattern = np.array(
        [
            (place, row)
            for number, cause in enumerate(causes)
            for place in np.flatnonzero(_DEGREES[list(terms)] <= cause.degree)
            for row in np.flatnonzero(owners == number)
        ]
    ).T
    pairs = np.add.outer(term * len(terms), term) * count**2 + np.add.outer(
        pattern * count, pattern
    )
    unknowns = (np.array(terms)[term], pattern)
    return _Design(
        patterns,
        unknowns,
        np.vstack(rows),
        grouped.conj().T,
        pairs,
        (term * count + pattern)[:, None],
    )

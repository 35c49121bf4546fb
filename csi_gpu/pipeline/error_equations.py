"""The normal equations for the errors of the echoes, under any set of causes. All on the host."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
    patterns: np.ndarray  # (pattern, echo); real for a gain, imaginary for a phase
    degree: int = DEGREE
    is_held: bool = True  # whether `_RESTRAINT` applies
    caution: float = 0.0  # a further margin of the model's own error


@dataclass(frozen=True)
class Equations:
    """The evidence of a sample, summed against the terms of the polynomials."""

    weight: np.ndarray  # [group, group, term, term]
    pull: np.ndarray  # [group, term]
    mean_square: np.ndarray  # [term, term], over the tissue
    first_echoes: Sequence[int]  # of each group
    terms: np.ndarray  # the indices in TERMS that the sample's shape can show
    energy: float
    misfit: float
    shared_misfit: float
    values: float  # the real numbers that the voxels' own fits leave over
    spare: int  # the same for one voxel
    misfit_share: float  # of the energy, counting what the voxels' fits have taken up
    cancelled_share: float  # of the energy, by species that are out of phase
    by_wraps: float  # the misfit that nearly even times can leave before the field is unwrapped
    fragility: float  # how much more than usual the protocol magnifies a wrong correction

    @functools.cached_property
    def largest_weight(self) -> float:
        return float(abs(self.weight[..., 0, 0]).max())


class System:
    """The equations for several causes at once, from which those for any of them are cut."""

    def __init__(self, equations: Equations, causes: Sequence[Cause]) -> None:
        self._terms, self.degrees = equations.terms, _DEGREES[equations.terms]
        counts = [len(cause.patterns) for cause in causes]
        starts = itertools.accumulate([0, *counts])
        self._first_rows = {id(c.patterns): start for c, start in zip(causes, starts, strict=False)}
        self._patterns = np.concatenate([cause.patterns for cause in causes])
        grouped, size = self._patterns[:, equations.first_echoes], sum(counts) * len(self._terms)
        halfway = (grouped @ equations.weight.transpose(2, 3, 0, 1).mT).mT
        held = grouped * np.repeat([cause.is_held for cause in causes], counts)[:, None]
        shared_share = max(equations.shared_misfit, 0) / (equations.misfit + 1e-30)
        shared_share *= min(1.0, equations.misfit_share / _REAL_MISFIT)
        restraint = _RESTRAINT * shared_share * equations.energy / held.shape[1]
        blocks = (grouped.conj() @ halfway).real
        blocks += np.multiply.outer(restraint * equations.mean_square, (held.conj() @ held.T).real)
        prior = equations.misfit / equations.values / _LIKELY_SIZE**2
        ridge = prior + _ROUNDING * equations.largest_weight + 1e-30
        self._matrix = blocks.transpose(0, 2, 1, 3).reshape(size, size) + ridge * np.eye(size)
        self._pull = (grouped.conj() @ equations.pull).real.T.ravel()

    def explained(self, causes: Sequence[Cause]) -> np.ndarray:
        """The misfit that the first 0, 1, 2, ... unknowns remove. Each cause's come by degree."""
        chosen = self._unknowns(causes)
        root = np.linalg.cholesky(self._matrix[chosen][:, chosen])
        return np.concatenate([[0], np.cumsum(np.linalg.solve(root, self._pull[chosen]) ** 2)])

    def solve(self, causes: Sequence[Cause]) -> np.ndarray:
        """The errors, as [echo, term]."""
        chosen, solution = self._unknowns(causes), np.zeros_like(self._pull)
        solution[chosen] = np.linalg.solve(self._matrix[chosen][:, chosen], self._pull[chosen])
        errors = np.zeros((self._patterns.shape[1], len(TERMS)), complex)
        errors[:, self._terms] = (solution.reshape(len(self._terms), -1) @ self._patterns).T
        return errors

    def _unknowns(self, causes: Sequence[Cause]) -> list[int]:
        return [
            term * len(self._patterns) + self._first_rows[id(cause.patterns)] + row
            for cause in causes
            for term in range(np.count_nonzero(self.degrees <= cause.degree))
            for row in range(len(cause.patterns))
        ]

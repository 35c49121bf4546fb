"""Estimate the phase and gain by which the two polarities of a bipolar readout differ.

Gradient delays and eddy currents make the error smooth, so it is fitted as a polynomial to a
sample of voxels. Trying a few phases in every voxel gives a plane to start from, however many
turns it makes; Gauss–Newton steps on the residual then refine it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import constant, read, to_host
from csi_gpu.backends.types import Array
from csi_gpu.compiler.eager import along
from csi_gpu.kernels import preparation, readout
from csi_gpu.kernels.arithmetic import Complex, phasor
from csi_gpu.kernels.preparation import Signals
from csi_gpu.pipeline.candidates import find_candidates, least_cost, stacked
from csi_gpu.pipeline.choice import choose_field
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import Coordinates, EchoReader
from csi_gpu.solvers.sampling import axes_of, is_tissue

_PHASE_DEGREE, _GAIN_DEGREE = 3, 2
_TRIAL_PHASES = np.arange(12) * np.pi / 12
_INCOHERENCE = 0.25  # a phase error can pass for fat, but only for fat out of phase with water
_REFINEMENTS = 6
_GAIN_EVIDENCE = 0.25
_RIDGE = 1e-6


@dataclass(frozen=True)
class ReadoutError:
    """Echo k carries the factor exp(polarityₖ·e), with e = Σ coefficients[a, b, c]·zᵃyᵇxᶜ."""

    polarities: Sequence[float]
    coefficients: np.ndarray

    def remove(self, signals: Signals, coordinates: Coordinates) -> Signals:
        z, y, x = (_powers(c) for c in coordinates)
        rows = np.einsum("za,yb,abc->zyc", z, y, self.coefficients, optimize=True)
        columns = constant(x.T, signals.energy)
        error = Complex(*(constant(part, columns) @ columns for part in (rows.real, rows.imag)))
        return preparation.rebalance(signals.echoes, error, self.polarities)


def remove_readout_error(reader: EchoReader, settings: Settings) -> EchoReader:
    if settings.polarities is None:
        return reader
    index = reader.sample()
    sample, coordinates = reader.read(index), reader.coordinates(index)
    error = _estimate(sample, coordinates, settings.polarities, settings.fitting)
    return replace(reader, correct=error.remove)


def _estimate(
    sample: Signals, coordinates: Coordinates, polarities: Sequence[float], fitting: Fitting
) -> ReadoutError:
    error = _first_plane(sample, coordinates, polarities, _coherent(fitting))
    tissue = is_tissue(sample.energy)
    couplings = dict.fromkeys(axes_of(sample.energy), 0.3)  # the sample's voxels lie far apart
    gain_varies = False
    for refinement in range(_REFINEMENTS):
        fixed = error.remove(sample, coordinates)
        if refinement % 2 == 0:
            found = find_candidates(fixed, _coherent(fitting))
            choice, _ = choose_field(found, fixed.energy, fitting.search, couplings, rounds=2)
            fieldmap, r2star = choice.field, choice.r2star
        fieldmap, r2star = fitting.polish(fixed, fieldmap, r2star, 2)[:2]
        evidence = readout.evidence(fixed.echoes, fieldmap, r2star, fitting.goal.basis, polarities)
        equations = _NormalEquations.of(evidence, tissue, coordinates)
        if refinement >= _REFINEMENTS - 2:
            gain_varies = gain_varies or equations.gain_varies()
        error = replace(error, coefficients=error.coefficients + equations.step(gain_varies))
    return error


def _coherent(fitting: Fitting) -> Fitting:
    preferences = fitting.search.preferences._replace(incoherence=_INCOHERENCE)
    return replace(fitting, search=replace(fitting.search, preferences=preferences))


def _first_plane(
    sample: Signals, coordinates: Coordinates, polarities: Sequence[float], fitting: Fitting
) -> ReadoutError:
    xp, trials = array_namespace(sample.energy), stacked(sample, len(_TRIAL_PHASES))

    def by_trial(values: np.ndarray) -> Array:
        return constant(values[:, None, None, None], sample.energy)

    zero = xp.zeros_like(trials.energy)
    tried = preparation.rebalance(
        trials.echoes, Complex(zero, zero + by_trial(_TRIAL_PHASES)), polarities
    )
    costs = least_cost(tried, fitting)
    # The cost repeats every half turn; for alternating polarities, about every quarter turn.
    order = 4 if all(a != b for a, b in itertools.pairwise(polarities)) else 2
    wave = Complex(
        *(-xp.sum(costs * by_trial(f(order * _TRIAL_PHASES)), axis=0) for f in (np.cos, np.sin))
    )

    coefficients = np.zeros((_PHASE_DEGREE + 1,) * 3, complex)
    for axis in axes_of(sample.energy):
        ahead, behind = (
            Complex(*(x[along(axis, s)] for x in wave)) for s in (slice(1, None), slice(None, -1))
        )
        positions = coordinates[axis]
        slope = _angle(ahead * behind.conj()) / (positions[1] - positions[0])
        wave = wave * phasor(xp, constant(-slope * positions.reshape(-1, *[1] * (-1 - axis)), zero))
        coefficients[tuple(int(a == axis) for a in (-3, -2, -1))] = 1j * slope / order
    coefficients[0, 0, 0] = 1j * _angle(wave) / order

    # With even spacing a quarter turn more fits equally, as half a period of field: keep the less.
    turned = coefficients.copy()
    turned[0, 0, 0] += 0.5j * np.pi
    near, far = (ReadoutError(polarities, c) for c in (coefficients, turned))
    near_cost, far_cost = read(
        *(xp.sum(least_cost(e.remove(sample, coordinates), fitting)) for e in (near, far))
    )
    return far if far_cost < 0.9 * near_cost else near


def _angle(z: Complex) -> float:
    xp = array_namespace(z.re)
    return math.atan2(*read(xp.sum(z.im), xp.sum(z.re)))


@dataclass(frozen=True)
class _NormalEquations:
    """The least-squares problem for the polynomial. Only these small sums reach the host."""

    terms: np.ndarray  # the powers of z, y and x in each
    normal: np.ndarray
    pull: np.ndarray
    misfit: float

    @staticmethod
    def of(
        evidence: readout.Evidence, tissue: Array, coordinates: Coordinates
    ) -> "_NormalEquations":
        xp = array_namespace(tissue)
        ranges = [range(min(len(c), _PHASE_DEGREE + 1)) for c in coordinates]
        terms = np.array([p for p in itertools.product(*ranges) if sum(p) <= _PHASE_DEGREE])
        z, y, x = (_powers(c)[:, terms[:, i]] for i, c in enumerate(coordinates))
        design = constant(
            np.einsum("zt,yt,xt->tzyx", z, y, x).reshape(len(terms), -1), evidence.weight
        )
        weight, *rows = (
            xp.reshape(xp.where(tissue, v, 0.0), (1, -1))
            for v in (evidence.weight, *evidence.pull, evidence.misfit)
        )
        *normal, gain, phase, misfit = to_host(
            xp.concat([design * weight, *rows]) @ design.T
        ).astype(float)
        ridge = (_RIDGE * normal[0][0] + 1e-30) * np.eye(len(terms))
        return _NormalEquations(terms, np.array(normal) + ridge, gain + 1j * phase, misfit[0])

    def gain_varies(self) -> bool:
        """Model errors leak into a gain that may vary, so it must explain much of the residual."""
        explained = (
            self._solve(self.pull.real, _GAIN_DEGREE) - self._solve(self.pull.real, 0)
        ) @ self.pull.real
        return bool(explained > _GAIN_EVIDENCE * self.misfit)

    def step(self, gain_varies: bool) -> np.ndarray:
        gain = self._solve(self.pull.real, _GAIN_DEGREE * gain_varies)
        coefficients = np.zeros((_PHASE_DEGREE + 1,) * 3, complex)
        coefficients[tuple(self.terms.T)] = gain + 1j * self._solve(self.pull.imag, _PHASE_DEGREE)
        return coefficients

    def _solve(self, pull: np.ndarray, degree: int) -> np.ndarray:
        used, solution = self.terms.sum(axis=1) <= degree, np.zeros(len(pull))
        solution[used] = np.linalg.solve(self.normal[np.ix_(used, used)], pull[used])
        return solution


def _powers(positions: np.ndarray) -> np.ndarray:
    return np.vander(positions, _PHASE_DEGREE + 1, increasing=True)

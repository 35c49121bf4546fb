"""A first guess at the phase between the polarities of a readout, however many turns it makes.

Each voxel tries a few phases. Its cost is periodic in them, and that wave's own phase follows the
error across the image, so its gradient gives a quadratic without any unwrapping.
"""

import math
from collections.abc import Iterator

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.compiler.eager import along
from csi_gpu.kernels.arithmetic import Complex, total
from csi_gpu.kernels.preparation import Signals
from csi_gpu.pipeline.candidates import least_cost, total_cost
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.polynomials import TERMS, Coordinates, EchoErrors, least_squares
from csi_gpu.solvers.sampling import axes_of

_TRIALS = 8  # over half a turn
_NEWTON_STEPS = 2
_INDIFFERENT = 2.0  # a ratio of costs; an error of many turns gives 1, and sound scans above 3
_ON_GRID = 0.15  # of the shortest gap


def likely_polarities(times: np.ndarray) -> list[np.ndarray]:
    """Readouts alternate from echo to echo, counting any that were left out of an even train."""
    gaps = np.diff(times) / np.diff(times).min()
    in_turn = (-1.0) ** np.arange(len(times))
    with_gaps = (-1.0) ** np.cumsum([0, *np.round(gaps)])
    is_train = np.abs(gaps - np.round(gaps)).max() < _ON_GRID
    return [in_turn, with_gaps] if is_train and (with_gaps != in_turn).any() else [in_turn]


def is_indifferent(
    sample: Signals, coordinates: Coordinates, polarities: np.ndarray, fitting: Fitting
) -> bool:
    """Whether the worst error that could be added hardly matters, as when there are all already."""
    spoilt = _flat(np.pi / 4, polarities).remove(sample, coordinates)
    plain, worst = read(total_cost(sample, fitting), total_cost(spoilt, fitting))
    return worst < _INDIFFERENT * plain


def first_guesses(
    sample: Signals, coordinates: Coordinates, polarities: np.ndarray, fitting: Fitting
) -> Iterator[np.ndarray]:
    """The coefficients of the errors that may fit, those nearest to zero first."""
    phases = np.pi * np.arange(_TRIALS) / _TRIALS
    trials = (_flat(phase, polarities) for phase in phases)
    costs = [least_cost(trial.remove(sample, coordinates), fitting) for trial in trials]
    # The cost repeats every half turn. On an even train, a quarter turn passes for half a period
    # of field and fits as well; on a nearly even one, almost as well.
    waves = {
        order: total(
            Complex(-math.cos(angle), -math.sin(angle)) * cost
            for cost, angle in zip(costs, (order * phases).tolist(), strict=True)
        )
        for order in (2, 4)
    }
    xp = array_namespace(sample.energy)
    slow, quick = read(*(xp.sum(xp.sqrt(wave.abs2())) for wave in waves.values()))
    order = 2 if slow > quick else 4
    error = 1j * np.outer(polarities, _phase_of(waves[order], coordinates) / order)
    for turn in np.arange(order // 2) * np.pi / 2:
        yield error + _flat(turn, polarities).coefficients


def _flat(phase: float, polarities: np.ndarray) -> EchoErrors:
    return EchoErrors(1j * phase * np.outer(polarities, np.eye(len(TERMS))[0]))


def _phase_of(wave: Complex, coordinates: Coordinates) -> np.ndarray:
    """A quadratic through the phase of `wave`, within half a turn of zero at the centre."""
    phase = np.zeros(len(TERMS))
    for axis in axes_of(wave.re):
        ahead, behind = (_part(wave, along(axis, s)) for s in (slice(1, None), slice(None, -1)))
        steps, between, spacing = (
            ahead * behind.conj(),
            list(coordinates),
            np.diff(coordinates[axis])[0],
        )
        between[axis] = coordinates[axis][1:] - spacing / 2
        slopes = _refined(np.zeros(len(TERMS)), steps, Coordinates(between), 1) / spacing
        for powers, slope in zip(TERMS[:4], slopes, strict=False):
            raised = tuple(n + (a == axis) for a, n in enumerate(powers, -3))
            phase[TERMS.index(raised)] += slope / sum(raised)  # a cross term comes from both axes
    return _refined(phase, wave, coordinates, 2)


def _refined(phase: np.ndarray, wave: Complex, coordinates: Coordinates, degree: int) -> np.ndarray:
    """Centre `phase` on the wave's, then take a few Newton steps."""
    xp = array_namespace(wave.re)

    def rest() -> Complex:
        return EchoErrors(1j * phase[None]).remove(Signals([wave], wave.re), coordinates).echoes[0]

    phase[0] += _angle(rest())
    for _ in range(_NEWTON_STEPS):
        left = rest()
        phase += least_squares(xp.sqrt(left.abs2()), left.im, coordinates, degree)
    phase[0] = math.remainder(phase[0], 2 * math.pi)
    return phase


def _part(z: Complex, key: Array) -> Complex:
    return Complex(z.re[key], z.im[key])


def _angle(z: Complex) -> float:
    xp = array_namespace(z.re)
    return math.atan2(*read(xp.sum(z.im), xp.sum(z.re)))

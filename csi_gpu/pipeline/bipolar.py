"""A first guess at the phase between the polarities of a readout, however many turns it makes.

Each voxel tries a few phases. Its cost is periodic in them, and that wave's own phase follows the
error across the image, so its gradient gives a quadratic without any unwrapping.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from csi_gpu.backends.types import array_namespace
from csi_gpu.compiler.eager import along
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import statistics
from csi_gpu.kernels.arithmetic import Complex, total
from csi_gpu.kernels.preparation import Signals
from csi_gpu.pipeline.candidates import least_cost, total_costs
from csi_gpu.pipeline.error_patterns import Polarities
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.polynomials import TERMS, Axis, Coordinates, least_squares, without_errors
from csi_gpu.solvers.sampling import axes_of, item_sums

_TRIALS = 8  # over half a turn
_NEWTON_STEPS = 2
_INDIFFERENT = 2.0  # a ratio of costs; an error of many turns gives 1, and sound scans above 3


def is_indifferent(
    sample: Signals, coordinates: Coordinates, patterns: Sequence[Polarities], fitting: Fitting
) -> np.ndarray:
    """Whether the worst error that could be added hardly matters, as when there are all already."""
    quarter = np.full(sample.energy.shape[0], np.pi / 4)
    spoilt = (without_errors(sample, _flat(quarter, signs), coordinates) for signs in patterns)
    plain, *worst = total_costs((signals, fitting) for signals in (sample, *spoilt))
    return np.min(worst, axis=0) < _INDIFFERENT * plain


def first_guesses(
    sample: Signals, coordinates: Coordinates, polarities: Polarities, fitting: Fitting
) -> Iterator[np.ndarray]:
    """Errors that may fit, as [item, echo, term], those nearest to zero first."""
    phases, ones = np.pi * np.arange(_TRIALS) / _TRIALS, np.ones(sample.energy.shape[0])
    trials = (_flat(phase * ones, polarities) for phase in phases)
    costs = [least_cost(without_errors(sample, trial, coordinates), fitting) for trial in trials]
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
    slow, quick = item_sums(*(xp.sqrt(wave.abs2()) for wave in waves.values()))
    order = np.where(slow > quick, 2, 4)
    wave = Complex._make(statistics.either(per_item(1.0 * (order == 2)), waves[2], waves[4]))
    error = _alternating(_phase_of(wave, coordinates) / order[:, None], polarities)
    yield error
    if (order == 4).any():
        yield error + _flat((order == 4) * np.pi / 2, polarities)


def _alternating(phase: np.ndarray, polarities: Polarities) -> np.ndarray:
    return 1j * phase[:, None, :] * np.array(polarities)[:, None]


def _flat(phase: np.ndarray, polarities: Polarities) -> np.ndarray:
    return _alternating(np.outer(phase, np.eye(len(TERMS))[0]), polarities)


def _phase_of(wave: Complex, coordinates: Coordinates) -> np.ndarray:
    """A quadratic through the phase of `wave`, within half a turn of zero at the centre."""
    phase = np.zeros((wave.re.shape[0], len(TERMS)))
    for axis in axes_of(wave.re):
        ahead, behind = (_part(wave, along(axis, s)) for s in (slice(1, None), slice(None, -1)))
        between, (first, step, size) = list(coordinates), coordinates[axis]
        between[axis] = Axis(first + step / 2, step, size - 1)
        slopes = _refined(0 * phase, ahead * behind.conj(), tuple(between), 1) / step
        for powers, slope in zip(TERMS[:4], slopes.T, strict=False):
            raised = tuple(n + (a == axis) for a, n in enumerate(powers, -3))
            phase[:, TERMS.index(raised)] += slope / sum(raised)  # a cross term comes from both
    return _refined(phase, wave, coordinates, 2)


def _refined(phase: np.ndarray, wave: Complex, coordinates: Coordinates, degree: int) -> np.ndarray:
    """Centre `phase` on the wave's, then take a few Newton steps."""
    xp = array_namespace(wave.re)

    def rest() -> Complex:
        return without_errors(Signals([wave], wave.re), 1j * phase[:, None], coordinates).echoes[0]

    real, imag = item_sums(*rest())
    phase[:, 0] += np.arctan2(imag, real)
    for _ in range(_NEWTON_STEPS):
        left = rest()
        phase += least_squares(xp.sqrt(left.abs2()), left.im, coordinates, degree)
    phase[:, 0] -= 2 * np.pi * np.round(phase[:, 0] / (2 * np.pi))
    return phase


def _part(z: Complex, key: tuple[object, ...]) -> Complex:
    return Complex(z.re[key], z.im[key])

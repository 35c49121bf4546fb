"""A first guess at the phase between the polarities of a readout, however many turns it makes.

Each voxel tries a few phases. Its cost is periodic in them, and that wave's own phase follows the
error across the image, so its gradient gives a quadratic without any unwrapping.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.compiler.eager import along
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.items import places_of
from csi_gpu.data.polynomials import (
    TERMS,
    Axis,
    Coordinates,
    coefficients_of,
    fit_polynomial,
    remove_errors,
)
from csi_gpu.data.reductions import finish_sums, sum_planes
from csi_gpu.data.sampling import Index, axes_of, each_map
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.preparation import Signals, of_tissue
from csi_gpu.kernels.fit import echo_errors
from csi_gpu.model.fat import PARTS
from csi_gpu.pipeline.echo_errors.causes import READOUTS
from csi_gpu.pipeline.echo_errors.sample_fit import Setting
from csi_gpu.pipeline.fieldmap.candidates import find_least_cost
from csi_gpu.pipeline.setup.settings import Fitting, Polarities
from csi_gpu.tuning import echo_errors as tuned

_LINEAR_TERMS = TERMS[:4]


class _Guess(NamedTuple):
    readout: int  # among those of the design
    phase: np.ndarray  # [item, term]


def guess_unknowns(reader: EchoReader, setting: Setting, is_suspect: np.ndarray) -> np.ndarray:
    """Return the unknowns from which to step: zero, unless a guess fits clearly better.

    Unless the caller has said that the readout is bipolar, only suspect items are tried.
    """
    design = setting.design
    count = len(reader.items)
    unknowns = np.zeros((count, len(design.term)))
    is_told = READOUTS in design.certain
    if not (is_told or is_suspect.any()):
        return unknowns
    fitting = setting.fitting.preferring(incoherence=tuned.INCOHERENCE_COST)
    few = reader.sample(setting.size // 4 + 1)

    def fetch_costs(guesses: Sequence[_Guess]) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost without any guess, and that of each."""
        tried = [_Guess(readout=0, phase=_constant(np.zeros(count))), *guesses]
        trials = [_alternate(guess.phase, design.readouts[guess.readout]) for guess in tried]
        costs = fetch(_sum_costs(reader, few, trials, fitting))
        return costs[0], costs[1:]

    readouts = range(len(design.readouts))
    is_open = np.full(count, True)
    if not is_told:  # with a large error, the worst one to add hardly matters
        worst = _constant(np.full(count, np.pi / 4))
        plain, spoilt = fetch_costs([_Guess(readout, worst) for readout in readouts])
        is_open = is_suspect & (spoilt.min(axis=0) < tuned.INDIFFERENT_COST_RATIO * plain)
        if not is_open.any():
            return unknowns

    is_volume = reader.shape[0] > 1
    ratio = (
        tuned.GUESS_SAMPLE_RATIO_IN_A_VOLUME if is_volume else tuned.GUESS_SAMPLE_RATIO_IN_A_SLICE
    )
    many = reader.sample(math.ceil(setting.size * ratio))
    guesses = [
        _Guess(readout, phase)
        for readout in readouts
        for phase in _guess_phases(reader, many, design.readouts[readout], fitting)
    ]
    plain, costs = fetch_costs(guesses)
    for item in places_of(is_open & (costs.min(axis=0) < tuned.GUESS_COST_RATIO * plain)):
        is_good = tuned.GUESS_COST_RATIO * costs[:, item] <= costs[:, item].min()
        guess = guesses[is_good.argmax()]
        is_its_own = design.pattern == PARTS + guess.readout
        unknowns[item] = np.where(is_its_own, guess.phase[item, design.term], 0.0)
    return unknowns


def _find_costs(
    reader: EchoReader, index: Index, trials: Sequence[EachItem], fitting: Fitting
) -> Planes:
    sample = reader.read(index)
    samples = (remove_errors(sample, errors, reader.coordinates(index)) for errors in trials)
    return [find_least_cost(of_tissue(x, reader.least_tissue), fitting) for x in samples]


@replayed
def _sum_costs(
    reader: EchoReader, index: Index, trials: Sequence[EachItem], fitting: Fitting
) -> Array:
    return sum_planes(_find_costs(reader, index, trials, fitting))


@replayed
def _find_waves(
    reader: EchoReader, index: Index, trials: Sequence[EachItem], fitting: Fitting
) -> tuple[list[Complex], Array]:
    waves, sizes = echo_errors.harmonics(_find_costs(reader, index, trials, fitting))
    return waves, finish_sums(sizes)


def _guess_phases(
    reader: EchoReader, index: Index, polarities: Polarities, fitting: Fitting
) -> Iterator[np.ndarray]:
    """Yield the phases that may fit, as [item, term], those nearest to zero first."""
    phases = np.pi * np.arange(tuned.TRIAL_PHASES) / tuned.TRIAL_PHASES
    trials = [_alternate(_constant(np.full(len(reader.items), x)), polarities) for x in phases]
    # The cost repeats every half turn. On an even train, a quarter turn passes for half a period
    # of field and fits as well; on a nearly even one, almost as well.
    (every_half, every_quarter), sizes = _find_waves(reader, index, trials, fitting)
    half_size, quarter_size = fetch(sizes)
    is_half = half_size > quarter_size
    wave = statistics.either(per_item(is_half), every_half, every_quarter)
    phase = _fit_phase(wave, reader.coordinates(index)) / np.where(is_half, 2, 4)[:, None]
    yield phase
    if not is_half.all():
        yield phase + _constant(np.where(is_half, 0.0, np.pi / 2))


def _alternate(phase: np.ndarray, polarities: Polarities) -> EachItem:
    return coefficients_of(1j * phase[:, None, :] * np.array(polarities)[:, None])


def _constant(phase: np.ndarray) -> np.ndarray:
    """Write each item's phase as a polynomial."""
    return np.outer(phase, np.eye(len(TERMS))[0])


def _fit_phase(wave: Complex, coordinates: Coordinates) -> np.ndarray:
    """Fit a quadratic through the phase of `wave`, within half a turn of zero at the centre."""
    phase = np.zeros((wave.re.shape[0], len(TERMS)))
    for axis in axes_of(wave.re):
        slopes = _fit_slopes(wave, coordinates, axis)
        for powers, slope in zip(_LINEAR_TERMS, slopes.T, strict=False):
            raised = tuple(n + (own == axis) for own, n in enumerate(powers, start=-3))
            phase[:, TERMS.index(raised)] += slope / sum(raised)  # a cross term comes from both
    return _refine_phase(phase, wave, coordinates, degree=2)


def _fit_slopes(wave: Complex, coordinates: Coordinates, axis: int) -> np.ndarray:
    """Fit a plane to the slope of the phase along one axis."""
    ahead = each_map(lambda x: x[along(axis, slice(1, None))], wave)
    behind = each_map(lambda x: x[along(axis, slice(None, -1))], wave)
    own = coordinates[axis]
    between = list(coordinates)
    between[axis] = Axis(first=own.first + own.step / 2, step=own.step, size=own.size - 1)
    nothing = np.zeros((wave.re.shape[0], len(TERMS)))
    steps = echo_errors.phase_steps(ahead, behind)
    return _refine_phase(nothing, steps, tuple(between), degree=1) / own.step


def _refine_phase(
    phase: np.ndarray, wave: Complex, coordinates: Coordinates, degree: int
) -> np.ndarray:
    """Centre `phase` on the wave's, and then take a Newton step."""

    def remove(phase: np.ndarray) -> Complex:
        turn = coefficients_of(1j * phase[:, None])
        return remove_errors(Signals([wave], wave.re), turn, coordinates).echoes[0]

    real, imag = fetch(sum_planes(remove(phase)))
    phase = phase + _constant(np.arctan2(imag, real))
    phase += fit_polynomial(echo_errors.phase_equations(remove(phase)), coordinates, degree)
    phase[:, 0] -= 2 * np.pi * np.round(phase[:, 0] / (2 * np.pi))
    return phase

"""A first guess at the phase between the polarities of a readout, however many turns it makes.

Each voxel tries a few phases. Its cost is periodic in them, and that wave's own phase follows the
error across the image, so its gradient gives a quadratic without any unwrapping.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import PerItem, per_item
from csi_gpu.compiler.eager import along
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.polynomials import (
    TERMS,
    Axis,
    Coordinates,
    coefficients_of,
    least_squares,
    without_errors,
)
from csi_gpu.data.sampling import Index, axes_of, fetched, item_sums, summed
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.preparation import Signals, of_tissue
from csi_gpu.kernels.fit import echo_errors
from csi_gpu.model.fat import PARTS
from csi_gpu.pipeline.echo_errors.causes import READOUTS, Design, Polarities
from csi_gpu.pipeline.fieldmap.candidates import least_cost
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import echo_errors as tuned


def start(
    reader: EchoReader, size: int, sums: np.ndarray, design: Design, fitting: Fitting
) -> np.ndarray:
    """The unknowns from which to step: zero, unless a guess fits clearly better.

    `sums` are those of the misfit and of the energy in a sample of that `size`.
    """
    left, energy = sums
    unknowns, is_told = np.zeros((len(left), len(design.term))), READOUTS in design.certain
    if not (is_open := (left > tuned.SUSPECT * energy) | is_told).any():
        return unknowns
    fitting, coarse = (
        fitting.preferring(incoherence=tuned.INCOHERENCE),
        reader.sample(size // 4 + 1),
    )

    def costs(trials: Iterable[PerItem]) -> np.ndarray:
        return fetched(_total_costs(reader, coarse, list(trials), fitting))

    nothing = _alternating(_flat(0 * left), design.readouts[0])
    if not is_told:  # with a large error, the worst one to add hardly matters
        quarter = _flat(np.pi / 4 + 0 * left)
        plain, *worst = costs([nothing, *(_alternating(quarter, x) for x in design.readouts)])
        if not (is_open := is_open & (np.min(worst, axis=0) < tuned.INDIFFERENT * plain)).any():
            return unknowns
    finer = reader.sample(math.ceil(size * tuned.FINER[reader.shape[0] > 1]))
    guesses = [
        (number, phase)
        for number, signs in enumerate(design.readouts)
        for phase in _guesses(reader, finer, signs, fitting)
    ]
    found = costs([nothing, *(_alternating(phase, design.readouts[n]) for n, phase in guesses)])
    plain, left = found[0], found[1:]
    for item in np.flatnonzero(is_open & (left.min(axis=0) < tuned.BETTER_GUESS * plain)).tolist():
        is_good = tuned.BETTER_GUESS * left[:, item] <= left[:, item].min()
        number, phase = guesses[is_good.argmax()]
        unknowns[item] = (design.pattern == PARTS + number) * phase[item, design.term]
    return unknowns


@replayed
def _total_costs(
    reader: EchoReader, index: Index, trials: list[PerItem], fitting: Fitting
) -> Array:
    return summed(statistics.sums(_costs(reader, index, trials, fitting)))


def _costs(reader: EchoReader, index: Index, trials: list[PerItem], fitting: Fitting) -> Planes:
    sample, coordinates = reader.read(index), reader.coordinates(index)
    samples = (without_errors(sample, errors, coordinates) for errors in trials)
    return [least_cost(of_tissue(x, reader.least_tissue), fitting) for x in samples]


@replayed
def _waves(
    reader: EchoReader, index: Index, trials: list[PerItem], fitting: Fitting
) -> tuple[list[Complex], Array]:
    waves, sizes = echo_errors.harmonics(_costs(reader, index, trials, fitting))
    return waves, summed(sizes)


def _guesses(
    reader: EchoReader, index: Index, polarities: Polarities, fitting: Fitting
) -> Iterator[np.ndarray]:
    """Phases that may fit, as [item, term], those nearest to zero first."""
    phases, ones = np.pi * np.arange(tuned.TRIALS) / tuned.TRIALS, np.ones(len(reader.items))
    trials = [_alternating(_flat(phase * ones), polarities) for phase in phases]
    # The cost repeats every half turn. On an even train, a quarter turn passes for half a period
    # of field and fits as well; on a nearly even one, almost as well.
    waves, sizes = _waves(reader, index, trials, fitting)
    order = np.where(np.greater(*fetched(sizes)), 2, 4)
    wave = Complex._make(statistics.either(per_item(1.0 * (order == 2)), *waves))
    phase = _phase_of(wave, reader.coordinates(index)) / order[:, None]
    yield phase
    if (order == 4).any():
        yield phase + _flat((order == 4) * np.pi / 2)


def _alternating(phase: np.ndarray, polarities: Polarities) -> PerItem:
    return coefficients_of(1j * phase[:, None, :] * np.array(polarities)[:, None])


def _flat(phase: np.ndarray) -> np.ndarray:
    return np.outer(phase, np.eye(len(TERMS))[0])


def _phase_of(wave: Complex, coordinates: Coordinates) -> np.ndarray:
    """A quadratic through the phase of `wave`, within half a turn of zero at the centre."""
    phase = np.zeros((wave.re.shape[0], len(TERMS)))
    for axis in axes_of(wave.re):
        cuts = along(axis, slice(1, None)), along(axis, slice(None, -1))
        ahead, behind = (Complex(wave.re[cut], wave.im[cut]) for cut in cuts)
        between, (first, step, size) = list(coordinates), coordinates[axis]
        between[axis] = Axis(first + step / 2, step, size - 1)
        slopes = _refined(0 * phase, ahead * behind.conj(), tuple(between), 1) / step
        for powers, slope in zip(TERMS[:4], slopes.T, strict=False):
            raised = tuple(n + (a == axis) for a, n in enumerate(powers, -3))
            phase[:, TERMS.index(raised)] += slope / sum(raised)  # a cross term comes from both
    return _refined(phase, wave, coordinates, 2)


def _refined(phase: np.ndarray, wave: Complex, coordinates: Coordinates, degree: int) -> np.ndarray:
    """Centre `phase` on the wave's, then take a Newton step."""
    xp = array_namespace(wave.re)

    def rest() -> Complex:
        turn = coefficients_of(1j * phase[:, None])
        return without_errors(Signals([wave], wave.re), turn, coordinates).echoes[0]

    real, imag = item_sums(*rest())
    phase[:, 0] += np.arctan2(imag, real)
    left = rest()
    phase += least_squares(xp.sqrt(left.abs2()), left.im, coordinates, degree)
    phase[:, 0] -= 2 * np.pi * np.round(phase[:, 0] / (2 * np.pi))
    return phase

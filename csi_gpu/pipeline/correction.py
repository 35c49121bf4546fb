"""Estimate a smooth phase, and perhaps a gain, for each echo, from a sample of voxels.

Eddy currents, interleaved shots, concomitant fields and bipolar readouts all add a phase that is
smooth in space and not linear in time. Gauss–Newton steps on the residual find it, with each
voxel's own unknowns eliminated, so that the fit keeps every echo's phase and gains no noise.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.kernels.arithmetic import TINY
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.search import Candidate
from csi_gpu.kernels.steps import Step
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline import bipolar
from csi_gpu.pipeline.candidates import find_candidates, least_cost, total_cost
from csi_gpu.pipeline.choice import choose_field
from csi_gpu.pipeline.error_equations import Cause
from csi_gpu.pipeline.error_evidence import gather_evidence
from csi_gpu.pipeline.error_patterns import (
    describe,
    explain,
    phase_causes,
    readout_among,
    readout_cause,
)
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.polynomials import TERMS, Coordinates, EchoErrors
from csi_gpu.solvers.sampling import axes_of, quantile

# A volume needs the larger sample to follow a bipolar error of up to 20 rad across the image.
_IN_A_SLICE, _IN_A_VOLUME = 8192, 24_000
_INCOHERENCE = 0.25  # a phase error can pass for fat, but only for fat out of phase with water
_COUPLING = 0.6  # the sample's voxels lie far apart
_MOST_STEPS, _SETTLED = 10, 10.0  # the second in units of chance
_DELIVERED = 0.25  # of what the first step promised; a change of basin alone delivers nothing
_ONLY_NOISE = 0.1  # the share of the misfit that neighbours have in common; real scans exceed 0.2
_UNSEEN_SHARING = 1.5  # a quick look's voxels lie too far apart to show all that they share
# The share of the cost without it that a guess at a bipolar error must get below: to be followed
# up; in the end to be believed unasked; and to be believed at once. Sound scans reach 0.76 at
# first, but gain no more.
_PROMISING, _CONVINCING, _BEYOND_DOUBT = 0.9, 0.8, 0.4
# The share of the energy, misfitted or cancelled, above which to try a bipolar error. One of many
# turns leaves 0.05 or more, and most sound scans under 0.02.
_SUSPECT = 0.025


class Look(NamedTuple):
    may_be_bipolar: bool
    explained: float  # the share of the misfit that a clear error would remove, or zero
    leaves_only_noise: bool


class Correction(NamedTuple):
    errors: EchoErrors | None = None
    in_words: Sequence[str] = ()

    def conjugated(self) -> "Correction":
        return self._replace(errors=self.errors and EchoErrors(self.errors.coefficients.conj()))


def may_correct(settings: Settings) -> bool:
    is_wanted = settings.polarities is not None or bool(settings.echo_correction)
    return is_wanted and spare_values(settings.fitting.model) > 0


def quick_look(
    sample: Signals, coordinates: Coordinates, best: Candidate, floor: float, fitting: Fitting
) -> Look:
    """Whether a correction is worth estimating. `best` is each voxel's best candidate."""
    times = np.sort(fitting.model.echo_times)
    polarities = bipolar.likely_polarities(times)
    own = fitting.polish(sample, best.field, best.r2star, 1)
    equations = gather_evidence(sample, coordinates, own, floor, polarities, fitting)
    equations = replace(equations, shared_misfit=_UNSEEN_SHARING * equations.shared_misfit)
    found = explain(equations, _no_error(len(times)), [], phase_causes(times, polarities))
    is_poor = equations.misfit_share + _INCOHERENCE * equations.cancelled_share > _SUSPECT
    may_be_bipolar = readout_among(found.causes) is not None or (
        is_poor
        and any(
            bipolar.is_indifferent(sample, coordinates, p, _with_incoherence(fitting))
            for p in polarities
        )
    )
    only_noise = equations.shared_misfit < _ONLY_NOISE * equations.misfit
    return Look(may_be_bipolar, found.progress / (equations.misfit + 1e-30), only_noise)


def estimate_corrections(
    reader: EchoReader, settings: Settings, may_be_bipolar: bool
) -> list[Correction]:
    """For the echoes as they are, and for their conjugate."""
    own, opposite = (_Estimator.of(r, settings) for r in (reader, reader.conjugated()))
    guess = functools.cache(own.best_guess)

    def mirrored() -> _Guess:
        return guess()._replace(errors=guess().errors.conj())

    return [
        _estimate(own, guess, bool(settings.polarities), may_be_bipolar),
        _estimate(opposite, mirrored, bool(settings.polarities), may_be_bipolar),
    ]


class _Guess(NamedTuple):
    errors: np.ndarray
    polarities: np.ndarray
    share: float  # of the cost, that it leaves


def _estimate(
    estimator: "_Estimator",
    best_guess: Callable[[], _Guess],
    is_bipolar: bool,
    may_be_bipolar: bool,
) -> Correction:
    """Step from no error and from a guess at a bipolar one, as far as each is worth it."""
    zero = _no_error(len(estimator.sample.echoes))
    from_zero = None
    if not (may_be_bipolar or is_bipolar):
        from_zero, readout = estimator.converge(zero, None)
        if readout is None:
            return from_zero
    guess, polarities, share = best_guess()
    if is_bipolar or share < _BEYOND_DOUBT:
        return estimator.converge(guess if share < _PROMISING else zero, polarities)[0]
    from_zero = from_zero or estimator.converge(zero, None)[0]
    if share >= _PROMISING:
        return from_zero
    from_guess = estimator.converge(guess, polarities)[0]
    without, with_guess = estimator.costs([from_zero.errors, from_guess.errors])
    return from_guess if with_guess < _CONVINCING * without else from_zero


@dataclass(frozen=True)
class _Estimator:
    sample: Signals
    coordinates: Coordinates
    floor: float  # the least energy of tissue
    fitting: Fitting
    polarities: Sequence[np.ndarray]
    certain: Sequence[Cause]
    possible: Sequence[Cause]

    @staticmethod
    def of(reader: EchoReader, settings: Settings) -> "_Estimator":
        index = reader.sample(_sample_size(reader, settings.budget))
        times = np.sort(settings.fitting.model.echo_times)
        polarities = settings.polarities or bipolar.likely_polarities(times)
        possible = phase_causes(times, polarities) if settings.echo_correction else []
        certain = [possible.pop()] if settings.echo_correction is True else []
        sample, fitting = reader.read(index), _with_incoherence(settings.fitting)
        return _Estimator(
            sample,
            reader.coordinates(index),
            reader.least_tissue,
            fitting,
            polarities,
            certain,
            possible,
        )

    def costs(self, options: Sequence[EchoErrors | None]) -> list[float]:
        fixed = (e.remove(self.sample, self.coordinates) if e else self.sample for e in options)
        return read(*(total_cost(signals, self.fitting) for signals in fixed))

    def best_guess(self) -> _Guess:
        guesses = [
            (guess, signs)
            for signs in self.polarities
            for guess in bipolar.first_guesses(self.sample, self.coordinates, signs, self.fitting)
        ]
        plain, *costs = self.costs([None, *(EchoErrors(guess) for guess, _ in guesses)])
        best = int(np.argmax(_PROMISING * np.array(costs) <= min(costs)))  # the first of the good
        guess, signs = guesses[best]
        return _Guess(guess, signs, costs[best] / (plain + 1e-30))

    def converge(
        self, start: np.ndarray, readout: np.ndarray | None
    ) -> tuple[Correction, np.ndarray | None]:
        """The correction, and the polarities of the readout: those given, or any that turn up."""
        so_far, promised, is_asked = (
            np.zeros_like(start),
            0.0,
            readout is not None or bool(self.certain),
        )
        for _ in range(_MOST_STEPS):
            certain = [*([] if readout is None else _bipolar_causes(readout)), *self.certain]
            fixed = EchoErrors(start + so_far).remove(self.sample, self.coordinates)
            equations = gather_evidence(
                fixed, self.coordinates, self._fit(fixed), self.floor, self.polarities, self.fitting
            )
            causes, so_far, progress, chance = explain(equations, so_far, certain, self.possible)
            promised = promised or progress / (equations.misfit + 1e-30)
            if readout is None and (readout := readout_among(causes)) is not None:
                continue  # as if the caller had said so
            if progress < _SETTLED * chance:
                break
        errors = start + so_far
        if not causes or not (is_asked or self._gain(errors) > _DELIVERED * min(promised, 0.5)):
            return Correction(), None
        return Correction(EchoErrors(errors), describe(causes, errors, equations)), readout

    def _gain(self, errors: np.ndarray) -> float:
        """The mean share by which the voxels' best fits improve, in whichever basins.

        One tissue fits as the other species too, given the right phases. That gains nothing.
        """
        xp, tissue = array_namespace(self.sample.energy), self.sample.energy > self.floor
        fixed = EchoErrors(errors).remove(self.sample, self.coordinates)
        fitting = _with_incoherence(self.fitting, 0.0)
        before, after = (least_cost(signals, fitting) for signals in (self.sample, fixed))
        both = (before + after) / 2
        typical = quantile(both, tissue, 0.5) + TINY
        shares = (xp.where(tissue, x / (both + typical), 0.0) for x in (before - after, both))
        gain, whole = read(*map(xp.sum, shares))
        return gain / (whole + 1e-30)

    def _fit(self, sample: Signals) -> Step:
        couplings = dict.fromkeys(axes_of(sample.energy), _COUPLING)
        found = find_candidates(sample, self.fitting)
        choice, _ = choose_field(found, sample.energy, self.fitting.search, couplings, rounds=2)
        return self.fitting.polish(sample, choice.field, choice.r2star, 2)


def _sample_size(reader: EchoReader, budget: float | None) -> int:
    like, echoes = reader.echoes[0], len(reader.echoes)
    size = _IN_A_VOLUME if len(axes_of(like)) == 3 else _IN_A_SLICE
    # The evidence and its stacked copy, the samples of both signs, and the choice of basins.
    planes = 2 * echoes**2 + 20 * echoes + 60
    needed = planes * array_namespace(like).finfo(like.dtype).bits // 8 / max(reader.density, 1e-6)
    return size if budget is None else max(min(size, int(budget / needed)), 1)


def _no_error(echoes: int) -> np.ndarray:
    return np.zeros((echoes, len(TERMS)), complex)


def _bipolar_causes(polarities: np.ndarray) -> list[Cause]:
    """The receiver's filter also gives the two directions different gains."""
    phase = readout_cause(polarities)
    return [phase, phase._replace(patterns=phase.patterns.imag, degree=0)]


def _with_incoherence(fitting: Fitting, cost: float = _INCOHERENCE) -> Fitting:
    preferences = fitting.search.preferences._replace(incoherence=cost)
    return replace(fitting, search=replace(fitting.search, preferences=preferences))

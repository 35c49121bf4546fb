"""Estimate a smooth phase, and perhaps a gain, for each echo, from a sample of voxels.

Eddy currents, interleaved shots, concomitant fields and bipolar readouts all add a phase that is
smooth in space and not linear in time. Gauss–Newton steps on the residual find it, with each
voxel's own unknowns eliminated, so that the fit keeps every echo's phase and gains no noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import real_bytes
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import costs
from csi_gpu.kernels.arithmetic import TINY
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline import bipolar
from csi_gpu.pipeline.candidates import find_candidates, least_cost, total_costs
from csi_gpu.pipeline.choice import choose_field
from csi_gpu.pipeline.error_equations import Cause, Equations
from csi_gpu.pipeline.error_evidence import gather_evidence
from csi_gpu.pipeline.error_patterns import (
    Polarities,
    bipolar_causes,
    describe,
    explain,
    likely_polarities,
    phase_causes,
    readout_among,
)
from csi_gpu.pipeline.lockstep import Job, in_lockstep
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.polynomials import TERMS, without_errors
from csi_gpu.solvers.sampling import Index, axes_in, axes_of, quantile, totals

# In a slice, 8192 voxels lie too far apart to show the misfit that they share, and a real liver's
# then passes for an error. A volume needs more, to follow a bipolar error of 20 rad across it.
_IN_A_SLICE, _IN_A_VOLUME = 16_384, 24_000
INCOHERENCE = 0.25  # a phase error can pass for fat, but only for fat out of phase with water
_COUPLING = 0.6  # the sample's voxels lie far apart
_MOST_STEPS, _SETTLED = 10, 10.0  # the second in units of chance
_DELIVERED = 0.25  # of what the first step promised; a change of basin alone delivers nothing
# The share of the cost without it that a guess at a bipolar error must get below: to be followed
# up; in the end to be believed unasked; and to be believed at once. Sound scans reach 0.76 at
# first, but gain no more.
_PROMISING, _CONVINCING, _BEYOND_DOUBT = 0.9, 0.8, 0.4


class Correction(NamedTuple):
    errors: np.ndarray | None = None  # [echo, term]
    in_words: Sequence[str] = ()

    def conjugated(self) -> "Correction":
        return self if self.errors is None else self._replace(errors=self.errors.conj())


class _Guess(NamedTuple):
    errors: np.ndarray
    polarities: Polarities
    share: float  # of the cost, that it leaves


def may_correct(settings: Settings) -> bool:
    is_wanted = settings.polarities is not None or bool(settings.echo_correction)
    return is_wanted and spare_values(settings.fitting.model) > 0


def estimate_corrections(
    both: EchoReader, settings: Settings, may_be_bipolar: np.ndarray, room: float
) -> list[Correction]:
    """For some items and then their conjugates, within `room` bytes."""
    times, is_bipolar = (
        tuple(sorted(settings.fitting.model.echo_times.tolist())),
        bool(settings.polarities),
    )
    polarities = settings.polarities or likely_polarities(times)
    possible = list(phase_causes(times, polarities)) if settings.echo_correction else []
    certain = [possible.pop()] if settings.echo_correction is True else []
    size, needed = _sample_size(both, settings.budget)
    sample = _Sample(both, both.sample(size), with_incoherence(settings.fitting), polarities)
    search = _Search(sample, certain, possible)
    jobs = [search.estimate(is_bipolar, may_be) for may_be in 2 * may_be_bipolar.tolist()]
    services = (sample.evidence, sample.gains, sample.guesses, sample.costs)
    return in_lockstep(jobs, services, int(max(1, min(len(jobs), room / needed))))


def errors_of(corrections: Sequence[Correction]) -> np.ndarray | None:
    """As [item, echo, term], if there are any."""
    found = [each.errors for each in corrections if each.errors is not None]
    if not found:
        return None
    return np.stack([0 * found[0] if errors is None else errors for errors, _ in corrections])


def with_corrections(
    reader: EchoReader, conjugated: bool, of_batch: Sequence[Correction]
) -> EchoReader:
    errors = errors_of([of_batch[item] for item in reader.items.tolist()])
    return reader._replace(sign=-reader.sign if conjugated else reader.sign, errors=errors)


def no_error(echoes: int) -> np.ndarray:
    return np.zeros((echoes, len(TERMS)), complex)


def with_incoherence(fitting: Fitting, cost: float = INCOHERENCE) -> Fitting:
    preferences = fitting.search.preferences._replace(incoherence=cost)
    return replace(fitting, search=replace(fitting.search, preferences=preferences))


@dataclass(frozen=True, eq=False)
class _Sample:
    """The work on the device. Each method serves some items, given a trial error for each."""

    reader: EchoReader
    index: Index
    fitting: Fitting
    polarities: tuple[Polarities, ...]
    _guessed: dict[int, _Guess] = field(default_factory=dict)

    def evidence(self, which: np.ndarray, errors: Sequence[np.ndarray]) -> list[Equations]:
        fixed, fitting = self._fixed(self._read(which), errors), self.fitting
        couplings = dict.fromkeys(axes_of(fixed.energy), np.full(len(which), _COUPLING))
        choice = choose_field(
            find_candidates(fixed, fitting), fixed.energy, fitting.search, couplings, rounds=2
        )
        own, floor = (
            fitting.polish(fixed, choice.field, choice.r2star, 2),
            self.reader.least_tissue[which],
        )
        coordinates = self.reader.coordinates(self.index)
        equations = gather_evidence(fixed, coordinates, own, floor, self.polarities, fitting)
        return list(map(equations.of_item, range(len(which))))

    def gains(self, which: np.ndarray, errors: Sequence[np.ndarray]) -> list[float]:
        """The mean share by which the voxels' best fits improve, in whichever basins.

        One tissue fits as the other species too, given the right phases. That gains nothing.
        """
        sample, fitting = self._read(which), with_incoherence(self.fitting, 0.0)
        before, after = (least_cost(s, fitting) for s in (sample, self._fixed(sample, errors)))
        floor = self.reader.least_tissue[which]
        typical = quantile((before + after) / 2, sample.energy, floor, 0.5) + TINY
        sums = costs.gains(before, after, sample.energy, per_item(floor), per_item(typical))
        gain, whole = totals(sums)
        return (gain / (whole + 1e-30)).tolist()

    def costs(
        self, which: np.ndarray, options: Sequence[Sequence[np.ndarray]]
    ) -> list[list[float]]:
        sample = self._read(which)
        trials = (
            (self._fixed(sample, errors), self.fitting) for errors in zip(*options, strict=True)
        )
        return total_costs(trials).T.tolist()

    def guesses(self, which: np.ndarray, _: object) -> list[_Guess]:
        """The best guess at a bipolar error. That of a conjugate is its mirror image."""
        count = len(self.reader.items) // 2
        if new := sorted(set((which % count).tolist()) - set(self._guessed)):
            self._guessed.update(zip(new, self._best_guesses(np.array(new)), strict=True))
        found = (self._guessed[item] for item in (which % count).tolist())
        return [
            guess._replace(errors=guess.errors.conj()) if is_conjugate else guess
            for guess, is_conjugate in zip(found, which >= count, strict=True)
        ]

    def _best_guesses(self, which: np.ndarray) -> list[_Guess]:
        sample, coordinates = self._read(which), self.reader.coordinates(self.index)
        guesses = [
            (errors, signs)
            for signs in self.polarities
            for errors in bipolar.first_guesses(sample, coordinates, signs, self.fitting)
        ]
        options = np.stack([0 * guesses[0][0], *(errors for errors, _ in guesses)], axis=1)
        found = []
        for item, (plain, *rest) in enumerate(self.costs(which, list(options))):
            best = int(np.argmax(_PROMISING * np.array(rest) <= min(rest)))  # the first of the good
            errors, signs = guesses[best]
            found.append(_Guess(errors[item], signs, rest[best] / (plain + 1e-30)))
        return found

    def _read(self, which: np.ndarray) -> Signals:
        return self.reader.select(which).read(self.index)

    def _fixed(self, sample: Signals, errors: Sequence[np.ndarray]) -> Signals:
        return without_errors(sample, np.stack(errors), self.reader.coordinates(self.index))


@dataclass(frozen=True)
class _Search:
    """The decisions for one item under one sign."""

    sample: _Sample
    certain: Sequence[Cause]
    possible: Sequence[Cause]

    def estimate(self, is_bipolar: bool, may_be_bipolar: bool) -> Job[Correction]:
        """Step from no error and from a guess at a bipolar one, as far as each is worth it."""
        zero, from_zero = no_error(len(self.sample.polarities[0])), None
        if not (may_be_bipolar or is_bipolar):
            from_zero, readout = yield from self._converge(zero, None)
            if readout is None:
                return from_zero
        guess, polarities, share = yield self.sample.guesses, None
        if is_bipolar or share < _BEYOND_DOUBT:
            return (yield from self._converge(guess if share < _PROMISING else zero, polarities))[0]
        from_zero = from_zero or (yield from self._converge(zero, None))[0]
        if share >= _PROMISING:
            return from_zero
        from_guess, _ = yield from self._converge(guess, polarities)
        options = [zero if errors is None else errors for errors, _ in (from_zero, from_guess)]
        without, with_guess = yield self.sample.costs, options
        return from_guess if with_guess < _CONVINCING * without else from_zero

    def _converge(
        self, start: np.ndarray, readout: Polarities | None
    ) -> Job[tuple[Correction, Polarities | None]]:
        """The correction, and the polarities of the readout: those given, or any that turn up."""
        so_far, promised = np.zeros_like(start), 0.0
        is_asked = readout is not None or bool(self.certain)
        for _ in range(_MOST_STEPS):
            certain = [*([] if readout is None else bipolar_causes(readout)), *self.certain]
            equations = yield self.sample.evidence, start + so_far
            causes, so_far, progress, chance = explain(equations, so_far, certain, self.possible)
            promised = promised or progress / (equations.misfit + 1e-30)
            if readout is None and (readout := readout_among(causes)) is not None:
                continue  # as if the caller had said so
            if progress < _SETTLED * chance:
                break
        errors, least_gain = start + so_far, _DELIVERED * min(promised, 0.5)
        if not causes or not (is_asked or (yield self.sample.gains, errors) > least_gain):
            return Correction(), None
        return Correction(errors, describe(causes, errors, equations)), readout


def _sample_size(reader: EchoReader, budget: float | None) -> tuple[int, float]:
    """In usable voxels, and the bytes that the work on one item's sample takes."""
    size, echoes = (
        _IN_A_VOLUME if len(axes_in(reader.shape)) == 3 else _IN_A_SLICE,
        len(reader.echoes.order),
    )
    # The evidence and its copy in double precision, the sample, and the choice of basins.
    planes = 2 * echoes**2 + 20 * echoes + 60
    needed = planes * real_bytes(reader.echoes.values) / reader.density
    size = size if budget is None else max(min(size, int(budget / needed)), 1)
    return size, needed * min(size, reader.density * math.prod(reader.shape))

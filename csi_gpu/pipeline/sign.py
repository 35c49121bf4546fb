"""Tell the sign convention of the data from the fit, together with the errors of the echoes.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart. An error of the echoes can hide it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.search import Candidate
from csi_gpu.model.signal_model import is_two_point, spare_values
from csi_gpu.pipeline.candidates import ROUNDING, best_candidate
from csi_gpu.pipeline.correction import (
    Correction,
    Look,
    estimate_corrections,
    may_correct,
    quick_look,
)
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader

_SAMPLE_SIZE = 4096
# Ratios of residuals that count as clear. Real scans with fat reach 1.12 or more and a fat-free
# one 1.02. Without spare echoes only priors leave a residual, and that one reaches 1.11.
_CLEAR, _CLEAR_WITHOUT_SPARE = 1.08, 1.3
_WITHIN_REACH = 1.5  # one linear step finds only part of what a correction removes
_SIGNIFICANT = 5.0  # standard errors
_OUTLIER = 0.1  # share of the energy beyond which a residual says nothing about the sign


class Sign(NamedTuple):
    conjugated: bool
    confirmed: bool  # whether the data clearly favour it
    notes: list[str]


def decide_sign(readers: Sequence[EchoReader], settings: Settings) -> tuple[Sign, list[Correction]]:
    """One sign for all items of a batch, and each item's correction under that sign."""
    conjugate = settings.conjugate
    ballots = [_ballot(reader.conjugated(conjugate is True), settings) for reader in readers]
    votes = sum(vote for vote, _ in ballots)
    corrections = [both[votes < 0] for _, both in ballots]
    if conjugate == "auto" and votes < 0:
        return Sign(True, True, []), corrections
    notes = []
    if votes < 0:  # the errors are those of the better sign; under this one they would hide it
        corrections = [correction.conjugated() for correction in corrections]
        notes.append(
            "The conjugate of the echoes as used fits clearly better, so the sign convention or "
            f"the file's flag is probably wrong and water and fat may be swapped. Pass "
            f"conjugate={conjugate is not True} or 'auto' (--conjugate auto)."
        )
    elif votes == 0 and conjugate == "auto":
        notes.append(
            "The data cannot decide the sign convention, so the echoes were used as they are. If "
            "water and fat are swapped everywhere, pass conjugate=True (--conjugate yes)."
        )
    return Sign(conjugate is True, votes > 0, notes), corrections


def _ballot(reader: EchoReader, settings: Settings) -> tuple[int, list[Correction]]:
    """The vote, and the corrections as the echoes are and for their conjugate."""
    fitting, floor, corrections = settings.fitting, reader.least_tissue, [Correction()] * 2
    if is_two_point(fitting.model):
        return 0, corrections
    index, both = reader.sample(_SAMPLE_SIZE), [reader, reader.conjugated()]
    samples = [each.read(index) for each in both]
    best = [best_candidate(sample, fitting) for sample in samples]
    vote, costs = _vote(samples[0], best, floor, fitting)
    if not may_correct(settings):
        return vote, corrections
    may_be_bipolar = is_worth_it = (
        settings.polarities is not None or settings.echo_correction is True
    )
    if not is_worth_it:
        coordinates = reader.coordinates(index)
        looks = (
            quick_look(samples[i], coordinates, best[i], floor, fitting) for i in np.argsort(costs)
        )
        is_worth_it, may_be_bipolar = _is_worth_correcting(looks, sorted(costs))
    if is_worth_it:
        corrections = estimate_corrections(reader, settings, may_be_bipolar)
        samples = [
            replace(each, errors=correction.errors).read(index)
            for each, correction in zip(both, corrections, strict=True)
        ]
        vote, _ = _vote(samples[0], [best_candidate(s, fitting) for s in samples], floor, fitting)
    return vote, corrections


def _is_worth_correcting(looks: Iterator[Look], costs: Sequence[float]) -> tuple[bool, bool]:
    """Also whether the error may be bipolar. The better sign comes first.

    The other counts too, if its correction could make it the better.
    """
    better = next(looks)
    if better.may_be_bipolar or better.explained > 0 or better.leaves_only_noise:
        return better.may_be_bipolar or better.explained > 0, better.may_be_bipolar
    rival = next(looks)
    may_overtake = costs[1] * (1 - rival.explained) < _WITHIN_REACH * costs[0]
    return rival.explained > 0 and may_overtake, rival.may_be_bipolar


def _vote(
    sample: Signals, best: Sequence[Candidate], floor: float, fitting: Fitting
) -> tuple[int, list[float]]:
    """+1 if the first fit is clearly the better, −1 if the second is, else 0; and their costs."""
    xp, energy, tissue = array_namespace(sample.energy), sample.energy, sample.energy > floor
    given, opposite = (
        xp.where(tissue, xp.minimum(candidate.cost, _OUTLIER * energy) + ROUNDING * energy, 0.0)
        for candidate in best
    )
    as_is, conjugated, scatter = read(
        xp.sum(given), xp.sum(opposite), xp.sum((given - opposite) ** 2)
    )
    clear = _CLEAR if spare_values(fitting.model) else _CLEAR_WITHOUT_SPARE
    costs = [as_is, conjugated]
    is_clear = max(costs) > clear * min(costs)
    is_significant = abs(as_is - conjugated) > _SIGNIFICANT * scatter**0.5
    return (1 if as_is < conjugated else -1) * (is_clear and is_significant), costs

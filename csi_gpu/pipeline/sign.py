"""Tell the sign convention of the data from the fit, together with the errors of the echoes.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart. An error of the echoes can hide it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import costs
from csi_gpu.kernels.search import Candidate
from csi_gpu.model.signal_model import is_two_point, spare_values
from csi_gpu.pipeline.candidates import best_candidate, least_cost
from csi_gpu.pipeline.correction import Correction, errors_of, estimate_corrections, may_correct
from csi_gpu.pipeline.quick_look import Look, quick_look
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.items import of_items
from csi_gpu.solvers.sampling import totals

_SAMPLE_SIZE = 4096
# Ratios of residuals that count as clear. Real scans with fat reach 1.12 or more and a fat-free
# one 1.02. Without spare echoes only priors leave a residual, and that one reaches 1.11.
_CLEAR, _CLEAR_WITHOUT_SPARE = 1.08, 1.3
_WITHIN_REACH = 1.5  # one linear step finds only part of what a correction removes
_SIGNIFICANT = 5.0  # standard errors


class Sign(NamedTuple):
    conjugated: bool
    confirmed: bool  # whether the data clearly favour it
    notes: list[str]


class _Ballot(NamedTuple):
    vote: int  # +1 if the echoes fit clearly better as they are, −1 if conjugated, else 0
    corrections: Sequence[Correction] = (Correction(), Correction())  # under each sign


def decide_sign(
    readers: Sequence[EchoReader], settings: Settings, room: float
) -> tuple[Sign, list[Correction]]:
    """One sign for all items of a batch, and each item's correction under that sign."""
    conjugate, ballots = settings.conjugate, dict[int, _Ballot]()
    for reader in readers:
        found = _ballots(
            reader._replace(sign=-reader.sign) if conjugate is True else reader, settings, room
        )
        ballots.update(zip(reader.items.tolist(), found, strict=True))
    votes = sum(ballot.vote for ballot in ballots.values())
    corrections = [ballots[item].corrections[votes < 0] for item in sorted(ballots)]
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


def _ballots(reader: EchoReader, settings: Settings, room: float) -> list[_Ballot]:
    fitting, count = settings.fitting, len(reader.items)
    if is_two_point(fitting.model):
        return [_Ballot(0)] * count
    both = reader.with_both_signs()
    sample = both.read(both.sample(_SAMPLE_SIZE))
    best, energy = best_candidate(sample, fitting), sample.energy
    del sample
    votes, totals_by_sign = _votes(best.cost, energy, reader.least_tissue, fitting)
    ballots = list(map(_Ballot, votes))
    if not may_correct(settings):
        return ballots
    is_worth_it = may_be_bipolar = np.ones(count, bool)
    if settings.polarities is None and settings.echo_correction is not True:
        is_worth_it, may_be_bipolar = _is_worth_correcting(both, best, totals_by_sign, fitting)
    if is_worth_it.any():
        (which,) = is_worth_it.nonzero()
        found = _corrected(reader.select(which), settings, may_be_bipolar[which], room)
        for item, ballot in zip(which.tolist(), found, strict=True):
            ballots[item] = ballot
    return ballots


def _corrected(
    reader: EchoReader, settings: Settings, may_be_bipolar: np.ndarray, room: float
) -> list[_Ballot]:
    fitting, both = settings.fitting, reader.with_both_signs()
    corrections = estimate_corrections(both, settings, may_be_bipolar, room)
    sample = both._replace(errors=errors_of(corrections)).read(both.sample(_SAMPLE_SIZE))
    votes, _ = _votes(least_cost(sample, fitting), sample.energy, reader.least_tissue, fitting)
    return [_Ballot(vote, corrections[item :: len(votes)]) for item, vote in enumerate(votes)]


def _is_worth_correcting(
    both: EchoReader, best: Candidate, totals_by_sign: np.ndarray, fitting: Fitting
) -> tuple[np.ndarray, np.ndarray]:
    """Also whether the error may be bipolar. The better sign comes first.

    The other counts too, if its correction could make it the better.
    """
    count = totals_by_sign.shape[1]

    def look_at(which: np.ndarray, needs_error: bool = False) -> Look:
        field, r2star = of_items(best.field, which), of_items(best.r2star, which)
        index = both.sample(_SAMPLE_SIZE)
        return quick_look(both.select(which), index, field, r2star, fitting, needs_error)

    better = np.arange(count) + count * totals_by_sign.argmin(axis=0)
    may_be_bipolar, explained, leaves_only_noise = look_at(better)
    is_worth_it = may_be_bipolar | (explained > 0)
    if (is_open := ~(is_worth_it | leaves_only_noise)).any():
        rival = look_at((better[is_open] + count) % (2 * count), needs_error=True)
        lower, higher = np.sort(totals_by_sign[:, is_open], axis=0)
        may_overtake = higher * (1 - rival.explained) < _WITHIN_REACH * lower
        is_worth_it[is_open] = (rival.explained > 0) & may_overtake
        may_be_bipolar[is_open] = rival.may_be_bipolar
    return is_worth_it, may_be_bipolar


def _votes(
    cost: Array, energy: Array, floor: np.ndarray, fitting: Fitting
) -> tuple[list[int], np.ndarray]:
    """From maps of the items and then their conjugates: each vote, and the costs by sign."""
    own, opposite = slice(len(floor)), slice(len(floor), None)
    pair = (cost[own, ...], cost[opposite, ...])
    sums = totals(costs.contest(pair, energy[own, ...], per_item(floor)))
    clear = _CLEAR if spare_values(fitting.model) else _CLEAR_WITHOUT_SPARE

    def vote(as_is: float, conjugated: float, scatter: float) -> int:
        is_clear = max(as_is, conjugated) > clear * min(as_is, conjugated)
        is_significant = abs(as_is - conjugated) > _SIGNIFICANT * scatter**0.5
        return (1 if as_is < conjugated else -1) * (is_clear and is_significant)

    return list(map(vote, *sums.tolist())), sums[:2]

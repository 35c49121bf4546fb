"""Tell the sign convention of the data from the fit, together with the errors of the echoes.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart. An error of the echoes can hide it.

A vote is +1 for the echoes as they are and −1 for their conjugate, twice that if it is decisive,
and 0 if the data cannot tell.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import finish_sums, planes_in
from csi_gpu.kernels.core import costs
from csi_gpu.kernels.core.preparation import of_tissue
from csi_gpu.model.signal_model import is_two_point, residual_dof
from csi_gpu.pipeline.echo_errors.correction import Correction, estimate_errors, stack_errors
from csi_gpu.pipeline.fieldmap.candidates import find_least_cost
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning import samples

_DECISIVE = 2
_UNDECIDED = (
    "The data cannot decide the sign convention, so the echoes were used as they are. If water and "
    "fat are swapped everywhere, pass conjugate=True (--conjugate yes)."
)
_CONTRADICTED = (
    "The conjugate of the echoes as used fits clearly better, so the sign convention or the file's "
    "flag is probably wrong and water and fat may be swapped. Pass conjugate={} or 'auto' "
    "(--conjugate auto)."
)


class Sign(NamedTuple):
    """How one item's echoes are to be read."""

    is_conjugated: bool
    is_confirmed: bool  # whether the data clearly favour that
    is_wrong: bool  # whether they clearly speak against it
    correction: Correction
    note: str | None

    @property
    def factor(self) -> float:
        return -1.0 if self.is_conjugated else 1.0


class _Ballot(NamedTuple):
    """One item's vote, and its errors under each sign."""

    vote: float
    as_given: Correction = Correction()
    conjugated: Correction = Correction()

    def under(self, sign: float) -> Correction:
        return self.conjugated if sign < 0 else self.as_given

    def with_errors(self, sign: float, errors: Correction) -> "_Ballot":
        return self._replace(conjugated=errors) if sign < 0 else self._replace(as_given=errors)

    def with_mirrored(self, sign: float, errors: Correction) -> "_Ballot":
        """Take errors that were found under `sign`, and mirror them for the other."""
        return self.with_errors(sign, errors).with_errors(-sign, errors.conjugate())


def decide_signs(readers: Sequence[EchoReader], settings: Settings, room: float) -> list[Sign]:
    """An item of a batch follows the majority, unless its own vote is decisive."""
    ballots: dict[int, _Ballot] = {}
    for reader in readers:
        as_told = reader.signed(-1.0) if settings.conjugate is True else reader
        found = _hold_ballots(as_told, settings, room)
        ballots.update(zip(reader.items.tolist(), found, strict=True))
    majority = sum(math.copysign(1, ballot.vote) for ballot in ballots.values() if ballot.vote)
    return [_decide(ballots[item], majority, settings.conjugate) for item in sorted(ballots)]


def _decide(ballot: _Ballot, majority: float, conjugate: bool | str) -> Sign:
    side = ballot.vote if abs(ballot.vote) >= _DECISIVE else majority
    is_other = side < 0
    agrees = side != 0 and ballot.vote * side >= 0
    correction = ballot.under(side)
    if conjugate == "auto":
        return Sign(
            is_conjugated=is_other,
            is_confirmed=agrees,
            is_wrong=False,
            correction=correction,
            note=None if side else _UNDECIDED,
        )
    return Sign(
        is_conjugated=bool(conjugate),
        is_confirmed=agrees and not is_other,
        is_wrong=is_other,
        # The errors are those of the better sign; under the caller's they would hide it.
        correction=correction.conjugate() if is_other else correction,
        note=_CONTRADICTED.format(not conjugate) if is_other else None,
    )


def _hold_ballots(reader: EchoReader, settings: Settings, room: float) -> list[_Ballot]:
    """Estimate each item's errors under the sign that it favours, and mirror them for the other.

    That is fair while they are small, since lean tissue shows them and has no sign of its own.
    """
    fitting = settings.fitting
    if is_two_point(fitting.model) or not settings.has_phase:
        return [_Ballot(vote=0.0)] * len(reader.items)
    size = samples.FIRST_SIGN_SAMPLE_VOXELS
    votes = fetch(_vote_on_sample(reader, reader.signed(-1.0), fitting, size)).tolist()
    favoured = np.array([-1.0 if vote < 0 else 1.0 for vote in votes])
    errors = estimate_errors(reader.signed(favoured), settings, room)
    ballots = [
        _Ballot(vote).with_mirrored(sign, own)
        for vote, sign, own in zip(votes, favoured, errors, strict=True)
    ]

    everyone = range(len(ballots))
    if changed := [i for i in everyone if errors[i].size > tuned.NOTABLE_ERROR_RAD or not votes[i]]:
        again = _vote(reader.select(np.array(changed)), [ballots[i] for i in changed], fitting)
        for i, vote in zip(changed, again, strict=True):
            ballots[i] = ballots[i]._replace(vote=vote)

    if unsure := [i for i in everyone if not _is_settled(ballots[i], favoured[i])]:
        rivals = reader.select(np.array(unsure))
        held = _hold_duels(rivals, [ballots[i] for i in unsure], favoured[unsure], settings, room)
        for i, ballot in zip(unsure, held, strict=True):
            ballots[i] = ballot
    return ballots


def _is_settled(ballot: _Ballot, favoured: float) -> bool:
    """After a correction, or against the caller's sign, only a decisive vote settles it."""
    size = ballot.under(favoured).size
    needed = _DECISIVE if size > tuned.NOTABLE_ERROR_RAD or favoured < 0 else 0
    return size <= tuned.LARGE_ERROR_RAD and ballot.vote * favoured >= needed


def _hold_duels(
    reader: EchoReader,
    ballots: Sequence[_Ballot],
    favoured: np.ndarray,
    settings: Settings,
    room: float,
) -> list[_Ballot]:
    """Give the other sign its own errors. A sign must win that duel, and under its rival's too."""
    fitting = settings.fitting
    others = reader.signed(-favoured)
    errors = estimate_errors(others, settings, room, samples.RIVAL_SIGN_SAMPLE_VOXELS)
    duels = list(map(_Ballot.with_errors, ballots, -favoured, errors))
    mirrored = list(map(_Ballot.with_mirrored, ballots, -favoured, errors))
    in_duel = _vote(reader, duels, fitting)
    under_others = _vote(reader, mirrored, fitting)
    for i, vote in enumerate(in_duel):
        second = ballots[i].vote if vote * favoured[i] > 0 else under_others[i]
        duels[i] = duels[i]._replace(vote=vote if vote * second > 0 else 0.0)

    # The other sign needs precise errors where it has won, or where the majority may yet choose it.
    if open_to_it := [i for i, duel in enumerate(duels) if duel.vote * favoured[i] <= 0]:
        precise = estimate_errors(others.select(np.array(open_to_it)), settings, room)
        for i, own in zip(open_to_it, precise, strict=True):
            duels[i] = duels[i].with_errors(-favoured[i], own)
    return duels


def _vote(reader: EchoReader, ballots: Sequence[_Ballot], fitting: Fitting) -> list[float]:
    """Vote anew, with each sign's errors removed."""
    as_given = reader.signed(1.0, stack_errors([ballot.as_given for ballot in ballots]))
    conjugated = reader.signed(-1.0, stack_errors([ballot.conjugated for ballot in ballots]))
    votes = _vote_on_sample(as_given, conjugated, fitting, samples.SIGN_SAMPLE_VOXELS)
    return fetch(votes).tolist()


@replayed
def _vote_on_sample(
    as_given: EchoReader, conjugated: EchoReader, fitting: Fitting, size: int
) -> Array:
    least_tissue = as_given.least_tissue
    both = [reader.read(reader.sample(size)) for reader in (as_given, conjugated)]
    least_costs = [find_least_cost(of_tissue(sample, least_tissue), fitting) for sample in both]
    energy = both[0].energy
    sums = planes_in(finish_sums(costs.sum_pairs(least_costs, energy, least_tissue)))
    has_spare = residual_dof(fitting.model) > 0
    clear = tuned.CLEAR_SIGN_RATIO if has_spare else tuned.CLEAR_SIGN_RATIO_WITHOUT_SPARE
    return costs.vote(sums, clear, voxels=float(math.prod(energy.shape[1:])))

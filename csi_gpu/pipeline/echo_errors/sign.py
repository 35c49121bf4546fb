"""Tell the sign convention of the data from the fit, together with the errors of the echoes.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart. An error of the echoes can hide it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.compiler.base.trees import spread
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import SAMPLE_SIZE, fetched, planes_in, summed
from csi_gpu.kernels.core import costs
from csi_gpu.kernels.core.preparation import of_tissue
from csi_gpu.model.signal_model import is_two_point, residual_dof
from csi_gpu.pipeline.echo_errors.correction import Correction, errors_of, estimate
from csi_gpu.pipeline.fieldmap.candidates import least_cost
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning import echo_errors as tuned

_FOR_A_RIVAL = SAMPLE_SIZE // 4  # voxels; its errors need be precise only once it has won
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
    """All but `confirmed` have an entry for each item."""

    conjugated: np.ndarray
    confirmed: bool  # whether the data clearly favour it
    is_wrong: np.ndarray  # whether they clearly speak against it
    corrections: list[Correction]
    notes: list[list[str]]


Pair = Sequence[Correction]  # for the echoes as they are, and conjugated


def decide_sign(readers: Sequence[EchoReader], settings: Settings, room: float) -> Sign:
    """An item of a batch follows the majority, unless its own vote is decisive."""
    conjugate, pairs = settings.conjugate, dict[int, Pair]()
    votes = np.zeros(sum(len(reader.items) for reader in readers))
    for reader in readers:
        as_told = reader.signed(-1.0) if conjugate is True else reader
        votes[reader.items], found = _ballots(as_told, settings, room)
        pairs.update(zip(reader.items.tolist(), found, strict=True))
    sides = np.where(abs(votes) > 1, votes, np.sign(votes).sum())
    agrees, is_other = bool(sides.all() and (votes * sides >= 0).all()), sides < 0
    corrections = [pairs[item][flag] for item, flag in enumerate(is_other.tolist())]
    if conjugate == "auto":
        notes = [[_UNDECIDED] * (side == 0) for side in sides.tolist()]
        return Sign(is_other, agrees, np.zeros_like(is_other), corrections, notes)
    # The errors are those of the better sign; under the caller's they would hide it.
    corrections = [c.conjugated() if f else c for c, f in zip(corrections, is_other, strict=True)]
    notes = [[_CONTRADICTED.format(not conjugate)] * flag for flag in is_other.tolist()]
    conjugated = np.full(len(votes), conjugate)
    return Sign(conjugated, agrees and not is_other.any(), is_other, corrections, notes)


def _ballots(reader: EchoReader, settings: Settings, room: float) -> tuple[np.ndarray, list[Pair]]:
    """The errors are estimated under the better sign, and mirrored for the other.

    That is fair while they are small, since lean tissue shows them and has no sign of its own.
    """
    fitting, count = settings.fitting, len(reader.items)
    if is_two_point(fitting.model) or not settings.has_phase:
        return np.zeros(count), [[Correction()] * 2] * count

    def vote(which: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
        errors = [errors_of([pairs[item][side] for item in which]) for side in (0, 1)]
        as_is, conjugated = map(reader.select(which).signed, (1.0, -1.0), errors)
        return fetched(_votes(as_is, conjugated, fitting, 2)[0])

    first, better = _votes(reader, reader.signed(-1.0), fitting, 8)
    early = Later(first)
    found = estimate(reader._replace(sign=spread(better)), settings, room)
    votes = fetched(early)
    signs = np.where(votes < 0, -1, 1)
    pairs: list[Pair] = [[own, own.conjugated()][::s] for own, s in zip(found, signs, strict=True)]
    sizes = np.array([own.size for own in found])
    if (changed := np.flatnonzero((sizes > tuned.NOTABLE) | (votes == 0))).size:
        votes[changed] = vote(changed, pairs)
    # Unless that settles it, the other sign gets its own errors. A sign must win under both.
    needed = 2 * ((sizes > tuned.NOTABLE) | (signs < 0))
    if (unsure := np.flatnonzero((sizes > tuned.LARGE) | (votes * signs < needed))).size:
        rivals = estimate(reader.signed(-signs).select(unsure), settings, room, _FOR_A_RIVAL)
        mirrored = list(pairs)
        for item, own in zip(unsure, rivals, strict=True):
            mirrored[item] = [own.conjugated(), own][:: signs[item]]
            pairs[item] = [found[item], own][:: signs[item]]
        duel = vote(unsure, pairs)
        alone = np.where(duel * signs[unsure] > 0, votes[unsure], vote(unsure, mirrored))
        votes[unsure] = duel * (duel * alone > 0)
        winners = unsure[votes[unsure] * signs[unsure] <= 0]  # or the majority may decide
        if winners.size:
            rivals = estimate(reader.signed(-signs).select(winners), settings, room)
            for item, own in zip(winners, rivals, strict=True):
                pairs[item] = [found[item], own][:: signs[item]]
    return votes, pairs


@replayed
def _votes(as_is: EchoReader, conjugated: EchoReader, fitting: Fitting, thinning: int) -> Planes:
    """As `costs.vote` has them."""
    samples = [x.read(x.sample(SAMPLE_SIZE // thinning)) for x in (as_is, conjugated)]
    pair = [least_cost(of_tissue(sample, as_is.least_tissue), fitting) for sample in samples]
    energy = samples[0].energy
    sums = planes_in(summed(costs.paired_sums(pair, energy, as_is.least_tissue)))
    clear = tuned.CLEAR if residual_dof(fitting.model) else tuned.CLEAR_WITHOUT_SPARE
    return costs.vote(sums, clear, float(math.prod(energy.shape[1:])), as_is.sign)

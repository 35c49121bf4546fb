"""Min-sum message passing, which picks one candidate field for each voxel.

The energy is Σ cost(v) + Σ min(sayᵤ, sayᵥ)·coupling·jump(u, v) over neighbours. Beliefs and
messages are relative to the first candidate, which is therefore left out of them.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Plane, Planes, needed_where, only_where, shift
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.search import Candidate, least
from csi_gpu.tuning import start as tuned


class Sender(NamedTuple):
    """What a voxel tells the next one on its line."""

    fields: Planes
    costs: Planes
    weight: Plane


class Choice(NamedTuple):
    field: Plane
    r2star: Plane
    contrast: Plane  # from 1, the best other candidate fits far worse, to −1, far better
    ceiling: Plane  # the most support that the voxel's own data and its neighbours' fields allow


class Voxels(NamedTuple):
    """What is known of an image besides its candidates."""

    energy: Plane  # zero where there is nothing to choose
    contact: Plane  # the energy by which a voxel holds to its neighbours
    imposed: Plane | None = None  # where this field is finite, the nearest candidate is taken
    inherited: Plane | None = None  # from a coarser level; it stands where nothing is chosen


class Tuning(NamedTuple):
    """Scanners are tuned to water, so a field near zero breaks a tie."""

    cost: float  # of a field far from zero, per unit of energy
    width: float  # Hz at which half of that is due

    def off_resonance(self, field: Plane) -> Plane:
        """Say how far off resonance it is, from 0 to 1.

        This is nearly flat far out, where a ramp through two rivals would favour one.
        """
        square = (field / self.width) * (field / self.width)
        return square * square / (1 + square * square)


def say_of(energy: Plane) -> Plane:
    return energy * _share(energy)


def _share(energy: Plane) -> Plane:
    return tuned.FULL_WEIGHT_ENERGY / (tuned.FULL_WEIGHT_ENERGY + energy)


@kernel
def first_beliefs(
    xp: Namespace,
    candidates: Sequence[Candidate],
    voxels: Voxels,
    tuning: Tuning | None,
    wrapping: Wrapping,
    couplings: Sequence[tuple[int, float]],
    directions: int,
) -> tuple[Planes, Plane, Sequence[Planes]]:
    """Return the relative costs, each voxel's weight, and empty messages for each direction."""
    energy = voxels.energy
    weight = say_of(voxels.contact)
    costs = _own_costs(xp, candidates, energy, tuning)
    for strength, field in _pulls(xp, voxels, couplings):
        pairs = zip(costs, candidates, strict=True)
        costs = [cost + strength * wrapping.jump(xp, c.field, field) for cost, c in pairs]
    # Messages would carry a single NaN to every voxel.
    beliefs = [xp.where(xp.isfinite(c - costs[0]), c - costs[0], 0.0) for c in costs[1:]]
    silence = [[xp.zeros_like(energy) for _ in beliefs] for _ in range(directions)]
    beliefs, silence = needed_where(xp, energy > 0, (beliefs, silence))
    return beliefs, xp.where(energy > 0, weight, 0.0), silence


def _own_costs(
    xp: Namespace, candidates: Sequence[Candidate], energy: Plane, tuning: Tuning | None
) -> list[Plane]:
    costs = [c.cost if c.handicap is None else c.cost + c.handicap for c in candidates]
    misfit = xp.maximum(functools.reduce(xp.minimum, costs), 0.0)
    if tuning is not None:  # the worse the model fits, the larger a difference that is still a tie
        tie = tuning.cost * energy + tuned.TIE_PER_MISFIT * misfit
        pairs = zip(costs, candidates, strict=True)
        costs = [cost + tie * tuning.off_resonance(c.field) for cost, c in pairs]
    # Where even the best candidate fits badly, artefacts decide the ranking: discount it.
    trust = (
        tuned.GOOD_FIT_ENERGY_SHARE
        * energy
        / (tuned.GOOD_FIT_ENERGY_SHARE * energy + misfit + TINY)
    )
    return [cost * (trust * _share(energy)) for cost in costs]


def _pulls(
    xp: Namespace, voxels: Voxels, couplings: Sequence[tuple[int, float]]
) -> Iterator[tuple[Plane, Plane]]:
    """Return the fields that no message can change, each after the weight of a jump from it."""
    weight = say_of(voxels.contact)
    if voxels.imposed is not None:
        is_given = xp.isfinite(voxels.imposed)
        yield (
            xp.where(is_given, tuned.IMPOSED_FIELD_WEIGHT * weight, 0.0),
            xp.where(is_given, voxels.imposed, 0.0),
        )
    if voxels.inherited is None:
        return
    yield tuned.INHERITED_FIELD_WEIGHT * weight, voxels.inherited
    for axis, coupling in couplings:
        for step in (-1, 1):
            is_fixed = shift(xp, voxels.energy, axis, step) <= 0
            link = xp.minimum(weight, say_of(shift(xp, voxels.contact, axis, step)))
            strength = xp.where(is_fixed, (tuned.SMOOTHNESS_WEIGHT * coupling) * link, 0.0)
            yield strength, shift(xp, voxels.inherited, axis, step)


@revision
def pass_messages(
    xp: Namespace,
    sender: Sender,
    weight: Plane,
    state: tuple[Planes, Planes],
    fields: Planes,
    opposing: Planes,
    coupling: float,
    share: float,
    wrapping: Wrapping,
) -> tuple[Sender, tuple[Planes, Planes]]:
    """Renew the beliefs and the messages of one direction, passing on `share` of each belief."""
    beliefs, stale = state
    smoothness = (tuned.SMOOTHNESS_WEIGHT * coupling) * xp.minimum(weight, sender.weight)
    offers = list(zip(sender.fields, (0, *sender.costs), strict=True))

    def cheapest(field: Plane) -> Plane:
        options = (smoothness * wrapping.jump(xp, field, other) + cost for other, cost in offers)
        return functools.reduce(xp.minimum, options)

    first, *others = map(cheapest, fields)
    messages = [cost - first for cost in others]
    beliefs = [b + (new - old) for b, new, old in zip(beliefs, messages, stale, strict=True)]
    costs = [share * b - back for b, back in zip(beliefs, opposing, strict=True)]
    return Sender(fields, costs, weight), (beliefs, messages)


@kernel
def anchor(xp: Namespace, anchor: Plane, field: Plane) -> Plane:
    return xp.where(xp.isfinite(anchor), anchor, field)


@kernel
def choose(
    xp: Namespace,
    candidates: Sequence[Candidate],
    beliefs: Planes,
    energy: Plane,
    weight: Plane,
    usual_r2star: float,
) -> Choice:
    zero = xp.zeros_like(energy)
    pairs = zip((zero, *beliefs), candidates, strict=True)
    options = [(b, zero + i, c.cost, c.field, c.r2star) for i, (b, c) in enumerate(pairs)]
    belief, index, cost, field, r2star = least(xp, options)

    def best_other(values: Planes) -> Plane:
        others = (xp.where(xp.abs(i - index) < 0.5, 1e30, x) for i, x in enumerate(values))
        return functools.reduce(xp.minimum, others)

    contrast = contrast_of(xp, cost, best_other([c.cost for c in candidates]), energy)
    # How much the energy would rise with another candidate, per unit of weight.
    margin = (best_other([zero, *beliefs]) - belief) / (weight + TINY)
    ceiling = xp.minimum(contrast + tuned.CHANCE_CONTRAST, tuned.EVIDENCE_PER_MARGIN * margin)
    found = Choice(field, r2star, contrast, ceiling)
    return only_where(xp, energy > 0, found, (0.0, usual_r2star, 0.0, 0.0))


def contrast_of(xp: Namespace, own: Plane, rival: Plane, energy: Plane) -> Plane:
    own = xp.maximum(own, 0.0)
    rival = xp.maximum(rival, 0.0)
    return (rival - own) / (rival + own + tuned.TIE_ENERGY_SHARE * energy + TINY)

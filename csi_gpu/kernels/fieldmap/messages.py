"""Min-sum message passing, which picks one candidate field for each voxel.

The energy is Σ cost(v) + Σ min(sayᵤ, sayᵥ)·coupling·jump(u, v) over neighbours. Beliefs and
messages are relative to the first candidate, which is therefore left out of them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Plane, Planes, only_where, partial_sums
from csi_gpu.kernels.core.arithmetic import TINY, clamp
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.search import Candidate, Pooling, Preferences, assessed, least
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.steps import Objective, Step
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


@kernel
def first_beliefs(
    xp: Namespace,
    candidates: Sequence[Candidate],
    energy: Plane,
    anchor: Plane | None,
    wrapping: Wrapping,
    directions: int,
) -> tuple[Planes, Plane, Sequence[Planes]]:
    """The relative costs, each voxel's weight, and empty messages for each direction.

    A finite `anchor` imposes the nearest candidate.
    """
    costs = [c.cost if c.handicap is None else c.cost + c.handicap for c in candidates]
    # Where even the best candidate fits badly, artefacts decide the ranking: discount it.
    misfit = xp.maximum(functools.reduce(xp.minimum, costs), 0.0)
    trust = tuned.GOOD_FIT * energy / (tuned.GOOD_FIT * energy + misfit + TINY)
    share = tuned.BRIGHT_ENOUGH / (tuned.BRIGHT_ENOUGH + energy)
    costs, weight = [cost * (trust * share) for cost in costs], energy * share
    if anchor is not None:
        pulls = (100 * weight * wrapping.jump(xp, c.field, anchor) for c in candidates)
        costs = [
            xp.where(xp.isfinite(anchor), c + pull, c) for c, pull in zip(costs, pulls, strict=True)
        ]
    # Messages would carry a single NaN to every voxel.
    beliefs = [xp.where(xp.isfinite(c - costs[0]), c - costs[0], 0.0) for c in costs[1:]]
    silence = [[xp.zeros_like(energy) for _ in beliefs] for _ in range(directions)]
    return *only_where(xp, energy > 0, (beliefs, weight)), silence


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
    smoothness = (tuned.SMOOTHNESS * coupling) * xp.minimum(weight, sender.weight)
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
def labels(
    xp: Namespace, beliefs: Planes, weight: Plane, before: Plane, floor: float, is_moving: float
) -> tuple[Plane, Plane]:
    """Each voxel's best candidate, and the weight above `floor`: where it changed, and in all."""
    zero, excess = xp.zeros_like(weight), xp.maximum(weight - floor, 0.0)
    _, label = least(xp, [(b, zero + i) for i, b in enumerate((zero, *beliefs))])
    changed = xp.where(xp.abs(label - before) > 0.5, excess, 0.0)
    label, *sums = only_where(xp, zero + is_moving > 0, (label, changed, excess))
    return label, partial_sums(xp, sums)


@kernel
def is_moving(xp: Namespace, changed: Plane, whole: Plane) -> Plane:
    return indicator(xp, changed > tuned.LABELS_AT_REST * whole, whole)


@kernel
def anchored(xp: Namespace, anchor: Plane, field: Plane) -> Plane:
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
    options = [(b, zero + i, *c[:3]) for i, (b, c) in enumerate(pairs)]
    belief, index, cost, field, r2star = least(xp, options)

    def best_other(column: int) -> Plane:
        values = (xp.where(xp.abs(o[1] - index) < 0.5, 1e30, o[column]) for o in options)
        return functools.reduce(xp.minimum, values)

    contrast = _contrast(xp, cost, best_other(2), energy)
    # How much the energy would rise with another candidate, per unit of weight.
    margin = (best_other(0) - belief) / (weight + TINY)
    ceiling = xp.minimum(contrast + tuned.BY_CHANCE, 10 * margin)
    found = Choice(field, r2star, contrast, ceiling)
    return only_where(xp, energy > 0, found, (0.0, usual_r2star, 0.0, 0.0))


@kernel
def against_swap(
    xp: Namespace,
    signals: Signals,
    own: Step,
    swap: float,
    goal: Objective,
    preferences: Preferences,
    pooling: Pooling,
) -> tuple[Plane, Plane]:
    """A choice's contrast and ceiling, for a fit whose one rival exchanges the two species.

    At a field higher by `swap`, the second species passes for the first.
    """
    echoes, energy = signals
    first, second = orthogonal.fit(xp, echoes, own.fieldmap, own.r2star, goal.basis).concentrations
    field = xp.where(first.abs2() > second.abs2(), own.fieldmap + swap, own.fieldmap - swap)
    start = Candidate(xp.zeros_like(energy), field, own.r2star)
    rival = assessed(xp, signals, start, goal, preferences, pooling)
    contrast = _contrast(xp, 2 * own.value, rival.cost, energy)
    return only_where(xp, energy > 0, (contrast, contrast + tuned.BY_CHANCE))


def _contrast(xp: Namespace, own: Plane, rival: Plane, energy: Plane) -> Plane:
    own, rival = xp.maximum(own, 0.0), xp.maximum(rival, 0.0)
    return (rival - own) / (rival + own + tuned.TIE * energy + TINY)


@revision
def pool(
    xp: Namespace,
    previous: Planes,
    energy: Plane,
    evidence: Plane,
    field: Plane,
    wrapping: Wrapping,
) -> tuple[Planes, Plane]:
    """A running mean of `evidence` that forgets at a jump of the field or a fall of signal."""
    mean, last_field, last_energy = previous
    smooth = clamp(xp, 1 - 50 * wrapping.jump(xp, field, last_field), 0.0, 1.0)
    memory = tuned.MEMORY * smooth * xp.minimum(last_energy / (energy + TINY), 1.0)
    mean = evidence + memory * (mean - evidence)
    return (mean, field, energy), mean


@kernel
def confidence(xp: Namespace, pooled: Plane, ceiling: Plane) -> Plane:
    """Near 1 if the data and the neighbours both speak for the choice; 0 if either does not."""
    return 1 - xp.exp(clamp(xp, pooled, 0.0, xp.maximum(ceiling, 0.0)) * (-1 / tuned.CONVINCING))

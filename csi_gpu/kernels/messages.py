"""Min-sum message passing, which picks one candidate field for each voxel.

The energy is Σ cost(v) + Σ min(sayᵤ, sayᵥ)·coupling·jump(u, v) over neighbours. Beliefs and
messages are relative to the first candidate, which is therefore left out of them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, Planes, kernel, sweep
from csi_gpu.kernels.arithmetic import TINY, clamp
from csi_gpu.kernels.ruler import Ruler
from csi_gpu.kernels.search import GOOD_FIT, Candidate, least

# Beyond this energy a voxel gains little say, as its errors are the model's and not the noise's.
# Else a step of the field is drawn towards darker tissue, and swaps all that lies between.
_BRIGHT_ENOUGH = 0.1
_TIE = 0.002  # residuals closer than this share of the energy are within the grid's error
_MEMORY = 0.85  # how much evidence survives one voxel: it is pooled over about six
_BY_CHANCE = 0.5  # a contrast below minus this counts against a voxel, whatever its neighbours say
_CONVINCING = 0.15  # the mean contrast of residuals that gives a confidence of 1 − 1/e


class Sender(NamedTuple):
    """What a voxel tells the next one on its line."""

    fields: Planes
    costs: Planes
    say: Plane


class Choice(NamedTuple):
    field: Plane
    r2star: Plane
    contrast: Plane  # from 1, the best other candidate fits far worse, to −1, far better
    margin: Plane  # how much the energy would rise with another candidate, per unit of say


@kernel
def first_beliefs(
    xp: Namespace,
    candidates: Sequence[Candidate],
    energy: Plane,
    anchor: Plane | None,
    ruler: Ruler,
) -> tuple[Planes, Plane]:
    """The relative costs, and each voxel's say. A finite `anchor` imposes the nearest candidate."""
    costs = [c.cost if c.handicap is None else c.cost + c.handicap for c in candidates]
    # Where even the best candidate fits badly, artefacts decide the ranking: discount it.
    misfit = xp.maximum(functools.reduce(xp.minimum, costs), 0.0)
    trust = GOOD_FIT * energy / (GOOD_FIT * energy + misfit + TINY)
    share = _BRIGHT_ENOUGH / (_BRIGHT_ENOUGH + energy)
    costs, say = [cost * (trust * share) for cost in costs], energy * share
    if anchor is not None:
        pulls = (100 * say * ruler.jump(xp, c.field, anchor) for c in candidates)
        costs = [
            xp.where(xp.isfinite(anchor), c + pull, c) for c, pull in zip(costs, pulls, strict=True)
        ]
    # Messages would carry a single NaN to every voxel.
    return [xp.where(xp.isfinite(c - costs[0]), c - costs[0], 0.0) for c in costs[1:]], say


@sweep
def pass_messages(
    xp: Namespace,
    sender: Sender,
    fields: Planes,
    say: Plane,
    beliefs: Planes,
    stale: Planes,
    opposing: Planes,
    coupling: float,
    share: float,
    ruler: Ruler,
) -> tuple[Sender, tuple[Planes, Planes]]:
    """Renew the messages of one direction, passing on `share` of each belief."""
    stiffness = coupling * xp.minimum(say, sender.say)
    offers = list(zip(sender.fields, (0, *sender.costs), strict=True))

    def cheapest(field: Plane) -> Plane:
        options = (stiffness * ruler.jump(xp, field, other) + cost for other, cost in offers)
        return functools.reduce(xp.minimum, options)

    first, *others = map(cheapest, fields)
    messages = [cost - first for cost in others]
    beliefs = [b + new - old for b, new, old in zip(beliefs, messages, stale, strict=True)]
    costs = [share * b - back for b, back in zip(beliefs, opposing, strict=True)]
    return Sender(fields, costs, say), (beliefs, messages)


@kernel
def choose(
    xp: Namespace, candidates: Sequence[Candidate], beliefs: Planes, energy: Plane, say: Plane
) -> Choice:
    zero = xp.zeros_like(energy)
    options = [
        (b, zero + i, *c[:3])
        for i, (b, c) in enumerate(zip((zero, *beliefs), candidates, strict=True))
    ]
    belief, index, cost, field, r2star = least(xp, options)

    def best_other(column: int) -> Plane:
        values = (xp.where(xp.abs(o[1] - index) < 0.5, 1e30, o[column]) for o in options)
        return functools.reduce(xp.minimum, values)

    own, rival = xp.maximum(cost, 0.0), xp.maximum(best_other(2), 0.0)
    contrast = (rival - own) / (rival + own + _TIE * energy + TINY)
    return Choice(field, r2star, contrast, (best_other(0) - belief) / (say + TINY))


@sweep
def pool(
    xp: Namespace, previous: Planes, evidence: Plane, field: Plane, energy: Plane, ruler: Ruler
) -> tuple[Planes, Plane]:
    """A running mean of `evidence` that forgets at a jump of the field or a fall of signal."""
    mean, last_field, last_energy = previous
    smooth = clamp(xp, 1 - 50 * ruler.jump(xp, field, last_field), 0.0, 1.0)
    memory = _MEMORY * smooth * xp.minimum(last_energy / (energy + TINY), 1.0)
    mean = evidence + memory * (mean - evidence)
    return (mean, field, energy), mean


@kernel
def confidence(xp: Namespace, pooled: Plane, choice: Choice) -> Plane:
    """Near 1 if the data and the neighbours both speak for the choice; 0 if either does not."""
    support = xp.minimum(xp.minimum(pooled, choice.contrast + _BY_CHANCE), 10 * choice.margin)
    return 1 - xp.exp(xp.maximum(support, 0.0) * (-1 / _CONVINCING))

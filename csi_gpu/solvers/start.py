"""The global start: a few candidate fields per voxel, and message passing to choose among them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from array_api_compat import array_namespace

from csi_gpu.backends.types import Array
from csi_gpu.kernels import messages, search
from csi_gpu.kernels.messages import Ruler, Sender
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.search import Candidate
from csi_gpu.kernels.steps import Objective
from csi_gpu.solvers.search_plan import SearchPlan

Couplings = Mapping[int, float]  # by axis

SMOOTHNESS = 4.0  # weight of a field jump against the residual; 2 to 8 score alike
ROUNDS = 6
_THICKNESS_POWER = 4 / 3  # slices 3.3 times as thick as the pixels couple a fifth as strongly


class Start(NamedTuple):
    fieldmap: Array
    r2star: Array
    confidence: Array


def axis_couplings(axes: Sequence[int], voxel_size: Sequence[float]) -> Couplings:
    finest = min((voxel_size[axis] for axis in axes), default=1.0)
    return {axis: float((finest / voxel_size[axis]) ** _THICKNESS_POWER) for axis in axes}


def find_candidates(
    volume: Volume, plan: SearchPlan, goal: Objective, r2star: float
) -> list[Candidate]:
    """`r2star` is the fixed value for two echoes."""
    grid = (plan.grid, plan.spacing, plan.candidates)
    if plan.forms is None:
        fixed = array_namespace(volume.energy).full_like(volume.energy, r2star)
        return list(search.search_common_phase(volume.echoes, fixed, goal.basis, *grid))
    found = search.search(volume.echoes, plan.forms, *grid)
    if not plan.incoherence:
        return list(found)
    costs = (search.with_incoherence(volume.echoes, c, goal.basis, plan.incoherence) for c in found)
    return [c._replace(cost=cost) for c, cost in zip(found, costs, strict=True)]


def global_start(
    candidates: list[Candidate],
    energy: Array,
    ruler: Ruler,
    couplings: Couplings,
    anchor: Array | None = None,
    rounds: int | None = None,
) -> Start:
    """Choose among the candidates. Where `anchor` is finite, the nearest to it is taken."""
    beliefs = messages.first_beliefs(candidates, energy, anchor, ruler)
    fields = [candidate.field for candidate in candidates]
    beliefs = _propagate(
        beliefs, fields, energy, ruler, couplings, ROUNDS if rounds is None else rounds
    )
    choice = messages.choose(candidates, beliefs, energy)
    evidence = choice.contrast
    for axis in list(couplings)[:2]:
        for reverse in (False, True):
            data = (evidence, choice.field, energy)
            evidence = messages.pool(data, *data, ruler, axis=axis, reverse=reverse)
    return Start(choice.field, choice.r2star, messages.confidence(evidence, choice.margin))


def _propagate(
    beliefs: Sequence[Array],
    fields: Sequence[Array],
    energy: Array,
    ruler: Ruler,
    couplings: Couplings,
    rounds: int,
) -> Sequence[Array]:
    silence = [array_namespace(energy).zeros_like(energy)] * len(beliefs)
    sent = {(axis, reverse): silence for axis in couplings for reverse in (False, True)}
    for _ in range(rounds):
        for axis, reverse in sent:
            beliefs, sent[axis, reverse] = messages.pass_messages(
                Sender(fields, beliefs, energy),
                *(fields, energy, beliefs, sent[axis, reverse], sent[axis, not reverse]),
                *(SMOOTHNESS * couplings[axis], ruler),
                axis=axis,
                reverse=reverse,
            )
    return beliefs

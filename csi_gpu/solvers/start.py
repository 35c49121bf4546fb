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
from csi_gpu.solvers.search_plan import TISSUE_R2STAR, SearchPlan

Couplings = Mapping[int, float]  # by axis

SMOOTHNESS = 6.0  # weight of a field jump against the residual; 2 to 8 score alike
SCHEDULE = (6.0,)*6
_THICKNESS_POWER = 4 / 3  # slices 3.3 times as thick as the pixels couple a fifth as strongly


class Start(NamedTuple):
    fieldmap: Array
    r2star: Array
    confidence: Array


def axis_couplings(axes: Sequence[int], voxel_size: Sequence[float]) -> Couplings:
    finest = min((voxel_size[axis] for axis in axes), default=1.0)
    return {axis: float((finest / voxel_size[axis]) ** _THICKNESS_POWER) for axis in axes}


def find_candidates(volume: Volume, plan: SearchPlan, goal: Objective, fixed_r2star: float | None) -> list[Candidate]:
    grid = (plan.grid, plan.spacing, plan.candidates)
    if plan.forms is None:
        xp = array_namespace(volume.energy)
        held, likely = (xp.full_like(volume.energy, r) for r in (fixed_r2star, fixed_r2star or TISSUE_R2STAR))
        found = search.search_common_phase(volume.echoes, likely, goal.basis, *grid)
        return [candidate._replace(r2star=held) for candidate in found]
    goal = goal._replace(least_r2star=TISSUE_R2STAR)
    found = search.search(volume.echoes, plan.forms, *grid)
    return [search.assess(volume.echoes, candidate, goal, plan.preferences) for candidate in found]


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
        beliefs, fields, energy, ruler, couplings, len(SCHEDULE) if rounds is None else rounds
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
    for strength in SCHEDULE[len(SCHEDULE) - rounds :]:
        for axis, reverse in sent:
            beliefs, sent[axis, reverse] = messages.pass_messages(
                Sender(fields, beliefs, energy),
                *(fields, energy, beliefs, sent[axis, reverse], sent[axis, not reverse]),
                *(strength * couplings[axis], ruler),
                axis=axis,
                reverse=reverse,
            )
    return beliefs

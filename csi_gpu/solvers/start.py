"""The global start: message passing chooses among each voxel's candidate fields."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from array_api_compat import array_namespace

from csi_gpu.backends.types import Array
from csi_gpu.kernels import messages
from csi_gpu.kernels.messages import Sender
from csi_gpu.kernels.ruler import Ruler
from csi_gpu.kernels.search import Candidate
from csi_gpu.solvers.search_plan import SearchPlan

Couplings = Mapping[int, float]  # by axis

_SMOOTHNESS = 6.0  # weight of a field jump against the residual; 2 to 8 score alike


class Start(NamedTuple):
    fieldmap: Array
    r2star: Array
    confidence: Array


def finest_axes(couplings: Couplings) -> tuple[int, ...]:
    """The two axes of the imaging plane."""
    return tuple(sorted(sorted(couplings, key=lambda axis: -couplings[axis])[:2], reverse=True))


def global_start(
    candidates: list[Candidate],
    energy: Array,
    plan: SearchPlan,
    couplings: Couplings,
    anchor: Array | None = None,
    rounds: int | None = None,
) -> Start:
    """Choose among the candidates. Where `anchor` is finite, the nearest to it is taken."""
    ruler = plan.ruler
    beliefs = messages.first_beliefs(candidates, energy, anchor, ruler)
    fields = [candidate.field for candidate in candidates]
    beliefs = _propagate(beliefs, fields, energy, ruler, couplings, plan.shares[:rounds])
    choice = messages.choose(candidates, beliefs, energy)
    evidence = choice.contrast
    for axis in finest_axes(couplings):
        for reverse in (False, True):
            data = (evidence, choice.field, energy)
            evidence = messages.pool(data, *data, ruler, axis=axis, reverse=reverse)
    return Start(choice.field, choice.r2star, messages.confidence(evidence, choice))


def _propagate(
    beliefs: Sequence[Array],
    fields: Sequence[Array],
    energy: Array,
    ruler: Ruler,
    couplings: Couplings,
    shares: Sequence[float],
) -> Sequence[Array]:
    silence = [array_namespace(energy).zeros_like(energy)] * len(beliefs)
    sent = {(axis, reverse): silence for axis in couplings for reverse in (False, True)}
    for share in shares:
        for axis, reverse in sent:
            beliefs, sent[axis, reverse] = messages.pass_messages(
                Sender(fields, beliefs, energy),
                *(fields, energy, beliefs, sent[axis, reverse], sent[axis, not reverse]),
                *(_SMOOTHNESS * couplings[axis], share, ruler),
                axis=axis,
                reverse=reverse,
            )
    return beliefs

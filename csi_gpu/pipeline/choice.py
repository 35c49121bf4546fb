"""Choose among each voxel's candidate fields, by passing messages between neighbours."""

from collections.abc import Sequence

from array_api_compat import array_namespace

from csi_gpu.backends.types import Array
from csi_gpu.compiler.fusion import Direction
from csi_gpu.kernels import messages
from csi_gpu.kernels.messages import Choice, Sender
from csi_gpu.kernels.ruler import Ruler
from csi_gpu.kernels.search import Candidate
from csi_gpu.pipeline.neighbourhood import Couplings, finest_axes
from csi_gpu.pipeline.search_plan import SearchPlan

_SMOOTHNESS = 4.0  # weight of a field jump against the residual; 2 to 8 score alike


def choose_field(
    candidates: list[Candidate],
    energy: Array,
    plan: SearchPlan,
    couplings: Couplings,
    anchor: Array | None = None,
    rounds: int | None = None,
) -> tuple[Choice, Array]:
    """The choice, and the confidence in it. Where `anchor` is finite, the nearest is taken."""
    ruler = plan.ruler
    beliefs, say = messages.first_beliefs(candidates, energy, anchor, ruler)
    fields = [candidate.field for candidate in candidates]
    beliefs = _propagate(beliefs, fields, say, ruler, couplings, plan.shares[:rounds])
    choice = messages.choose(candidates, beliefs, energy, say)
    evidence = choice.contrast
    for axis in finest_axes(couplings):
        for reverse in (False, True):
            like = (evidence, choice.field, energy)
            evidence = messages.pool(
                Direction(axis, reverse), like, evidence, choice.field, energy, ruler
            )
    return choice, messages.confidence(evidence, choice)


def _propagate(
    beliefs: Sequence[Array],
    fields: Sequence[Array],
    say: Array,
    ruler: Ruler,
    couplings: Couplings,
    shares: Sequence[float],
) -> Sequence[Array]:
    silence: Sequence[Array] = [array_namespace(say).zeros_like(say)] * len(beliefs)
    sent = {(axis, reverse): silence for axis in couplings for reverse in (False, True)}
    for share in shares:
        for axis, reverse in sent:
            beliefs, sent[axis, reverse] = messages.pass_messages(
                Direction(axis, reverse),
                Sender(fields, beliefs, say),
                fields=fields,
                say=say,
                beliefs=beliefs,
                stale=sent[axis, reverse],
                opposing=sent[axis, not reverse],
                coupling=_SMOOTHNESS * couplings[axis],
                share=share,
                ruler=ruler,
            )
    return beliefs

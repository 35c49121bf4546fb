"""Choose among each voxel's candidate fields, by passing messages between neighbours."""

from collections.abc import Sequence

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.fusion import Direction
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import messages
from csi_gpu.kernels.differences import Axes
from csi_gpu.kernels.messages import Choice, Sender
from csi_gpu.kernels.ruler import Ruler
from csi_gpu.kernels.search import Candidate
from csi_gpu.pipeline.neighbourhood import Couplings
from csi_gpu.pipeline.search_plan import SearchPlan

_SMOOTHNESS = 4.0  # weight of a field jump against the residual; 2 to 8 score alike


def choose_field(
    candidates: list[Candidate],
    energy: Array,
    plan: SearchPlan,
    couplings: Couplings,
    anchor: Array | None = None,
    rounds: int | None = None,
) -> Choice:
    """Where `anchor` is finite, the nearest is taken."""
    ruler = plan.ruler
    beliefs, say = messages.first_beliefs(candidates, energy, anchor, ruler)
    fields = [candidate.field for candidate in candidates]
    beliefs = _propagate(beliefs, fields, say, ruler, couplings, plan.shares[:rounds])
    return messages.choose(candidates, beliefs, energy, say)


def confidence_in(choice: Choice, energy: Array, ruler: Ruler, plane: Axes) -> Array:
    evidence, field = choice.contrast, choice.field
    for axis in plane:
        for reverse in (False, True):
            like = (evidence, field, energy)
            evidence = messages.pool(Direction(axis, reverse), like, evidence, field, energy, ruler)
    return messages.confidence(evidence, choice)


def _propagate(
    beliefs: Sequence[Array],
    fields: Sequence[Array],
    say: Array,
    ruler: Ruler,
    couplings: Couplings,
    shares: Sequence[float],
) -> Sequence[Array]:
    silence: Sequence[Array] = [array_namespace(say).zeros_like(say)] * len(beliefs)
    sent = {Direction(axis, reverse): silence for axis in couplings for reverse in (False, True)}
    stiffness = {axis: per_item(_SMOOTHNESS * coupling) for axis, coupling in couplings.items()}
    like = Sender(fields, silence, say)
    for share in shares:
        for way, stale in sent.items():
            opposing, coupling = sent[Direction(way.axis, not way.reverse)], stiffness[way.axis]
            beliefs, sent[way] = messages.pass_messages(
                way, like, fields, say, beliefs, stale, opposing, coupling, share, ruler
            )
    return beliefs

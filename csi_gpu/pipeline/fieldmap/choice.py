"""Choose among each voxel's candidate fields by passing messages, and weigh the evidence."""

from collections.abc import Iterable, Sequence

from csi_gpu.backends.types import Array
from csi_gpu.compiler.language import Direction
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap import confidence, messages
from csi_gpu.kernels.fieldmap.confidence import Votes
from csi_gpu.kernels.fieldmap.messages import Choice, Sender, Voxels
from csi_gpu.kernels.fieldmap.search import Candidate
from csi_gpu.pipeline.fieldmap.neighbourhood import Couplings, Neighbourhood
from csi_gpu.pipeline.setup.search_plan import SearchPlan


def choose_field(
    candidates: list[Candidate],
    voxels: Voxels,
    plan: SearchPlan,
    couplings: Couplings,
    shares: Sequence[float],
) -> Choice:
    """There is one round of messages for each of `shares`; see `messages.pass_messages`."""
    ways = _both_ways(couplings)
    beliefs, weight, silence = messages.first_beliefs(
        candidates, voxels, plan.tuning, plan.wrapping, list(couplings.items()), len(ways)
    )
    sent = dict(zip(ways, silence, strict=True))
    fields = [candidate.field for candidate in candidates]
    like = Sender(fields, beliefs, weight)
    for share in shares:
        for way in ways:
            beliefs, sent[way] = messages.pass_messages(
                way,
                like,
                weight,
                (beliefs, sent[way]),
                fields,
                sent[Direction(way.axis, not way.reverse)],
                couplings[way.axis],
                share,
                plan.wrapping,
            )
    del sent, silence
    return messages.choose(candidates, beliefs, voxels.energy, weight, plan.usual_r2star)


def pool_contrast(choice: Choice, energy: Array, wrapping: Wrapping, plane: Axes) -> Choice:
    """The choice with the mean contrast of a few voxels around. This uses up its own."""
    evidence, field = choice.contrast, choice.field
    for way in _both_ways(plane):
        like = (evidence, field, energy)
        evidence = confidence.pool(way, like, energy, evidence, field, wrapping)
    return choice._replace(contrast=evidence)


def poll_regions(
    choice: Choice, energy: Array, plan: SearchPlan, around: Neighbourhood
) -> Votes | None:
    """For each voxel, the votes of the tissue that a smooth field joins to it, if those count."""
    if not plan.polls_regions or plan.tuning is None:
        return None
    wrapping = plan.wrapping
    votes = confidence.cast_votes(choice, energy, plan.tuning, wrapping)
    for way in _both_ways(dict.fromkeys([*around.plane, *around.couplings])):
        like = (votes, choice.field, energy)
        votes = confidence.gather_votes(way, like, energy, votes, choice.field, wrapping)
    return votes


def _both_ways(axes: Iterable[int]) -> list[Direction]:
    return [Direction(axis, reverse) for axis in axes for reverse in (False, True)]

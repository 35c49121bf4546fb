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
from csi_gpu.pipeline.setup.neighbourhood import Couplings, Neighbourhood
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
        candidates,
        voxels,
        tuning=plan.tuning,
        wrapping=plan.wrapping,
        couplings=list(couplings.items()),
        directions=len(ways),
    )
    sent = dict(zip(ways, silence, strict=True))
    fields = [candidate.field for candidate in candidates]
    like = Sender(fields=fields, costs=beliefs, weight=weight)
    for share in shares:
        for way in ways:
            beliefs, sent[way] = messages.pass_messages(
                way,
                like,
                weight,
                (beliefs, sent[way]),
                fields=fields,
                opposing=sent[Direction(way.axis, not way.reverse)],
                coupling=couplings[way.axis],
                share=share,
                wrapping=plan.wrapping,
            )
    del sent, silence
    return messages.choose(candidates, beliefs, voxels.energy, weight, plan.usual_r2star)


def weigh_evidence(choice: Choice, energy: Array, plan: SearchPlan, around: Neighbourhood) -> Array:
    """Take the stronger of a voxel's own evidence and its region's. This uses up the contrast."""
    region = _poll_regions(choice, energy, plan, around)
    choice = pool_contrast(choice, energy, plan.wrapping, around.plane)
    return confidence.strongest_evidence(choice, region)


def pool_contrast(choice: Choice, energy: Array, wrapping: Wrapping, plane: Axes) -> Choice:
    """Give each voxel the mean contrast of a few around it. This uses up its own."""
    evidence = choice.contrast
    for way in _both_ways(plane):
        like = (evidence, choice.field, energy)
        evidence = confidence.pool(
            way, like, energy, evidence, field=choice.field, wrapping=wrapping
        )
    return choice._replace(contrast=evidence)


def _poll_regions(
    choice: Choice, energy: Array, plan: SearchPlan, around: Neighbourhood
) -> Votes | None:
    """Give each voxel the votes of the tissue that a smooth field joins to it, if those count."""
    if not plan.polls_regions or plan.tuning is None:
        return None
    votes = confidence.cast_votes(choice, energy, plan.tuning, plan.wrapping)
    for way in _both_ways(dict.fromkeys([*around.plane, *around.couplings])):
        like = (votes, choice.field, energy)
        votes = confidence.gather_votes(
            way, like, energy, votes, field=choice.field, wrapping=plan.wrapping
        )
    return votes


def _both_ways(axes: Iterable[int]) -> list[Direction]:
    return [Direction(axis, reverse) for axis in axes for reverse in (False, True)]

"""Choose among each voxel's candidate fields, by passing messages between neighbours."""

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.language import Direction
from csi_gpu.data.sampling import has_stopped, planes_in, summed
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap import messages
from csi_gpu.kernels.fieldmap.messages import Choice, Sender
from csi_gpu.kernels.fieldmap.search import Candidate
from csi_gpu.pipeline.fieldmap.neighbourhood import Couplings
from csi_gpu.pipeline.setup.search_plan import SearchPlan


def choose_field(
    candidates: list[Candidate],
    energy: Array,
    plan: SearchPlan,
    couplings: Couplings,
    anchor: Array | None = None,
    rounds: int | None = None,
    floor: float = 0.0,
) -> Choice:
    """Where `anchor` is finite, the nearest is taken.

    Unless their number is set, rounds end when the voxels with an energy above `floor` rest.
    """
    ways = [Direction(axis, reverse) for axis in couplings for reverse in (False, True)]
    beliefs, weight, silence = messages.first_beliefs(
        candidates, energy, anchor, plan.wrapping, len(ways) * (rounds != 0)
    )
    fields, sent = [c.field for c in candidates], dict(zip(ways, silence, strict=False))
    like, labels = Sender(fields, beliefs, weight), weight
    is_moving = per_item(np.ones(energy.shape[0]))
    for done, share in enumerate(plan.shares[:rounds]):
        if rounds is None and done + 1 >= plan.fewest_rounds:
            labels, sums = messages.labels(beliefs, weight, labels, floor, is_moving)
            if done >= plan.fewest_rounds:
                is_moving = spread(messages.is_moving(*planes_in(summed(sums))))
                if has_stopped(is_moving):
                    break
        for way in ways:
            beliefs, sent[way] = messages.pass_messages(
                way,
                like,
                (weight, is_moving),
                (beliefs, sent[way]),
                fields,
                sent[Direction(way.axis, not way.reverse)],
                couplings[way.axis],
                share,
                plan.wrapping,
            )
    del sent, silence, labels
    return messages.choose(candidates, beliefs, energy, weight, plan.usual_r2star)


def confidence_in(choice: Choice, energy: Array, wrapping: Wrapping, plane: Axes) -> Array:
    """This uses up the choice's contrast."""
    evidence, field = choice.contrast, choice.field
    for axis in plane:
        for reverse in (False, True):
            like = (evidence, field, energy)
            way = Direction(axis, reverse)
            evidence = messages.pool(way, like, energy, evidence, field, wrapping)
    return messages.confidence(evidence, choice.ceiling)

"""The evidence for a chosen field: a voxel's own, that of its surroundings, and its region's.

Evidence is a contrast between the residuals of the choice and of its best rival: from 1, where the
rival fits far worse, to −1, where it fits far better.
"""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Plane, Planes, only_where
from csi_gpu.kernels.core.arithmetic import TINY, clamp, ramp
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.messages import Choice, Tuning, contrast_of, say_of
from csi_gpu.kernels.fieldmap.search import Candidate, Preferences, assessed
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.steps import Objective, Step
from csi_gpu.tuning import start as tuned


class Votes(NamedTuple):
    """Two sums, each followed by that of its weights."""

    evidence: Plane
    knowledge: Plane
    on_resonance: Plane
    say: Plane


@kernel
def against_swap(
    xp: Namespace,
    signals: Signals,
    own: Step,
    swap: float,
    goal: Objective,
    preferences: Preferences,
    noise2: float,
) -> tuple[Plane, Plane]:
    """Return a choice's contrast and ceiling, for a fit whose one rival exchanges the two species.

    At a field higher by `swap`, the second species passes for the first.
    """
    echoes, energy = signals
    first, second = orthogonal.fit(xp, echoes, own.fieldmap, own.r2star, goal.basis).concentrations
    field = xp.where(first.abs2() > second.abs2(), own.fieldmap + swap, own.fieldmap - swap)
    start = Candidate(cost=xp.zeros_like(energy), field=field, r2star=own.r2star)
    rival = assessed(xp, signals, start, goal, preferences, noise2=noise2)
    contrast = contrast_of(xp, 2 * own.value, rival.cost, energy)
    return only_where(xp, energy > 0, (contrast, contrast + tuned.CHANCE_CONTRAST))


@revision
def pool(
    xp: Namespace,
    previous: Planes,
    energy: Plane,
    evidence: Plane,
    field: Plane,
    wrapping: Wrapping,
) -> tuple[Planes, Plane]:
    """Take a running mean of `evidence` that forgets at a jump of the field or a fall of signal."""
    mean, last_field, last_energy = previous
    smooth = clamp(
        xp, 1 - tuned.EVIDENCE_LOST_PER_JUMP * wrapping.jump(xp, field, last_field), 0.0, 1.0
    )
    memory = (
        tuned.EVIDENCE_DECAY_PER_VOXEL * smooth * xp.minimum(last_energy / (energy + TINY), 1.0)
    )
    mean = evidence + memory * (mean - evidence)
    return (mean, field, energy), mean


@kernel
def cast_votes(
    xp: Namespace, choice: Choice, energy: Plane, tuning: Tuning, wrapping: Wrapping
) -> Votes:
    """Those voxels that can tell decide for their region, however many others cannot."""
    say = say_of(energy)
    knowledge = choice.contrast * choice.contrast
    off_resonance = tuning.off_resonance(wrapping.difference(xp, choice.field, 0.0))
    return Votes(
        evidence=say * knowledge * choice.contrast,
        knowledge=say * (knowledge + tuned.ABSTAINING_SQUARED_CONTRAST),
        on_resonance=say * (1 - off_resonance),
        say=say,
    )


@revision
def gather_votes(
    xp: Namespace,
    previous: tuple[Votes, Plane, Plane],
    energy: Plane,
    votes: Votes,
    field: Plane,
    wrapping: Wrapping,
) -> tuple[tuple[Votes, Plane, Plane], Votes]:
    """Take running sums over a region, which ends where the field jumps or the signal has a gap."""
    so_far, last_field, last_energy = previous
    smooth = 1 - ramp(xp, wrapping.swaps_apart(xp, field, last_field), *tuned.REGION_ENDS_IN_SWAPS)
    link = smooth * xp.minimum(last_energy / (tuned.GAP_ENERGY_SHARE * energy + TINY), 1.0)
    votes = map_leaves(lambda own, other: own + link * other, votes, so_far)
    return (votes, field, energy), votes


@kernel
def strongest_evidence(xp: Namespace, choice: Choice, region: Votes | None) -> Plane:
    """Take the evidence of a voxel's surroundings or `region`, as far as its own data allow."""
    evidence = choice.contrast
    if region is not None:
        by_echoes = tuned.REGION_CREDIT * region.evidence / (region.knowledge + TINY)
        near = region.on_resonance / (region.say + TINY)
        by_tuning = tuned.RESONANCE_CREDIT * (near - (1 - near) * (1 - near))
        evidence = xp.maximum(evidence, by_echoes + by_tuning)
    return xp.minimum(evidence, choice.ceiling)


def confidence_from(xp: Namespace, evidence: Plane) -> Plane:
    return 1 - xp.exp(xp.maximum(evidence, 0.0) * (-1 / tuned.CONVINCING_CONTRAST))

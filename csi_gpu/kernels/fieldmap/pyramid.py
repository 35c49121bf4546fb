"""Between the levels of a pyramid: merge voxels into blocks, and start from the blocks' fields."""

import functools
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, only_where, thinned
from csi_gpu.kernels.core.arithmetic import TINY, dot, inner, norm2, ramp, total
from csi_gpu.kernels.core.differences import (
    Axes,
    brightest_in_block,
    echoes_in_block,
    in_block,
    neighbours,
)
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.messages import Choice
from csi_gpu.kernels.fit.steps import Objective, expand, predict_cost, step_from
from csi_gpu.tuning import start as tuned


class Level(NamedTuple):
    """An image whose voxels may be blocks of the scan's."""

    signals: Signals
    contact: Plane  # the energy by which a voxel holds to its neighbours
    imposed: Plane | None  # where this field is finite, a search takes the nearest candidate


class Solution(NamedTuple):
    field: Plane
    r2star: Plane
    evidence: Plane  # for this field against its rival, as a contrast of their residuals


class Blocks(NamedTuple):
    """What a level is told of the one above."""

    field: Plane
    r2star: Plane
    energy: Plane
    is_in_doubt: Plane  # 1 or 0


class Start(NamedTuple):
    field: Plane
    r2star: Plane
    searched: Plane  # the energy of the voxels that need a search, and zero in the others


@kernel
def merge(xp: Namespace, level: Level, axes: Axes) -> Level:
    """Make the level above.

    Each block is the combination of its voxels that is most like the brightest.

    The voxels' own phases do not matter, and an unlike voxel is left out: a blend of water and fat
    would have a phase between them that no tissue has. A block of n voxels has 1/n of their noise.
    """
    echoes, energy = level.signals
    energies = in_block(xp, energy, axes)
    voxels = echoes_in_block(xp, echoes, axes)
    brightest, most = brightest_in_block(xp, (echoes, energy), energy, axes)
    per_most = 1 / (most + TINY)
    weights = []
    for voxel, own in zip(voxels, energies, strict=True):
        overlap = inner(voxel, brightest) * per_most
        likeness = xp.where(own > 0, overlap.abs2() * most / own, 0.0)  # a squared cosine
        weights.append(overlap * (likeness * likeness * likeness))
    scale = 1 / xp.sqrt(len(voxels) * norm2(weights) + TINY)
    weights = [weight * scale for weight in weights]
    merged = [dot(weights, echo) for echo in zip(*voxels, strict=True)]

    # A dark gap between two organs must stay a weak link, though no block is dark.
    contacts = in_block(xp, level.contact, axes)
    weakest = functools.reduce(xp.minimum, contacts)
    mean = total(contacts) / len(contacts)
    contact = weakest + tuned.CONTACT_ACROSS_GAPS * (mean - weakest)
    imposed = None if level.imposed is None else brightest_in_block(xp, level.imposed, energy, axes)
    signals = only_where(xp, most > 0, Signals(merged, norm2(merged)))
    return thinned(xp, Level(signals, contact, imposed), axes)


@kernel
def mark_doubts(
    xp: Namespace,
    found: Solution,
    signals: Signals,
    noise2: float,
    wrapping: Wrapping,
    axes: Axes,
) -> Plane:
    """Give 1 in the blocks with little evidence, and in those beside a seam or in a steep field."""
    energy = signals.energy
    is_in_doubt = found.evidence < tuned.SURE_EVIDENCE
    is_strong = indicator(xp, _is_strong(signals, noise2), energy)
    around = zip(neighbours(xp, found.field, axes), neighbours(xp, is_strong, axes), strict=True)
    for field, counts in around:
        is_seam = wrapping.swaps_apart(xp, field, found.field) > tuned.SEAM_IN_SWAPS
        is_in_doubt = is_in_doubt | (is_seam & (counts > 0))
    return indicator(xp, is_in_doubt, energy)


@kernel
def inherit(
    xp: Namespace,
    signals: Signals,
    above: Blocks,
    goal: Objective,
    noise2: float,
    wrapping: Wrapping,
    axes: Axes,
    usual_r2star: float,
) -> Start:
    """Take one step from the blocks' field. A voxel that fits badly or goes far needs a search.

    So does one whose block is in doubt. A voxel as weak as noise can only follow its block.
    """
    echoes, energy = signals
    field = _interpolate(xp, above, wrapping, axes)
    here = expand(xp, echoes, field, above.r2star, goal)
    after = step_from(xp, here, field, above.r2star, goal)
    ordinary = (
        tuned.MISFIT_TO_SEARCH * energy + tuned.MOST_RESIDUAL_OVER_NOISE * len(echoes) * noise2
    )
    misfits = predict_cost(here, field, above.r2star, after) > ordinary
    goes_far = wrapping.swaps_apart(xp, after.fieldmap, field) > tuned.SEAM_IN_SWAPS
    is_strong = _is_strong(signals, noise2)
    is_searched = is_strong & (misfits | goes_far | (above.is_in_doubt > 0))
    is_settled = is_strong & ~is_searched
    start = Start(
        field=xp.where(is_settled, after.fieldmap, field),
        r2star=xp.where(is_settled, after.r2star, above.r2star),
        searched=xp.where(is_searched, energy, 0.0),
    )
    return only_where(xp, energy > 0, start, (0.0, usual_r2star, 0.0))


def _is_strong(signals: Signals, noise2: float) -> Plane:
    return signals.energy > tuned.NOISE_TO_FOLLOW * len(signals.echoes) * noise2


def _interpolate(xp: Namespace, above: Blocks, wrapping: Wrapping, axes: Axes) -> Plane:
    """Interpolate linearly between equally bright blocks, and never across a seam.

    Along each axis, one of a voxel's two neighbours lies in its own block and adds nothing.
    """
    field = above.field
    around = zip(neighbours(xp, above.field, axes), neighbours(xp, above.energy, axes), strict=True)
    for other, energy in around:
        step = wrapping.difference(xp, other, above.field)
        share = 0.5 * energy / (energy + above.energy + TINY)
        field = field + xp.where(xp.abs(step) < 0.5 * wrapping.swap, share * step, 0.0)
    return field


@kernel
def settle(
    xp: Namespace,
    start: Start,
    choice: Choice,
    evidence_above: Plane,
    wrapping: Wrapping,
    by_chance: float,
) -> Solution:
    """Take the choice where a voxel was searched. Its block's evidence counts while the two agree.

    Its own contrast counts only beyond what it may have `by_chance`.
    """
    apart = wrapping.swaps_apart(xp, choice.field, start.field)
    inherited = evidence_above * (1 - ramp(xp, apart, tuned.SEAM_IN_SWAPS, 0.5))
    evidence = xp.minimum(xp.maximum(choice.contrast - by_chance, inherited), choice.ceiling)
    chosen = Solution(choice.field, choice.r2star, evidence)
    return only_where(xp, start.searched > 0, chosen, (start.field, start.r2star, evidence_above))

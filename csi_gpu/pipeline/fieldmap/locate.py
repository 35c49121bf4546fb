"""Fit each voxel on its own, in the basin that its neighbours or the caller choose."""

import functools
import math
from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler import arrays
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import air, confidence, messages
from csi_gpu.kernels.fieldmap.messages import Choice, Voxels
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field, weigh_evidence
from csi_gpu.pipeline.fieldmap.pyramid import find_basins
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.slabs import Piece
from csi_gpu.tuning import start as tuned


class VoxelFits(NamedTuple):
    own: Step
    energy: Array  # zero in air, which is not fitted
    evidence: Array  # for its basin; see `kernels.fieldmap.confidence`


def locate(group: Group) -> VoxelFits:
    return group.slabs.gather(functools.partial(_locate_in_slab, group))


def count_polishing_steps(group: Group) -> int:
    is_given = group.given.initial is not None
    return tuned.POLISHING_STEPS_FROM_GIVEN if is_given else tuned.POLISHING_STEPS


def _locate_in_slab(group: Group, piece: Piece[VoxelFits]) -> VoxelFits:
    signals = _leave_out_air(group, piece.signals)
    if group.given.initial is not None:
        return _start_from_given(group, signals, piece.slab.of(group.given.initial))
    start = find_basins(signals, _continue_field(piece), group.around, group.fitting)
    own = _polish(group, signals, start.field, start.r2star)
    return VoxelFits(own=own, energy=signals.energy, evidence=start.evidence)


def _start_from_given(group: Group, signals: Signals, given: Array) -> VoxelFits:
    """A search is needed only to fill gaps, or to find the rival of more than two species."""
    plan = group.fitting.search
    energy = signals.energy
    if plan.swap is None or group.has_gaps:
        candidates = find_candidates(signals, group.fitting, group.around.noise2)
        voxels = Voxels(energy=energy, contact=energy, imposed=given)
        choice = choose_field(candidates, voxels, plan, couplings={}, shares=())
        del candidates
        own = _polish(group, signals, messages.anchor(given, choice.field), choice.r2star)
    else:
        own = _polish(group, signals, given, statistics.fill(energy, plan.usual_r2star))
        choice = _compare_with_swap(group, signals, own, plan.swap)
    evidence = weigh_evidence(choice, energy, plan, group.around)
    return VoxelFits(own=own, energy=energy, evidence=evidence)


def _polish(group: Group, signals: Signals, fieldmap: Array, r2star: Array) -> Step:
    steps = count_polishing_steps(group)
    return group.fitting.polish(signals, fieldmap, r2star, steps, floor=group.around.air_ceiling)


def _leave_out_air(group: Group, signals: Signals) -> Signals:
    energy = air.without_air(
        signals.energy,
        noise2=group.around.air_variance,
        tissue=group.reader.least_tissue,
        echoes=len(signals.echoes),
        axes=tuple(group.around.couplings),
        plane=group.around.plane,
    )
    return signals._replace(energy=energy)


def _compare_with_swap(group: Group, signals: Signals, own: Step, swap: float) -> Choice:
    contrast, ceiling = confidence.against_swap(
        signals,
        own,
        swap,
        goal=group.fitting.searching_goal,
        preferences=group.fitting.search.preferences,
        noise2=group.around.noise2,
    )
    return Choice(field=own.fieldmap, r2star=own.r2star, contrast=contrast, ceiling=ceiling)


def _continue_field(piece: Piece[VoxelFits]) -> Array | None:
    """Impose on the first slice the field of the slab before, which has seen more around it."""
    if piece.so_far is None:
        return None
    imposed = statistics.fill(piece.signals.energy, math.nan)
    known = piece.so_far.own.fieldmap[:, piece.slab.solved.start, ...]
    arrays.copy_into(known, imposed, (slice(None), 0, ...))
    return imposed

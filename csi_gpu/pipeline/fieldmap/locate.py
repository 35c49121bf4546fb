"""Fit each voxel on its own, in the basin that its neighbours or the caller choose."""

import math
from typing import NamedTuple

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import EchoReader
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import air, confidence, messages
from csi_gpu.kernels.fieldmap.messages import Choice, Voxels
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field, poll_regions, pool_contrast
from csi_gpu.pipeline.fieldmap.neighbourhood import Neighbourhood
from csi_gpu.pipeline.fieldmap.pyramid import find_basins
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader


class VoxelFits(NamedTuple):
    own: Step
    energy: Array  # zero in air, which is not fitted
    evidence: Array  # for its basin; see `kernels.fieldmap.confidence`


def steps_to_locate(initial: Array | None) -> int:
    """The global start has taken a step already; a caller's field may lie anywhere in its basin."""
    return 4 if initial is None else 10


def locate(
    slabs: SlabReader,
    initial: Array | None,
    has_gaps: bool,
    around: Neighbourhood,
    fitting: Fitting,
) -> VoxelFits:
    """`has_gaps` tells whether `initial` is anywhere not finite."""

    def in_slab(signals: Signals, slab: Slab, so_far: VoxelFits | None) -> VoxelFits:
        signals = _without_air(signals, slabs.reader, around)
        if initial is not None:
            return _from_given(signals, slab.of(initial), has_gaps, around, fitting)
        start = find_basins(signals, _continuation(signals.energy, slab, so_far), around, fitting)
        steps = steps_to_locate(None)
        own = fitting.polish(signals, start.field, start.r2star, steps, around.air_ceiling)
        return VoxelFits(own, signals.energy, start.evidence)

    return slabs.gather(in_slab)


def _from_given(
    signals: Signals, given: Array, has_gaps: bool, around: Neighbourhood, fitting: Fitting
) -> VoxelFits:
    """A search is needed only to fill gaps, or to find the rival of more than two species."""
    plan = fitting.search
    energy = signals.energy
    steps = steps_to_locate(given)
    if plan.swap is None or has_gaps:
        candidates = find_candidates(signals, fitting, around.noise2)
        voxels = Voxels(energy, energy, imposed=given)
        choice = choose_field(candidates, voxels, plan, couplings={}, shares=())
        del candidates
        start = messages.anchored(given, choice.field)
        own = fitting.polish(signals, start, choice.r2star, steps, around.air_ceiling)
    else:
        r2star = statistics.filled(energy, plan.usual_r2star)
        own = fitting.polish(signals, given, r2star, steps, around.air_ceiling)
        choice = _against_swap(signals, own, around, fitting)
    region = poll_regions(choice, energy, plan, around)
    choice = pool_contrast(choice, energy, plan.wrapping, around.plane)
    return VoxelFits(own, energy, confidence.strongest_evidence(choice, region))


def _without_air(signals: Signals, reader: EchoReader, around: Neighbourhood) -> Signals:
    levels, axes = (around.air_variance, reader.least_tissue), tuple(around.couplings)
    energy = air.without_air(signals.energy, *levels, len(signals.echoes), axes, around.plane)
    return signals._replace(energy=energy)


def _against_swap(signals: Signals, own: Step, around: Neighbourhood, fitting: Fitting) -> Choice:
    plan = fitting.search
    assert plan.swap is not None
    goal = fitting.goal._replace(least_r2star=plan.least_r2star)
    evidence = confidence.against_swap(
        signals, own, plan.swap, goal, plan.preferences, around.noise2
    )
    return Choice(own.fieldmap, own.r2star, *evidence)


def _continuation(like: Array, slab: Slab, so_far: VoxelFits | None) -> Array | None:
    """Anchor the first slice to the slab before, which has seen more of it than this one."""
    if so_far is None:
        return None
    anchor = array_namespace(like).full_like(like, math.nan)
    anchor[:, 0, ...] = so_far.own.fieldmap[:, slab.solved.start, ...]
    return anchor

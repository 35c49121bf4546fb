"""Fit each voxel on its own, in the basin that its neighbours or the caller choose."""

import math
from typing import NamedTuple

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import EchoReader
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import air, messages
from csi_gpu.kernels.fieldmap.messages import Choice
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field, confidence_in
from csi_gpu.pipeline.fieldmap.neighbourhood import Neighbourhood
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader


class VoxelFits(NamedTuple):
    own: Step
    energy: Array  # zero in air, which is not fitted
    confidence: Array


def steps_to_locate(initial: Array | None) -> int:
    """A candidate is polished already; a caller's field may lie anywhere in its basin."""
    return 3 if initial is None else 10


def locate(
    slabs: SlabReader,
    initial: Array | None,
    has_gaps: bool,
    around: Neighbourhood,
    fitting: Fitting,
) -> VoxelFits:
    """`has_gaps` tells whether `initial` is anywhere not finite."""
    plan, steps, floor = fitting.search, steps_to_locate(initial), around.air_ceiling

    def in_slab(signals: Signals, slab: Slab, so_far: VoxelFits | None) -> VoxelFits:
        signals = _without_air(signals, slabs.reader, around)
        energy = signals.energy
        anchor: Array = _continuation(energy, slab, so_far) if initial is None else slab.of(initial)
        if initial is None or plan.swap is None or has_gaps:
            choice = choose_field(
                find_candidates(signals, fitting, around.pooling),
                energy,
                plan,
                around.couplings,
                anchor=anchor,
                rounds=None if initial is None else 0,
                floor=floor,
            )
            start = choice.field if initial is None else messages.anchored(anchor, choice.field)
            own = fitting.polish(signals, start, choice.r2star, steps, floor)
        else:
            r2star = statistics.filled(energy, plan.usual_r2star)
            own = fitting.polish(signals, anchor, r2star, steps, floor)
            choice = _against_swap(signals, own, around, fitting)
        confidence = confidence_in(choice, energy, plan.wrapping, around.plane)
        return VoxelFits(own, energy, confidence)

    return slabs.gather(in_slab)


def _without_air(signals: Signals, reader: EchoReader, around: Neighbourhood) -> Signals:
    levels, axes = (around.air_variance, reader.least_tissue), tuple(around.couplings)
    energy = air.without_air(signals.energy, *levels, len(signals.echoes), axes, around.plane)
    return signals._replace(energy=energy)


def _against_swap(signals: Signals, own: Step, around: Neighbourhood, fitting: Fitting) -> Choice:
    plan = fitting.search
    assert plan.swap is not None
    goal = fitting.goal._replace(least_r2star=plan.least_r2star)
    evidence = messages.against_swap(
        signals, own, plan.swap, goal, plan.preferences, around.pooling
    )
    return Choice(own.fieldmap, own.r2star, *evidence)


def _continuation(like: Array, slab: Slab, so_far: VoxelFits | None) -> Array | None:
    """Anchor the first slice to the slab before, which has seen more of it than this one."""
    if so_far is None:
        return None
    anchor = array_namespace(like).full_like(like, math.nan)
    anchor[:, 0, ...] = so_far.own.fieldmap[:, slab.solved.start, ...]
    return anchor

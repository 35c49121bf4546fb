"""Fit each voxel on its own, in the basin that its neighbours or the caller choose."""

import math
from typing import NamedTuple

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import EchoReader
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
    slabs: SlabReader, initial: Array | None, around: Neighbourhood, fitting: Fitting
) -> VoxelFits:
    plan, steps = fitting.search, steps_to_locate(initial)
    needs_search = initial is None or plan.swap is None or not _is_complete(initial)

    def in_slab(signals: Signals, slab: Slab, so_far: VoxelFits | None) -> VoxelFits:
        signals = _without_air(signals, slabs.reader, around)
        xp, energy = array_namespace(signals.energy), signals.energy
        anchor = _continuation(energy, slab, so_far) if initial is None else slab.of(initial)
        floor = per_item(air.noise_ceiling(len(signals.echoes)) * around.air_variance)
        if needs_search:
            choice = choose_field(
                find_candidates(signals, fitting, around.pooling),
                energy,
                plan,
                around.couplings,
                anchor=anchor,
                rounds=None if initial is None else 0,
                floor=floor,
            )
            start = choice.field
            start = start if initial is None else xp.where(xp.isfinite(anchor), anchor, start)
            own = fitting.polish(signals, start, choice.r2star, steps, floor)
        else:
            r2star = xp.full_like(energy, plan.usual_r2star)
            own = fitting.polish(signals, anchor, r2star, steps, floor)
            choice = _against_swap(signals, own, around, fitting)
        confidence = confidence_in(choice, energy, plan.wrapping, around.pooling.axes)
        return VoxelFits(own, energy, confidence)

    return slabs.gather(in_slab)


def _without_air(signals: Signals, reader: EchoReader, around: Neighbourhood) -> Signals:
    energy = air.without_air(
        signals.energy,
        per_item(around.air_variance),
        per_item(reader.least_tissue),
        len(signals.echoes),
        tuple(around.couplings),
        around.pooling.axes,
    )
    return signals._replace(energy=energy)


def _is_complete(initial: Array) -> bool:
    xp = array_namespace(initial)
    return bool(xp.all(xp.isfinite(initial)))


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

"""Fit each voxel on its own, in the basin that its neighbours or the caller choose."""

import math
from typing import NamedTuple

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Step
from csi_gpu.pipeline.candidates import find_candidates
from csi_gpu.pipeline.choice import choose_field, confidence_in
from csi_gpu.pipeline.neighbourhood import Neighbourhood
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.pipeline.slabs import Slab, SlabReader


class VoxelFits(NamedTuple):
    own: Step
    energy: Array
    confidence: Array


def steps_to_locate(initial: Array | None) -> int:
    """A candidate is polished already; a caller's field may lie anywhere in its basin."""
    return 2 if initial is None else 10


def locate(
    slabs: SlabReader, initial: Array | None, around: Neighbourhood, fitting: Fitting
) -> VoxelFits:
    def in_slab(signals: Signals, slab: Slab, so_far: VoxelFits | None) -> VoxelFits:
        xp, energy = array_namespace(signals.energy), signals.energy
        anchor = _continuation(energy, slab, so_far) if initial is None else slab.of(initial)
        choice = choose_field(
            find_candidates(signals, fitting, around.pooling),
            energy,
            fitting.search,
            around.couplings,
            anchor=anchor,
            rounds=None if initial is None else 0,
        )
        confidence = confidence_in(choice, energy, fitting.search.ruler, around.pooling.axes)
        fieldmap, r2star = choice.field, choice.r2star
        del choice
        if initial is not None:
            fieldmap = xp.where(xp.isfinite(anchor), anchor, fieldmap)
        own = fitting.polish(signals, fieldmap, r2star, steps_to_locate(initial))
        return VoxelFits(own, energy, confidence)

    return slabs.gather(in_slab)


def _continuation(like: Array, slab: Slab, so_far: VoxelFits | None) -> Array | None:
    """Anchor the first slice to the slab before, which has seen more of it than this one."""
    if so_far is None:
        return None
    anchor = array_namespace(like).full_like(like, math.nan)
    anchor[:, 0, ...] = so_far.own.fieldmap[:, slab.solved.start, ...]
    return anchor

"""Compute the maps from the final field and R2*, slab by slab."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.fieldmap.weak_signal import Own
from csi_gpu.kernels.fit import implicit
from csi_gpu.kernels.fit.maps import Maps, make_maps
from csi_gpu.kernels.fit.projection import Term
from csi_gpu.pipeline.measures.composition import add_composition
from csi_gpu.pipeline.quality.validity import Judgement, Reasons, mark_valid
from csi_gpu.pipeline.refine.bound import has_callers_bound
from csi_gpu.pipeline.refine.descent import descend_freely, hold_weak_voxels
from csi_gpu.pipeline.refine.pooling import pool_weak_voxels
from csi_gpu.pipeline.refine.states import Descended, Refined, split_start, take_start
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.slabs import Piece
from csi_gpu.solvers.descent import largest_violation


class Mapped(NamedTuple):
    maps: Maps
    reasons: Reasons
    violation: Array  # each item's largest excess over the bound
    unsettled: Array  # a sum for each item; see `weak_signal.count_unsettled`


def refine_and_map(group: Group, start: Handover[Own], judgement: Judgement) -> Mapped:
    """Descend under the automatic bound or under none, and map each slab at once."""
    starts = split_start(start, group.slabs)
    is_held = isinstance(group.given.bound, str) and bool(group.around.couplings)
    descend = hold_weak_voxels if is_held else descend_freely

    def in_slab(piece: Piece) -> tuple[Maps, Reasons, Array]:
        noise = piece.slab.of(judgement.noise)
        refined, unsettled = descend(
            group, piece.signals, take_start(starts, piece, group.slabs), noise
        )
        handed = Handover([refined])
        del refined
        return *_map_slab(group, piece, handed, judgement), unsettled

    maps, reasons, unsettled = group.slabs.gather(in_slab)
    maps = maps._replace(swap_confidence=judgement.confidence)
    return Mapped(maps, reasons, violation=_measure_violation(group, maps), unsettled=unsettled)


def map_descended(group: Group, handed: Handover[Descended], judgement: Judgement) -> Mapped:
    """Map a fit that obeys the caller's bound. Its weak voxels are pooled only to judge them."""
    descended = handed.pop()

    def in_slab(piece: Piece) -> tuple[Maps, Reasons]:
        own = piece.slab.of(descended.own)
        noise = piece.slab.of(judgement.noise)
        weights = None
        if group.settings.differentiable:
            bound: Array = piece.slab.of(group.given.bound)
            axes = tuple(group.around.couplings)
            weights = implicit.held_by_bound(own.fieldmap, piece.signals.energy, bound, axes)
        refined = Refined(
            fieldmap=own.fieldmap,
            r2star=own.r2star,
            fitted_energy=own.energy,
            pooled=pool_weak_voxels(group, piece.signals, own, noise, is_applied=False),
            weights=weights,
        )
        return _map_slab(group, piece, Handover([refined]), judgement)

    maps, reasons = group.slabs.gather(in_slab)
    maps = maps._replace(swap_confidence=judgement.confidence, gradient_bound=group.given.bound)
    violation = _measure_violation(group, maps)
    return Mapped(maps, reasons, violation=violation, unsettled=descended.unsettled)


def _map_slab(
    group: Group, piece: Piece, handed: Handover[Refined], judgement: Judgement
) -> tuple[Maps, Reasons]:
    """The confidence is left out, since the whole volume's is there already."""
    refined = handed.pop()
    settings = group.settings
    noise = piece.slab.of(judgement.noise)
    unit = group.reader.unit
    maps = make_maps(
        piece.signals,
        refined.fieldmap,
        refined.r2star,
        goal=group.fitting.goal,
        unit=unit,
        noise=noise.variance,
        weights=refined.known,
    )
    if settings.composition_unknowns:
        holds_field = has_callers_bound(group)
        maps = add_composition(
            maps, piece.signals, noise.variance, settings, unit=unit, holds_field=holds_field
        )
    if refined.fitted_energy is not None and settings.differentiable:
        precision = implicit.prior_precision(refined.fitted_energy, refined.weights)
        maps = maps._replace(prior_precision=precision)
    confidence = piece.slab.of(judgement.confidence)
    maps = maps._replace(gradient_bound=refined.bound, swap_confidence=confidence)
    pooled = refined.pooled
    del refined  # four maps fewer at the peak
    maps, reasons = mark_valid(maps, piece.signals, noise, judgement.criteria, pooled)
    return maps._replace(swap_confidence=None), reasons


def _measure_violation(group: Group, maps: Maps) -> Array:
    terms = [] if maps.gradient_bound is None else [Term("gradient", maps.gradient_bound)]
    signals = group.slabs.whole
    present = signals.energy if signals else statistics.as_numbers(maps.r2star, maps.mask)
    return largest_violation(maps.fieldmap, present, terms)

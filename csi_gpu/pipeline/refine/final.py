"""Descend slab by slab, make a caller's bound hold everywhere, and compute the maps."""

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import map_leaves, spread
from csi_gpu.data.sampling import summed
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit import implicit, maps
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.fit.projection import Term
from csi_gpu.pipeline.fieldmap.neighbourhood import Neighbourhood
from csi_gpu.pipeline.measures.composition import with_composition, with_free_spectrum
from csi_gpu.pipeline.quality.validity import Criteria, validity_of
from csi_gpu.pipeline.refine.descent import Refined, descend
from csi_gpu.pipeline.refine.pooling import pool_weak_voxels
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader
from csi_gpu.solvers.descent import largest_violation
from csi_gpu.solvers.projection import enforce
from csi_gpu.tuning import refine as tuned


def refine(
    slabs: SlabReader,
    start: Own,
    bound: Array | str | None,
    noise: Noise,
    around: Neighbourhood,
    settings: Settings,
    confidence: Array,
    criteria: Criteria,
) -> tuple[Maps, Array, list[Array]]:
    """Also each item's largest excess over the bound; and for each slab, see `descend`."""
    xp, fitting, unsettled = array_namespace(start.energy), settings.fitting, []
    bound = bound if around.couplings else None
    imposed = None if isinstance(bound, str) else bound
    fitted: Array = start.energy if settings.differentiable or imposed is not None else None
    if not slabs.whole:  # each slab reads its energy anew, so a mask is enough to keep
        start = start._replace(energy=start.energy > 0)
    waiting = {slab.kept.start: map_leaves(slab.of, start) for slab in slabs.slabs}
    del start

    def take_start(signals: Signals, slab: Slab) -> Own:
        own = waiting.pop(slab.kept.start)
        return own if slabs.whole else own._replace(energy=xp.where(own.energy, signals.energy, 0))

    def solved(signals: Signals, slab: Slab, _: object = None) -> Refined:
        local = _of(noise, slab)
        limit = slab.of(bound)
        plane = around.plane
        end, moving = descend(signals, take_start(signals, slab), limit, local, plane, settings)
        unsettled.append(summed(moving)[0, ...])
        if settings.counts and imposed is not None:  # the bound is then enforced on this field
            free = with_free_spectrum(signals, end.fieldmap, end.r2star, local.variance, settings)
            return end._replace(fieldmap=free.fieldmap, r2star=free.r2star)
        return end

    def mapped(signals: Signals, slab: Slab, _: object) -> Maps:
        end = solved(signals, slab) if whole is None else map_leaves(slab.of, whole)
        local = _of(noise, slab)
        pooled = end.pooled
        if pooled is None:
            own = Own(end.fieldmap, end.r2star, end.inverse_curvature, slab.of(fitted))
            pooled = pool_weak_voxels(signals, own, local, around.plane, fitting, is_applied=False)
        unit = spread(statistics.inverse(slabs.reader.scale.array))
        found = maps.maps(
            signals, end.fieldmap, end.r2star, fitting.goal, unit, local.variance, end.known
        )
        if settings.counts:
            found = with_composition(found, signals, local.variance, unit, settings, bool(whole))
        if settings.differentiable:
            weights = end.weights
            if whole is not None:
                axes = tuple(around.couplings)
                weights = implicit.held_by_bound(end.fieldmap, signals.energy, slab.of(bound), axes)
            precision = implicit.prior_precision(slab.of(fitted), weights)
            found = found._replace(prior_precision=precision)
        found = found._replace(gradient_bound=end.bound, swap_confidence=slab.of(confidence))
        del end
        valid = validity_of(found, signals, local, criteria, pooled)
        return found._replace(swap_confidence=None, **valid._asdict())

    whole = None
    if imposed is not None:  # it has to hold between the slabs too
        whole, energy = slabs.gather(lambda s, slab, _: (solved(s, slab), s.energy), False)
        aim = Term("gradient", xp.where(fitted > 0, imposed, imposed * (1 - tuned.MARGIN_IN_AIR)))
        fieldmap = enforce(whole.fieldmap, energy, [Term("gradient", imposed)], [aim])
        whole = whole._replace(fieldmap=fieldmap)
        del energy, aim
    final = slabs.gather(mapped)
    final, whole = final._replace(swap_confidence=confidence), None
    final = final if imposed is None else final._replace(gradient_bound=imposed)
    terms = [] if final.gradient_bound is None else [Term("gradient", final.gradient_bound)]
    present = slabs.whole.energy if slabs.whole else xp.astype(final.mask, final.r2star.dtype)
    return final, largest_violation(final.fieldmap, present, terms), unsettled


def _of(noise: Noise, slab: Slab) -> Noise:
    return noise._replace(variance=slab.of(noise.variance))

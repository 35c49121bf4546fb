"""Descend slab by slab, make a caller's bound hold everywhere, and compute the maps."""

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import map_leaves, spread
from csi_gpu.data.sampling import summed
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import water_alone
from csi_gpu.kernels.fieldmap.water_alone import Decay
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit import implicit, maps
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.fit.projection import Term
from csi_gpu.pipeline.fieldmap.neighbourhood import Couplings
from csi_gpu.pipeline.measures.composition import with_composition, with_free_spectrum
from csi_gpu.pipeline.quality.validity import Criteria, Validity, validity_of
from csi_gpu.pipeline.refine.descent import Refined, descend
from csi_gpu.pipeline.refine.fast_decay import Fast, of_water_alone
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
    couplings: Couplings,
    settings: Settings,
    fast: Fast,
    confidence: Array,
    criteria: Criteria,
) -> tuple[Maps, Array, list[Array]]:
    """Also each item's largest excess over the bound; and for each slab, see `descend`."""
    xp, fitting, unsettled = array_namespace(start.energy), settings.fitting, []
    bound = bound if couplings else None
    imposed = None if isinstance(bound, str) else bound
    fitted: Array = start.energy if settings.differentiable or imposed is not None else None
    waiting = {slab.kept.start: map_leaves(slab.of, start) for slab in slabs.slabs}
    del start

    def solved(signals: Signals, slab: Slab, _: object = None) -> Refined:
        local, key, own_bound = _of(noise, slab), slab.kept.start, slab.of(bound)
        end, moving = descend(
            signals, waiting.pop(key), own_bound, local, couplings, fitting, fast.loose
        )
        unsettled.append(summed(moving)[0, ...])
        if settings.counts and imposed is not None:  # the bound is then enforced on this field
            free = with_free_spectrum(signals, end.fieldmap, end.r2star, local.variance, settings)
            return Refined(free.fieldmap, free.r2star)
        return end

    def decay_in(signals: Signals, slab: Slab) -> Decay | None:
        if fast.in_air is None:
            return None
        return of_water_alone(signals, _of(noise, slab), fitting, fast.in_air)

    def mapped(signals: Signals, slab: Slab, _: object) -> tuple[Maps, Decay | None]:
        end = solved(signals, slab) if whole is None else map_leaves(slab.of, whole)
        local, decay = _of(noise, slab), decay_in(signals, slab)
        if decay and criteria.largest_r2star:
            by_field, by_decay = end.weights or (0, None)
            r2star, by_decay = water_alone.blended(
                decay, end.r2star, by_decay, local.variance, criteria.largest_r2star
            )
            end = end._replace(r2star=r2star, weights=(by_field, by_decay))
        unit = spread(statistics.inverse(slabs.reader.scale.array))
        found = maps.maps(
            signals, end.fieldmap, end.r2star, fitting.goal, unit, local.variance, end.weights
        )
        if settings.counts:
            found = with_composition(found, signals, local.variance, unit, settings, bool(whole))
        if settings.differentiable:
            weights = end.weights
            if whole is not None:
                axes = tuple(couplings)
                weights = implicit.held_by_bound(end.fieldmap, signals.energy, slab.of(bound), axes)
            precision = implicit.prior_precision(slab.of(fitted), weights)
            found = found._replace(prior_precision=precision)
        return found._replace(gradient_bound=end.bound), decay if slabs.whole else None

    def judged(signals: Signals, slab: Slab, _: object) -> Validity:
        """A pass of its own, so that its maps and `start` are never held together."""
        own = map_leaves(slab.of, final)
        local = decay if slabs.whole else decay_in(signals, slab)
        return validity_of(own, signals, _of(noise, slab), criteria, local)

    whole = None
    if imposed is not None:  # it has to hold between the slabs too
        whole, energy = slabs.gather(lambda s, slab, _: (solved(s, slab), s.energy), False)
        aim = Term("gradient", xp.where(fitted > 0, imposed, imposed * (1 - tuned.MARGIN_IN_AIR)))
        fieldmap = enforce(whole.fieldmap, energy, [Term("gradient", imposed)], [aim])
        whole = whole._replace(fieldmap=fieldmap)
        del energy, aim
    final, decay = slabs.gather(mapped)
    final, whole = final._replace(swap_confidence=confidence), None
    final = final._replace(**slabs.gather(judged, is_a_pass=False)._asdict())
    final = final if imposed is None else final._replace(gradient_bound=imposed)
    terms = [] if final.gradient_bound is None else [Term("gradient", final.gradient_bound)]
    present = slabs.whole.energy if slabs.whole else xp.astype(final.mask, final.r2star.dtype)
    return final, largest_violation(final.fieldmap, present, terms), unsettled


def _of(noise: Noise, slab: Slab) -> Noise:
    return noise._replace(variance=slab.of(noise.variance))

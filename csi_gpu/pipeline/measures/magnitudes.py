"""The stages of `separate_magnitudes`: fit from both starts, measure the noise, and choose."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.language import Direction
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.sampling import (
    count_in,
    counted,
    fetched,
    part,
    plane_axes,
    quantiles,
    totals,
    window_sums,
)
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.measures import magnitudes
from csi_gpu.kernels.measures.magnitudes import Floor, RealFit
from csi_gpu.kernels.quality import noise
from csi_gpu.kernels.quality.noise import Votes
from csi_gpu.pipeline.quality.noise import per_mean_root
from csi_gpu.pipeline.quality.validity import Criteria, validity_of
from csi_gpu.pipeline.setup.settings import Report, Settings
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning import measures as tuned
from csi_gpu.tuning.quality import DIMMEST_TISSUE, DOUBTFUL


def fit_magnitudes(
    slabs: SlabReader, sigma: Array | None, settings: Settings
) -> tuple[Maps, list[Report], int]:
    """Also how many voxels were fitted."""
    reader, floor = slabs.reader, slabs.reader.least_tissue
    steps = list(tuned.MAGNITUDE_STEPS)
    steps += steps[1:] * (settings.coils > 1)  # a high floor settles slowly

    def in_slab(signals: Signals, slab: Slab, _: object) -> tuple[Maps, Array]:
        return _fit(signals, slab.of(sigma), reader.scale, steps, settings)

    maps, is_moving = slabs.gather(in_slab)
    used = Later(counted(maps.mask, maps.r2star))
    index, xp = reader.sample(), array_namespace(maps.r2star)
    energy, scale = slabs.read(index).energy, reader.scale
    marks = (part(maps.swap_confidence, index) < DOUBTFUL, part(is_moving, index), energy > 0)
    planes = [xp.astype(x, energy.dtype) for x in marks]
    sums = statistics.sums_above(planes, energy, floor)
    *counts, tissue = totals(sums)
    doubtful, moving = np.array(counts) / np.maximum(tissue, 1)
    left = noise.scaled_variance(part(maps.residual, index), scale) / (energy + 1e-30)
    sigmas = left if maps.noise_map is None else part(maps.noise_map, index)
    scales, medians = Later(scale.array), fetched(quantiles([left, sigmas], energy, floor, 0.5))
    reports = []
    for item, (misfit, level) in enumerate(medians.T):
        fits = None if maps.misfit is None or not tissue[item] else bool(misfit <= tuned.MISFITTING)
        ending = (sum(steps), bool(moving[item] <= tuned.UNSETTLED), 0.0)
        notes = _doubts(doubtful[item], misfit)
        reports.append(Report(settings.fitting, fetched(scales)[item], level, fits, *ending, notes))
    return maps, reports, count_in(used)


@replayed
def _fit(
    signals: Signals,
    sigma: Array | None,
    scale: Any,
    steps: Sequence[int],
    settings: Settings,
) -> tuple[Maps, Array]:
    """Also where R2* is still moving."""
    goal, held, echoes = settings.fitting.goal, settings.fitting.fixed_r2star, len(signals.echoes)
    dof, coils = echoes - magnitudes.unknowns(goal), settings.coils
    noise2 = (
        statistics.filled(signals.energy, 0.0)
        if sigma is None
        else noise.scaled_variance(sigma, scale)
    )
    fits, level = magnitudes.start(signals, goal, held), Floor(noise2, float(coils))
    for number, count in enumerate(steps):
        if number and dof and sigma is None:
            sums = Votes._make(window_sums(magnitudes.noise_votes(signals, fits, level, goal)))
            noise2 = noise.plain_variance(
                noise2, sums, per_mean_root(dof), per_mean_root(2 * coils)
            )
            level = level._replace(variance=noise2)
        fits = [magnitudes.polish(signals, fit, level, goal, repeats(count)) for fit in fits]
    pooled, knows_noise = _pooled(signals, fits, noise2), dof > 0 or sigma is not None
    maps, is_moving = magnitudes.maps(
        signals, fits, pooled, level, goal, spread(statistics.inverse(scale.array)), knows_noise
    )
    around = Noise(noise2, None, noise_ceiling(echoes * coils), DIMMEST_TISSUE * echoes)
    criteria = Criteria(per_item(np.ones(noise2.shape[0])), held is None)
    valid = validity_of(maps, signals, around, criteria)
    return maps._replace(pdff_valid=valid.pdff_valid, r2star_valid=valid.r2star_valid), is_moving


def _doubts(doubtful: float, misfit: float) -> list[str]:
    notes = []
    if misfit > tuned.MISFITTING:
        notes.append(
            f"The model leaves {misfit**0.5:.0%} of a typical voxel's signal, so the maps may be "
            "wrong. Check the echo times, their order and the field strength."
        )
    if doubtful > tuned.MUCH_DOUBT:
        notes.append(
            f"In {doubtful:.0%} of the tissue the magnitudes cannot tell water from fat, and a "
            "PDFF of p may be about 1 − p. Look at the swap confidence; more echoes, or the "
            "phase, help."
        )
    return notes


def _pooled(signals: Signals, fits: Sequence[RealFit], noise2: Array) -> Sequence[Array]:
    """The evidence of each voxel and of its like neighbours in the slice, and their number."""
    axes = plane_axes(signals.energy)
    sums, likenesses = magnitudes.evidence(signals, fits, noise2, axes)
    for axis, likeness in zip(axes, likenesses, strict=True):
        own = sums
        for back in (False, True):
            sums = magnitudes.spread(Direction(axis, back), own, own, sums, likeness, back)
    return sums

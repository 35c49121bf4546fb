"""The stages of `separate_magnitudes`: fit from both starts, measure the noise, and choose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.compiler.language import Direction
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import Bundle, bundle, fetch_record
from csi_gpu.data.reductions import count_voxels, find_median, finish_sums, sum_windows, unstack_as
from csi_gpu.data.sampling import part, plane_axes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.measures import magnitudes
from csi_gpu.kernels.measures.magnitudes import Floor, RealFit, TissueCounts
from csi_gpu.kernels.quality import noise
from csi_gpu.kernels.quality.noise import Votes
from csi_gpu.pipeline.quality.noise import per_mean_root
from csi_gpu.pipeline.quality.validity import Criteria, mark_valid
from csi_gpu.pipeline.setup.group import GroupResult, Report
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.pipeline.setup.slabs import Piece, SlabReader
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning import measures as tuned
from csi_gpu.tuning.quality import DIMMEST_TISSUE_ENERGY


class _Statistics(NamedTuple):
    """The medians are over each item's tissue."""

    fitted_voxels: Array
    counts: Array  # a stack of `TissueCounts`
    misfit_share: Array  # of the energy
    noise: Array  # in the echoes' units; meaningless without a noise map


def fit_magnitudes(slabs: SlabReader, sigma: Array | None, settings: Settings) -> GroupResult:
    """`sigma` is the caller's noise."""
    maps, bundled = _fit_and_measure(slabs, sigma, settings)
    found = fetch_record(bundled)
    counts = unstack_as(TissueCounts, found.counts)
    tissue = np.maximum(counts.tissue, 1)
    reports = []
    for item, misfit in enumerate(found.misfit_share.tolist()):
        can_judge = maps.misfit is not None and counts.tissue[item] > 0
        report = Report(
            fitting=settings.fitting,
            scale=slabs.reader.scale.values.item(item),
            noise=found.noise[item],
            fits_model=misfit <= tuned.MAGNITUDE_MISFIT_SHARE if can_judge else None,
            steps=sum(_rounds_of_steps(settings)),
            converged=bool(counts.moving[item] / tissue[item] <= tuned.MOVING_TISSUE_SHARE),
            violation=0.0,
            notes=_describe_doubts(counts.doubtful[item] / tissue[item], misfit),
        )
        reports.append(report)
    fitted_voxels = int(found.fitted_voxels.sum())
    return GroupResult(slabs.reader.items, maps, reports, fitted_voxels)


def _rounds_of_steps(settings: Settings) -> tuple[int, ...]:
    """The high floor of several coils settles slowly, so its rounds are done twice."""
    steps = tuned.MAGNITUDE_STEPS
    return steps + steps[1:] if settings.coils > 1 else steps


@replayed
def _fit_and_measure(
    slabs: SlabReader, sigma: Array | None, settings: Settings
) -> tuple[Maps, Bundle[_Statistics]]:
    slabs = slabs.load()
    reader = slabs.reader

    def in_slab(piece: Piece) -> tuple[Maps, Array]:
        noise2 = None
        if sigma is not None:
            noise2 = noise.scale_variance(piece.slab.of(sigma), reader.scale)
        return _fit_slab(piece.signals, noise2, reader.unit, settings)

    maps, is_moving = slabs.gather(in_slab)
    index = reader.sample()
    energy = slabs.read(index).energy
    misfit_share, counts = magnitudes.judge_sample(
        energy,
        residual=part(maps.residual, index),
        confidence=part(maps.swap_confidence, index),
        is_moving=part(is_moving, index),
        scale=reader.scale,
        least_tissue=reader.least_tissue,
    )
    sigmas = misfit_share if maps.noise_map is None else part(maps.noise_map, index)
    found = _Statistics(
        fitted_voxels=count_voxels(maps.mask, like=maps.r2star),
        counts=finish_sums(counts),
        misfit_share=find_median(misfit_share, energy, reader.least_tissue),
        noise=find_median(sigmas, energy, reader.least_tissue),
    )
    return maps, bundle(found)


def _fit_slab(
    signals: Signals, given_noise2: Array | None, unit: EachItem, settings: Settings
) -> tuple[Maps, Array]:
    """Return the maps, and where R2* is still moving."""
    fitting = settings.fitting
    echoes = len(signals.echoes)
    has_residual = echoes > magnitudes.unknowns(fitting.goal)
    noise2 = statistics.fill(signals.energy, 0.0) if given_noise2 is None else given_noise2
    floor = Floor(variance=noise2, coils=float(settings.coils))
    del noise2

    fits = magnitudes.start(signals, fitting.goal, fitting.fixed_r2star)
    for number, count in enumerate(_rounds_of_steps(settings)):
        if number and has_residual and given_noise2 is None:
            floor = floor._replace(variance=_measure_noise(signals, fits, floor, settings))
        fits = [magnitudes.polish(signals, x, floor, fitting.goal, repeats(count)) for x in fits]

    maps, is_moving = magnitudes.maps(
        signals,
        fits,
        pooled=_pool_evidence(signals, fits, floor.variance),
        floor=floor,
        goal=fitting.goal,
        unit=unit,
        knows_noise=has_residual or given_noise2 is not None,
    )
    around = Noise(
        variance=floor.variance,
        typical=None,
        ceiling=noise_ceiling(echoes * settings.coils),
        floor=DIMMEST_TISSUE_ENERGY * echoes,
    )
    is_sound = per_item(np.ones(signals.energy.shape[0]))
    criteria = Criteria(is_sound=is_sound, has_r2star=fitting.fixed_r2star is None)
    maps, _ = mark_valid(maps, signals, around, criteria)
    return maps, is_moving


def _measure_noise(
    signals: Signals, fits: Sequence[RealFit], floor: Floor, settings: Settings
) -> Array:
    goal = settings.fitting.goal
    freedom = len(signals.echoes) - magnitudes.unknowns(goal)
    sums = Votes(*sum_windows(magnitudes.noise_votes(signals, fits, floor, goal)))
    per_energy_root = per_mean_root(2 * settings.coils)
    return noise.plain_variance(floor.variance, sums, per_mean_root(freedom), per_energy_root)


def _pool_evidence(signals: Signals, fits: Sequence[RealFit], noise2: Array) -> Sequence[Array]:
    """Sum the evidence of each voxel and of its like neighbours in the slice, and count them."""
    axes = plane_axes(signals.energy)
    sums, likenesses = magnitudes.evidence(signals, fits, noise2, axes)
    for axis, likeness in zip(axes, likenesses, strict=True):
        own = sums
        for back in (False, True):
            way = Direction(axis, back)
            sums = magnitudes.spread(way, own, own, so_far=sums, likeness=likeness, is_back=back)
    return sums


def _describe_doubts(doubtful_share: float, misfit_share: float) -> list[str]:
    notes = []
    if misfit_share > tuned.MAGNITUDE_MISFIT_SHARE:
        notes.append(
            f"The model leaves {misfit_share**0.5:.0%} of a typical voxel's signal, so the maps "
            "may be wrong. Check the echo times, their order and the field strength."
        )
    if doubtful_share > tuned.UNDECIDED_TISSUE_SHARE:
        notes.append(
            f"In {doubtful_share:.0%} of the tissue the magnitudes cannot tell water from fat, and "
            "a PDFF of p may be about 1 − p. Look at the swap confidence; more echoes, or the "
            "phase, help."
        )
    return notes

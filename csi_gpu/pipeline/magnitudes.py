"""The stages of `separate_magnitudes`: fit from both starts, measure the noise, and choose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.fusion import Direction
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import magnitudes, noise, statistics
from csi_gpu.kernels.air import noise_ceiling
from csi_gpu.kernels.magnitudes import Fit, Floor
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.noise import Votes
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Objective
from csi_gpu.kernels.validity import DOUBTFUL
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.pipeline.noise import DIMMEST_TISSUE, per_mean_root
from csi_gpu.pipeline.validity import Criteria, with_validity
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.objectives import repeats
from csi_gpu.solvers.sampling import part, plane_axes, quantile, totals, window_sums

STEPS = (10, 4, 4)  # without the floor, and then with each estimate of the noise


class Outcome(NamedTuple):
    """The maps, and for each item what the tissue is like."""

    maps: Maps
    noise: np.ndarray  # the median σ
    doubtful: np.ndarray  # the share whose water and fat cannot be told apart
    misfit: np.ndarray  # the median share of the energy that the fit leaves


def fit_magnitudes(
    reader: EchoReader, goal: Objective, fixed_r2star: float | None, sigma: Array | None, coils: int
) -> Outcome:
    signals, scale = reader.read(), reader.scale
    xp, spare = array_namespace(signals.energy), len(signals.echoes) - magnitudes.unknowns(goal)
    noise2 = (
        xp.zeros_like(signals.energy)
        if sigma is None
        else noise.scaled_variance(sigma, per_item(scale))
    )
    fits = magnitudes.start(signals, goal, fixed_r2star)
    for number, steps in enumerate(STEPS + STEPS[1:] * (coils > 1)):  # a high floor settles slowly
        if number and spare and sigma is None:
            sums = window_sums(
                magnitudes.noise_votes(signals, fits, Floor(noise2, float(coils)), goal)
            )
            factors = per_mean_root(spare), per_mean_root(2 * coils)
            noise2 = noise.plain_variance(Votes._make(sums), *factors)
        level = Floor(noise2, float(coils))
        fits = [magnitudes.polish(signals, fit, level, goal, repeats(steps)) for fit in fits]
    pooled, knows_noise = _pooled(signals, fits, noise2), spare > 0 or sigma is not None
    maps = magnitudes.maps(signals, fits, pooled, level, goal, per_item(1 / scale), knows_noise)
    echoes = len(signals.echoes)
    around = Noise(noise2, None, noise_ceiling(echoes * coils), DIMMEST_TISSUE * echoes)
    maps = with_validity(maps, signals, around, Criteria(np.ones(len(scale)), fixed_r2star is None))
    maps = maps._replace(fast_decay=None)

    index, floor = reader.sample(), reader.least_tissue
    energy, confidence = part(signals.energy, index), part(maps.swap_confidence, index)
    marks = [xp.astype(mark, energy.dtype) for mark in (confidence < DOUBTFUL, energy > 0)]
    doubtful, tissue = totals(statistics.sums_above(marks, energy, per_item(floor)))
    left = xp.minimum(*(part(fit.cost, index) for fit in fits)) / (energy + 1e-30)
    variance, misfit = (quantile(x, energy, floor, 0.5) for x in (part(noise2, index), left))
    return Outcome(maps, variance**0.5 / scale, doubtful / np.maximum(tissue, 1), misfit)


def _pooled(signals: Signals, fits: Sequence[Fit], noise2: Array) -> Sequence[Array]:
    """The evidence of each voxel and of its like neighbours in the slice, and their number."""
    axes = plane_axes(signals.energy)
    sums, likenesses = magnitudes.evidence(signals, fits, noise2, axes)
    for axis, likeness in zip(axes, likenesses, strict=True):
        own = sums
        for back in (False, True):
            sums = magnitudes.spread(Direction(axis, back), own, own, sums, likeness, back)
    return sums

"""The stages of `separate_magnitudes`: fit from both starts, measure the noise, and choose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.fusion import Direction
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import magnitudes, noise, statistics
from csi_gpu.kernels.magnitudes import Fit
from csi_gpu.kernels.maps import Maps
from csi_gpu.kernels.noise import Votes
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Objective
from csi_gpu.kernels.tally import DOUBTFUL
from csi_gpu.pipeline.noise import per_mean_root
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
    reader: EchoReader, goal: Objective, fixed_r2star: float | None, sigma: Array | None
) -> Outcome:
    signals, scale = reader.read(), reader.scale
    xp, spare = array_namespace(signals.energy), len(signals.echoes) - magnitudes.unknowns(goal)
    noise2 = (
        xp.zeros_like(signals.energy)
        if sigma is None
        else noise.scaled_variance(sigma, per_item(scale))
    )
    fits = magnitudes.start(signals, goal, fixed_r2star)
    for number, steps in enumerate(STEPS):
        if number and spare and sigma is None:
            sums = window_sums(magnitudes.noise_votes(signals, fits, noise2, goal))
            noise2 = noise.plain_variance(Votes._make(sums), per_mean_root(spare))
        fits = [magnitudes.polish(signals, fit, noise2, goal, repeats(steps)) for fit in fits]
    pooled, knows_noise = _pooled(signals, fits, noise2), spare > 0 or sigma is not None
    maps = magnitudes.maps(signals, fits, pooled, noise2, goal, per_item(1 / scale), knows_noise)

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

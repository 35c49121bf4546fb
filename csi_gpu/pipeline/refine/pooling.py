"""Fit weak voxels together, so that their field and R2* are free of the bias that noise brings."""

import functools

import numpy as np

from csi_gpu.compiler.base.trees import as_constants, coarse
from csi_gpu.compiler.language import Direction
from csi_gpu.data.reductions import sum_windows_of_blocks
from csi_gpu.data.sampling import axes_of
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import pooled_fit, pooling
from csi_gpu.kernels.fieldmap.pooled_fit import Rules
from csi_gpu.kernels.fieldmap.pooling import Fading
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own, Pooled
from csi_gpu.model.signal_model import SignalModel, is_separable, residual_dof, subset, time_order
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.solvers.objectives import objective, repeats
from csi_gpu.tuning import refine as tuned


def pool_weak_voxels(
    group: Group, signals: Signals, own: Own, noise: Noise, is_applied: bool
) -> Pooled:
    """Fit the pooled data of each block, as `coarse` planes.

    `is_applied` tells whether the voxels will be held to it, or only judged by it.
    """
    fitting = group.fitting
    plane = group.around.plane
    rules = _rules_for(fitting, is_applied)
    through = [axis for axis in axes_of(signals.energy) if axis not in plane]
    blocks, fading = pooling.describe(signals, own, noise.variance, plane)
    for axis in through:
        fading = Fading(*differences.window_sums(fading, axis, 1))
    memory = pooling.memory_of(blocks, Fading(*sum_windows_of_blocks(fading, plane)), plane)
    in_plane = coarse(memory.in_plane, plane)
    brightness = coarse(blocks.brightness, plane)
    weight = pooling.weigh(signals.energy, noise.variance, in_plane, brightness, plane)
    leading = signals.echoes[: pooled_echoes(fitting.model)]
    products = pooling.multiply(leading, weight, noise.variance, plane)
    del weight, fading
    for axis in (*plane, *through):
        live = memory.in_plane if axis in plane else memory.through_slices
        for reverse in (False, True):
            products = pooling.smooth(
                Direction(axis, reverse),
                (products, live, live),
                live,
                products,
                energy=blocks.energy,
                noise2=blocks.noise2,
                is_return=float(reverse),
            )
    return coarse(pooled_fit.fit_products(products, blocks, memory.in_plane, rules), plane)


@functools.lru_cache(maxsize=64)
def pooled_echoes(model: SignalModel) -> int:
    """Count the first echoes that are pooled: their products take the square of that in maps."""
    order = time_order(model)
    fewest = max(tuned.POOLED_ECHOES, len(model.names) + 2)
    enough = (n for n in range(fewest, len(order)) if is_separable(subset(model, order[:n])))
    return next(enough, len(order))


@functools.lru_cache(maxsize=64)
def _rules_for(fitting: Fitting, is_applied: bool) -> Rules:
    model = subset(fitting.model, time_order(fitting.model)[: pooled_echoes(fitting.model)])
    return Rules(
        goal=objective(model, "orthogonal", fitting.goal.unknowns),
        of_all_echoes=fitting.goal,
        dimming=as_constants(_least_dimming(model).tolist()),
        swap=fitting.search.wrapping.swap,
        # Without a spare echo nothing could speak against it, not even in marrow.
        water_advantage=tuned.WATER_ADVANTAGE if residual_dof(model) else 0.0,
        steps=repeats(tuned.POOLED_STEPS),
        is_applied=int(is_applied),
    )


def _least_dimming(model: SignalModel) -> np.ndarray:
    """Find each later echo's least magnitude over the first's, in any mixture of two species."""
    columns = model.matrix.T
    shares = np.linspace(0, 1, 21)[:, None]
    mixtures = np.abs([(1 - shares) * a + shares * b for a in columns for b in columns])
    return np.asarray((mixtures[..., 1:] / (mixtures[..., :1] + 1e-12)).min(axis=(0, 1)))

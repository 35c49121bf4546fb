"""Measure the noise in every part of an image, apart from any misfit of the model."""

import math
from collections.abc import Sequence
from typing import Any

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import map_leaves, spread
from csi_gpu.data.sampling import part, plane_axes, planes_in, quantile, summed, window_sums
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import noise
from csi_gpu.kernels.quality.noise import Air, Votes
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.pipeline.setup.slabs import Slab, SlabReader
from csi_gpu.tuning import quality as tuned


def measure_noise(
    slabs: SlabReader, fits: VoxelFits, given: Array | None, settings: Settings
) -> Noise:
    """`given` is the caller's σ."""
    reader, fitting = slabs.reader, settings.fitting
    echoes = len(fitting.model.echo_times)
    if given is None:
        variance = _variance(slabs, fits, fitting)
    else:
        variance = noise.scaled_variance(given, reader.scale)
    index = reader.sample()
    typical = quantile(part(variance, index), part(fits.energy, index), reader.least_tissue, 0.5)
    ceiling = noise_ceiling(echoes, settings.coils)
    return Noise(variance, spread(typical), ceiling, tuned.DIMMEST_TISSUE * echoes)


def _variance(slabs: SlabReader, fits: VoxelFits, fitting: Fitting) -> Array:
    freedom = residual_dof(fitting.model)
    freedom = freedom + (fitting.fixed_r2star is not None) if freedom else 1
    per_root = spread(_correlation(slabs, fits, fitting, per_mean_root(freedom)))
    per_energy_root = per_mean_root(2 * len(fitting.model.echo_times))

    def in_slab(signals: Signals, slab: Slab, _: object) -> Array:
        air = Air(signals.energy, per_root, per_energy_root)
        sums = window_sums(_votes(signals, map_leaves(slab.of, fits), fitting, (1,), air))
        return noise.variance(Votes._make(sums), per_root, per_energy_root)

    return slabs.gather(in_slab)


def _correlation(slabs: SlabReader, fits: VoxelFits, fitting: Fitting, factor: float) -> Array:
    index = slabs.reader.slices()
    fits = map_leaves(lambda x: part(x, index), fits)
    sums = summed(_votes(slabs.read(index), fits, fitting, tuned.DISTANCES, None))
    return noise.correlation(planes_in(sums), factor)


def _votes(
    signals: Signals, fits: VoxelFits, fitting: Fitting, distances: Sequence[int], air: Air | None
) -> Any:
    own, energy, axes, echoes = fits.own, fits.energy, plane_axes(fits.energy), len(signals.echoes)
    if residual_dof(fitting.model):
        only = echoes // 2 if len(distances) > 1 else None  # one echo shows their ratios
        fitted = signals._replace(energy=energy)
        errors = noise.residuals(fitted, own.fieldmap, own.r2star, fitting.goal.basis, only)
        return noise.residual_votes(errors, energy, echoes, axes, distances, air)
    field = own.fieldmap, own.inverse_curvature
    return noise.field_votes(*field, energy, fitting.search.wrapping, echoes, axes, distances, air)


def per_mean_root(freedom: int) -> float:
    """1/E[(χ²)^¼]⁴"""
    return 0.5 * math.exp(4 * (math.lgamma(freedom / 2) - math.lgamma(freedom / 2 + 0.25)))

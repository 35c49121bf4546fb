"""Measure the noise in every part of an image, apart from any misfit of the model."""

import math
from collections.abc import Sequence
from typing import Any

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import coarse, map_leaves, spread
from csi_gpu.data.sampling import part, plane_axes, planes_in, quantile, summed, windows_of_blocks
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
        votes = _votes_of_blocks(signals, map_leaves(slab.of, fits), fitting, air)
        axes = plane_axes(signals.energy)
        sums = coarse(Votes._make(windows_of_blocks(votes, axes)), axes)
        return noise.variance(signals.energy, sums, per_root, per_energy_root)

    return slabs.gather(in_slab)


def _votes_of_blocks(signals: Signals, fits: VoxelFits, fitting: Fitting, air: Air) -> Votes:
    if not residual_dof(fitting.model):
        return _field_votes(fits, fitting, (1,), air)
    fitted = signals._replace(energy=fits.energy)
    return noise.votes_of_blocks(fitted, fits.own, fitting.goal.basis, plane_axes(fits.energy), air)


def _correlation(slabs: SlabReader, fits: VoxelFits, fitting: Fitting, factor: float) -> Array:
    index = slabs.reader.slices()
    echoes = len(fitting.model.echo_times)
    fits = map_leaves(lambda x: part(x, index), fits)
    if residual_dof(fitting.model):  # one echo shows the ratios between the distances
        fitted = slabs.read(index)._replace(energy=fits.energy)
        axes = plane_axes(fits.energy)
        error = noise.residual_of_echo(fitted, fits.own, fitting.goal.basis, echoes // 2)
        votes = noise.residual_votes([error], fits.energy, echoes, axes, tuned.DISTANCES, None)
    else:
        votes = _field_votes(fits, fitting, tuned.DISTANCES, None)
    return noise.correlation(planes_in(summed(votes)), factor)


def _field_votes(
    fits: VoxelFits, fitting: Fitting, distances: Sequence[int], air: Air | None
) -> Any:
    return noise.field_votes(
        fits.own.fieldmap,
        fits.own.inverse_curvature,
        fits.energy,
        wrapping=fitting.search.wrapping,
        echoes=len(fitting.model.echo_times),
        axes=plane_axes(fits.energy),
        distances=distances,
        air=air,
    )


def per_mean_root(freedom: int) -> float:
    """1/E[(χ²)^¼]⁴"""
    return 0.5 * math.exp(4 * (math.lgamma(freedom / 2) - math.lgamma(freedom / 2 + 0.25)))

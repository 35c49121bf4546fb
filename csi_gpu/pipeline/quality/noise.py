"""Measure the noise in every part of an image, apart from any misfit of the model."""

import math
from collections.abc import Sequence
from typing import Any

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import coarse, spread
from csi_gpu.data.reductions import find_median, finish_sums, planes_in, sum_windows_of_blocks
from csi_gpu.data.sampling import part, plane_axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import noise
from csi_gpu.kernels.quality.noise import Air, Votes
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import Piece
from csi_gpu.tuning import quality as tuned


def measure_noise(group: Group, fits: VoxelFits) -> Noise:
    """The caller's σ is taken instead, if there is one."""
    reader = group.reader
    echoes = len(group.fitting.model.echo_times)
    if group.given.noise is None:
        variance = _measure_variance(group, fits)
    else:
        variance = noise.scale_variance(group.given.noise, reader.scale)
    index = reader.sample()
    typical = find_median(part(variance, index), part(fits.energy, index), reader.least_tissue)
    return Noise(
        variance=variance,
        typical=spread(typical),
        ceiling=noise_ceiling(echoes, group.settings.coils),
        floor=tuned.DIMMEST_TISSUE_ENERGY * echoes,
    )


def per_mean_root(freedom: int) -> float:
    """Return 1/E[(χ²)^¼]⁴."""
    return 0.5 * math.exp(4 * (math.lgamma(freedom / 2) - math.lgamma(freedom / 2 + 0.25)))


def _count_freedom(fitting: Fitting) -> int:
    """Without a residual, the one value is the field's second difference."""
    freedom = residual_dof(fitting.model)
    if not freedom:
        return 1
    return freedom if fitting.fixed_r2star is None else freedom + 1


def _measure_variance(group: Group, fits: VoxelFits) -> Array:
    fitting = group.fitting
    per_root = spread(_measure_correlation(group, fits, per_mean_root(_count_freedom(fitting))))
    per_energy_root = per_mean_root(2 * len(fitting.model.echo_times))

    def in_slab(piece: Piece) -> Array:
        energy = piece.signals.energy
        air = Air(energy=energy, per_root=per_root, per_energy_root=per_energy_root)
        votes = _vote_in_blocks(piece.signals, piece.slab.of(fits), fitting, air)
        axes = plane_axes(energy)
        sums = coarse(Votes(*sum_windows_of_blocks(votes, axes)), axes)
        return noise.variance(energy, sums, per_root, per_energy_root)

    return group.slabs.gather(in_slab)


def _vote_in_blocks(signals: Signals, fits: VoxelFits, fitting: Fitting, air: Air) -> Votes:
    if not residual_dof(fitting.model):
        return _vote_by_field(fits, fitting, distances=(1,), air=air)
    fitted = signals._replace(energy=fits.energy)
    return noise.votes_of_blocks(fitted, fits.own, fitting.goal.basis, plane_axes(fits.energy), air)


def _measure_correlation(group: Group, fits: VoxelFits, factor: float) -> Array:
    """Find by how much next neighbours understate the noise, times `factor`."""
    fitting = group.fitting
    index = group.reader.slices()
    echoes = len(fitting.model.echo_times)
    fits = part(fits, index)
    if residual_dof(fitting.model):  # one echo shows the ratios between the distances
        fitted = group.slabs.read(index)._replace(energy=fits.energy)
        error = noise.residual_of_echo(fitted, fits.own, fitting.goal.basis, echoes // 2)
        votes = noise.residual_votes(
            [error],
            fits.energy,
            echoes=echoes,
            axes=plane_axes(fits.energy),
            distances=tuned.NOISE_DISTANCES,
            air=None,
        )
    else:
        votes = _vote_by_field(fits, fitting, distances=tuned.NOISE_DISTANCES, air=None)
    return noise.correlation(planes_in(finish_sums(votes)), factor)


def _vote_by_field(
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

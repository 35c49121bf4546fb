"""Notice a phase error in three echoes, which leave no residual from which to remove it.

Water and fat are in phase at t = 0, so the fat fraction is real. An error of the echoes adds to its
real and imaginary parts in a ratio that the echo times set, and so the second shows the first.
"""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import part
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.kernels.quality import model_check
from csi_gpu.model.signal_model import SignalModel, time_order
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning.refine import TISSUE_R2STAR

_TERMS = 4  # a constant, and a slope along each axis


class Slope(NamedTuple):
    """How the imaginary fat fraction slopes in an item's lean tissue."""

    size: float  # its RMS over that tissue
    deviation: float  # what the scatter around it would give by chance
    axis: str  # the steepest


def sum_phases(group: Group, fits: VoxelFits) -> Array | None:
    """There is nothing to sum unless there are three echoes of water and fat."""
    model = group.fitting.model
    if len(model.echo_times) != 3 or sorted(model.is_fat) != [False, True]:
        return None
    reader = group.reader
    index = reader.sample()
    sums = model_check.phase_sums(
        group.slabs.read(index),
        fieldmap=part(fits.own.fieldmap, index),
        r2star=part(fits.own.r2star, index),
        basis=group.fitting.goal.basis,
        least_tissue=reader.least_tissue,
        coordinates=[(axis.first, axis.step) for axis in reader.coordinates(index)],
    )
    return finish_sums(sums)


def describe_errors(sums: np.ndarray | None, group: Group) -> dict[int, str]:
    """Name the items whose PDFF such an error spoils. `sums` are on the host, as [sum, item]."""
    if sums is None:
        return {}
    per_imaginary = _bias_per_imaginary_part(group.fitting.model)
    found = {}
    for item, own in enumerate(sums.T):
        slope = _fit_slope(own)
        bias = per_imaginary * slope.size
        by_chance = slope.deviation * group.settings.voxels_per_error**0.5
        is_real = slope.size > tuned.SURE_SLOPE_DEVIATIONS * by_chance
        if is_real and bias > tuned.HARMFUL_PDFF_BIAS:
            found[item] = (
                f"The phase between water and fat slopes along {slope.axis}, as from a bipolar "
                f"readout or eddy currents, and PDFF may be off by {100 * bias:.0f} points or "
                "more. Three echoes cannot remove that: correct them first, or acquire four."
            )
    return found


def _fit_slope(sums: np.ndarray) -> Slope:
    """Fit it to the sums of `model_check.phase_sums`, by least squares."""
    gram = np.zeros((_TERMS + 1,) * 2)
    gram[np.tril_indices(_TERMS + 1)] = sums
    gram += np.tril(gram, -1).T
    voxels = max(gram[0, 0], 1.0)
    covariance = (gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / voxels) / voxels
    of_place = covariance[:-1, :-1]
    with_value = covariance[-1, :-1]
    of_value = covariance[-1, -1]
    slopes = np.linalg.solve(of_place + tuned.SLOPE_RIDGE * np.eye(_TERMS - 1), with_value)
    explained = max(slopes @ with_value, 0.0)
    by_chance = max(of_value - explained, 0.0) * (_TERMS - 1) / voxels
    steepest = "zyx"[np.argmax(slopes * with_value)]
    return Slope(size=explained**0.5, deviation=by_chance**0.5, axis=steepest)


@functools.lru_cache(maxsize=64)
def _bias_per_imaginary_part(model: SignalModel) -> float:
    """Find it in water, for a phase in the middle echo: any other adds a field and a constant."""
    order = time_order(model)
    times = model.echo_times[order]
    water = model.is_fat.index(False)
    columns = model.matrix[order] * np.exp(-TISSUE_R2STAR * times)[:, None]
    changes = np.column_stack([columns, times * columns[:, water]])
    error = 1j * np.array([0, 1, 0]) * columns[:, water]
    fat = np.linalg.lstsq(changes, error)[0][1 - water]
    # Where the imaginary part hardly responds, what it shows has other causes.
    least = tuned.LEAST_PHASE_RESPONSE * abs(fat)
    return float(abs(fat.real * fat.imag) / (fat.imag**2 + least**2 + TINY))

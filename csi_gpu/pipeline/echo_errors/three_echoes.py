"""Notice a phase error in three echoes, which leave no residual from which to remove it.

Water and fat are in phase at t = 0, so the fat fraction is real. An error of the echoes adds to its
real and imaginary parts in a ratio that the echo times set, and so the second shows the first.
"""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.sampling import part, summed
from csi_gpu.kernels.quality import model_check
from csi_gpu.model.signal_model import SignalModel, time_order
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning.refine import TISSUE_R2STAR

_TERMS = 4  # a constant, and a slope along each axis


class Slope(NamedTuple):
    """Of the imaginary fat fraction in an item's lean tissue."""

    size: float  # its RMS over that tissue
    deviation: float  # what the scatter around it would give by chance
    axis: str  # the steepest


def sums_for_slope(slabs: SlabReader, fits: VoxelFits, fitting: Fitting) -> Array | None:
    """On the device; None unless there are three echoes of water and fat."""
    model = fitting.model
    if len(model.echo_times) != 3 or sorted(model.is_fat) != [False, True]:
        return None
    index = slabs.reader.sample()
    sums = model_check.phase_sums(
        slabs.read(index),
        fieldmap=part(fits.own.fieldmap, index),
        r2star=part(fits.own.r2star, index),
        basis=fitting.goal.basis,
        least_tissue=slabs.reader.least_tissue,
        coordinates=[axis[:2] for axis in slabs.reader.coordinates(index)],
    )
    return summed(sums)


def uncorrected_errors(sums: np.ndarray, fitting: Fitting) -> dict[int, str]:
    """The items whose PDFF such an error spoils. `sums` are on the host, as [sum, item]."""
    per_imaginary = _bias_per_imaginary_part(fitting.model)
    found = {}
    for item, own in enumerate(sums.T):
        slope = _fit_slope(own)
        bias = per_imaginary * slope.size
        is_real = slope.size > tuned.SURE_SLOPE * slope.deviation
        if is_real and bias > tuned.HARMFUL_BIAS:
            found[item] = (
                f"The phase between water and fat slopes along {slope.axis}, as from a bipolar "
                f"readout or eddy currents, and PDFF may be off by {100 * bias:.0f} points or "
                "more. Three echoes cannot remove that: correct them first, or acquire four."
            )
    return found


def _fit_slope(sums: np.ndarray) -> Slope:
    """From `model_check.phase_sums`, by least squares."""
    gram = np.zeros((_TERMS + 1,) * 2)
    gram[np.tril_indices(_TERMS + 1)] = sums
    gram += np.tril(gram, -1).T
    voxels = max(gram[0, 0], 1.0)
    covariance = (gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / voxels) / voxels
    of_place = covariance[:-1, :-1]
    with_value = covariance[-1, :-1]
    of_value = covariance[-1, -1]
    slopes = np.linalg.solve(of_place + 1e-4 * np.eye(_TERMS - 1), with_value)
    explained = max(slopes @ with_value, 0.0)
    by_chance = max(of_value - explained, 0.0) * (_TERMS - 1) / voxels
    return Slope(explained**0.5, by_chance**0.5, "zyx"[np.argmax(slopes * with_value)])


@functools.lru_cache(maxsize=64)
def _bias_per_imaginary_part(model: SignalModel) -> float:
    """In water, for a phase in the middle echo. Any other is that one, a field and a constant."""
    order = time_order(model)
    times = model.echo_times[order]
    water = model.is_fat.index(False)
    columns = model.matrix[order] * np.exp(-TISSUE_R2STAR * times)[:, None]
    changes = np.column_stack([columns, times * columns[:, water]])
    error = 1j * np.array([0, 1, 0]) * columns[:, water]
    fat = np.linalg.lstsq(changes, error)[0][1 - water]
    # Where the imaginary part hardly responds, what it shows has other causes.
    return float(abs(fat.real * fat.imag) / (fat.imag**2 + (tuned.DEAF * abs(fat)) ** 2 + 1e-30))

"""Gather a sample's evidence on the errors of its echoes. Only small sums leave the device."""

import functools

import numpy as np

from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import echo_errors, noise
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Step
from csi_gpu.model.conditioning import noise_gain
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline.error_equations import Equations
from csi_gpu.pipeline.error_patterns import Polarities, echo_groups
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.polynomials import (
    Coordinates,
    against_pairs,
    against_terms,
    moments,
    terms_for,
)
from csi_gpu.solvers.sampling import axes_of, quantile, totals

_WRAPS = 2.0  # the mean square of the periods by which a sample's field may be off
_ORDINARY_GAIN = 2.0  # of noise, by the protocol


def gather_evidence(
    sample: Signals,
    coordinates: Coordinates,
    own: Step,
    floor: np.ndarray,
    polarities: tuple[Polarities, ...],
    fitting: Fitting,
) -> Equations:
    """`own` is each voxel's fit, `floor` the least energy of tissue, and `polarities` are the
    patterns that the readout may have.
    """
    groups = echo_groups(len(sample.echoes), polarities)
    typical = 2 * quantile(own.value, sample.energy, floor, 0.5)
    found = echo_errors.evidence(
        sample,
        own.fieldmap,
        own.r2star,
        fitting.goal.basis,
        groups,
        per_item(floor),
        per_item(typical),
    )
    others = (found.misfit, found.energy, found.cancelled)
    shared, misfit, energy, cancelled = totals(
        noise.shared(found.errors, axes_of(found.misfit), others)
    )
    sums, terms = moments(found.planes, coordinates), terms_for(coordinates)
    voxels, spare, count = sums[-1, :, 0], spare_values(fitting.model), len(groups)
    by_pair, half = against_pairs(sums, terms), len(sums) // 2
    real, imag = (
        against_terms(sums[half - count : half], terms),
        against_terms(sums[-1 - count : -1], terms),
    )
    places, signs = _hermitian(count)
    weight = np.empty((*by_pair.shape[1:], count, count), complex)
    by_pair = by_pair.transpose(1, 2, 3, 0)
    weight.real, weight.imag = by_pair.take(places, -1), by_pair.take(half + places, -1) * signs
    return Equations(
        first_echoes=tuple(group[0] for group in groups),
        terms=terms,
        spare=spare,
        fragility=max(1.0, noise_gain(fitting.model) / _ORDINARY_GAIN) ** 2,
        weight=weight,
        pull=(real + 1j * imag).transpose(1, 2, 0),
        mean_square=by_pair[..., -1] / np.maximum(voxels, 1)[:, None, None],
        energy=energy,
        misfit=misfit,
        shared_misfit=shared,
        values=np.maximum(voxels * spare, 1.0),
        misfit_share=misfit / (energy + 1e-30) * (2 * len(sample.echoes) / spare),
        cancelled_share=cancelled / (energy + 1e-30),
        by_wraps=_WRAPS * fitting.search.jitter * energy,
    )


@functools.cache
def _hermitian(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's place in the lower triangle, and the sign of its imaginary part."""
    rows, columns = np.indices((size, size))
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return high * (high + 1) // 2 + low, np.sign(rows - columns)

"""Gather a sample's evidence on the errors of its echoes. Only small sums leave the device."""

from collections.abc import Sequence

import numpy as np

from csi_gpu.kernels import echo_errors, noise
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Step
from csi_gpu.model.conditioning import noise_gain
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline.error_equations import Equations
from csi_gpu.pipeline.error_patterns import echo_groups
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.polynomials import (
    Coordinates,
    against_pairs,
    against_terms,
    moments,
    terms_for,
)
from csi_gpu.solvers.sampling import axes_of, quantile

_WRAPS = 2.0  # the mean square of the periods by which a sample's field may be off
_ORDINARY_GAIN = 2.0  # of noise, by the protocol


def gather_evidence(
    sample: Signals,
    coordinates: Coordinates,
    own: Step,
    floor: float,
    polarities: Sequence[np.ndarray],
    fitting: Fitting,
) -> Equations:
    """`own` is each voxel's fit, `floor` the least energy of tissue, and `polarities` are the
    patterns that the readout may have.
    """
    groups = echo_groups(len(sample.echoes), polarities)
    typical = 2 * quantile(own.value, sample.energy > floor, 0.5)
    found, errors = echo_errors.evidence(
        sample, own.fieldmap, own.r2star, fitting.goal.basis, groups, floor, typical
    )
    shared = noise.shared(errors, axes_of(sample.energy))
    totals = [found.misfit, shared, found.energy, found.cancelled, found.tissue]
    sums = moments([*found.weight, *found.pull, *totals], coordinates)
    weight, pull, rest = np.split(sums, [len(found.weight), -len(totals)])
    misfit, shared_misfit, energy, cancelled, voxels = rest[:, 0, 0, 0].tolist()
    terms, spare = terms_for(coordinates), spare_values(fitting.model)
    return Equations(
        weight=_hermitian(against_pairs(_complex(weight), terms), len(groups)),
        pull=against_terms(_complex(pull), terms),
        mean_square=against_pairs(rest[-1], terms) / max(voxels, 1),
        first_echoes=[group[0] for group in groups],
        terms=terms,
        energy=energy,
        misfit=misfit,
        shared_misfit=shared_misfit,
        values=max(voxels * spare, 1.0),
        spare=spare,
        misfit_share=misfit / (energy + 1e-30) * 2 * len(sample.echoes) / spare,
        by_wraps=_WRAPS * fitting.search.jitter * energy,
        fragility=max(1.0, noise_gain(fitting.model) / _ORDINARY_GAIN) ** 2,
        cancelled_share=cancelled / (energy + 1e-30),
    )


def _complex(parts: np.ndarray) -> np.ndarray:
    real, imag = np.split(parts, 2)
    return np.asarray(real + 1j * imag)


def _hermitian(triangle: np.ndarray, size: int) -> np.ndarray:
    rows, columns = np.tril_indices(size)
    matrix = np.zeros((size, size, *triangle.shape[1:]), complex)
    matrix[columns, rows], matrix[rows, columns] = triangle.conj(), triangle
    return matrix

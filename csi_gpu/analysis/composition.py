"""Whether a protocol can measure the composition of fat."""

import math
from typing import cast

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler import policy
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.measures import composition
from csi_gpu.kernels.measures.composition import chemistry_for
from csi_gpu.model.signal_model import SignalModel, is_separable
from csi_gpu.model.species import ADIPOSE_DOUBLE_BONDS, all_counts
from csi_gpu.solvers.objectives import objective

UNKNOWNS = (1, 2, 3)
USEFUL = 1.0  # the most that a count may deviate in one voxel of adipose tissue
_PDFF = 0.9  # of adipose tissue
_R2STAR = 45.0  # likewise, in 1/s


def fewest_echoes(unknowns: int) -> int:
    """Water, fat, field and R2* take three."""
    return 3 + unknowns


def composition_noise(model: SignalModel, unknowns: int, snr: float) -> list[float]:
    """The Cramér–Rao bounds on the free counts, in adipose tissue. `model` is of water and fat."""
    if len(model.echo_times) < fewest_echoes(unknowns) or not is_separable(model):
        return [math.inf] * unknowns
    times = np.sort(model.echo_times)
    one: Array = np.ones((1, 1))
    echoes = np.exp(-_R2STAR * times) * (
        model.matrix[np.argsort(model.echo_times)] @ np.where(model.is_fat, _PDFF, 1 - _PDFF)
    )
    solution = (0 * one, _R2STAR * one, all_counts([ADIPOSE_DOUBLE_BONDS * one])[:unknowns])
    chemistry = chemistry_for(model, unknowns)
    with policy.apart(), policy.fusion(False):
        signals = preparation.prepare([z * one for z in echoes], None, 1.0, 1.0)
        found = composition.maps(
            signals, solution, one / snr**2, goal=objective(model), chemistry=chemistry, unit=1.0
        )
    return np.ravel(cast(Array, found.composition))[len(composition.QUANTITIES) :][
        :unknowns
    ].tolist()

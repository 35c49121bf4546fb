"""The objective that suits a protocol."""

import functools

import numpy as np

from csi_gpu.compiler.base.trees import Table
from csi_gpu.kernels.core.basis import TWO_PI, basis_of
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.model.signal_model import SignalModel, is_two_point

_VISIBLE_DECAY = 5.0  # beyond exp(−5) at the last echo that a fit needs, R2* is not measurable
_LARGEST_EXPONENT = 20.0  # keeps exp(R2*·t) and its square within float32
_DAMPING = 0.2  # keeps a step within the main lobe of the residual
_STIFFENED = 1e-2
_FAINTEST = 1e-12  # energy, relative to bright tissue, below which a voxel's steps slow down


def typical_curvature(model: SignalModel) -> float:
    """‖R′s‖²/‖s‖² for one species without decay."""
    return float(TWO_PI**2 * np.var(model.echo_times))


@functools.lru_cache(maxsize=64)
def objective(
    model: SignalModel, residual: str = "orthogonal", unknowns: str = "both"
) -> Objective:
    if is_two_point(model) and residual != "magnitudes":
        residual, unknowns = "common_phase", "fieldmap"
    times = np.sort(model.echo_times)
    needed = times[min(len(model.names), len(times) - 1)] - times[0]
    grows_over = max(times[0], times[-1] - times[0]) if residual == "oblique" else times[0]
    largest = min(_VISIBLE_DECAY / needed, _LARGEST_EXPONENT / max(grows_over, 1e-9))
    curvature = typical_curvature(model)
    damping, least = _DAMPING * curvature, _FAINTEST * curvature
    return Objective(basis_of(model), residual, unknowns, damping, least, float(largest))


def for_tight_bounds(goal: Objective) -> Objective:
    """Stiffen the weakest voxels: a projection is slow to push strong voxels through weak ones."""
    return goal._replace(least_curvature=goal.least_curvature * (_STIFFENED / _FAINTEST))


@functools.cache
def repeats(count: int) -> Table:
    return Table(np.zeros((count, 1)))

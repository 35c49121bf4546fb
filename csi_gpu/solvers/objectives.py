"""The objective that suits a protocol."""

import functools

import numpy as np

from csi_gpu.compiler.base.trees import Table
from csi_gpu.kernels.core.basis import TWO_PI, basis_of
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.model.signal_model import SignalModel, is_two_point
from csi_gpu.tuning import refine as tuned

_LARGEST_EXPONENT = 20.0  # keeps exp(R2*·t) and its square within float32


def typical_curvature(model: SignalModel) -> float:
    """Return ‖R′s‖²/‖s‖² for one species without decay."""
    return float(TWO_PI**2 * np.var(model.echo_times))


@functools.lru_cache(maxsize=64)
def objective(
    model: SignalModel, residual: str = "orthogonal", unknowns: str = "both"
) -> Objective:
    if is_two_point(model) and residual != "magnitudes":
        residual = "common_phase"
        unknowns = "fieldmap"
    times = np.sort(model.echo_times)
    needed = times[min(len(model.names), len(times) - 1)] - times[0]
    grows_over = max(times[0], times[-1] - times[0]) if residual == "oblique" else times[0]
    largest = min(tuned.VISIBLE_DECAY / needed, _LARGEST_EXPONENT / max(grows_over, 1e-9))
    curvature = typical_curvature(model)
    return Objective(
        basis=basis_of(model),
        residual=residual,
        unknowns=unknowns,
        damping=tuned.STEP_DAMPING * curvature,
        least_curvature=tuned.FAINTEST_ENERGY * curvature,
        largest_r2star=float(largest),
    )


def for_tight_bounds(goal: Objective) -> Objective:
    """Stiffen the weakest voxels: a projection is slow to push strong voxels through weak ones."""
    stiffening = tuned.FAINTEST_ENERGY_UNDER_BOUND / tuned.FAINTEST_ENERGY
    return goal._replace(least_curvature=goal.least_curvature * stiffening)


@functools.cache
def repeats(count: int) -> Table:
    return Table(np.zeros((count, 1)))

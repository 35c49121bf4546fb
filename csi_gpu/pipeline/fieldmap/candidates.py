"""Find each voxel's best few fields."""

from collections.abc import Iterable

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.sampling import totals
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import search
from csi_gpu.kernels.fieldmap.search import Candidate
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning.refine import TISSUE_R2STAR


def find_candidates(
    signals: Signals, fitting: Fitting, noise2: float | None = None, inherited: Array | None = None
) -> list[Candidate]:
    """`noise2` is an upper estimate of σ² in each item, and `inherited` a coarser level's field.

    Where the energy is zero, the candidates hold anything.
    """
    plan = fitting.search
    if plan.forms is None:
        return _for_two_echoes(signals, fitting, inherited)
    noise2 = noise2 or per_item(np.zeros(signals.energy.shape[0]))
    goal = fitting.goal._replace(least_r2star=plan.least_r2star)
    found = search.search(signals, plan.forms, plan.grid)
    rules = goal, plan.preferences, noise2, repeats(2), plan.settled_r2star
    return [search.assess(signals, candidate, *rules) for candidate in found]


@replayed
def least_cost(signals: Signals, fitting: Fitting) -> Array:
    return search.least_cost(find_candidates(signals, fitting), signals.energy)


def total_costs(trials: Iterable[tuple[Signals, Fitting]]) -> np.ndarray:
    """The sum of the least costs, as [trial, item], for the price of one wait."""
    sums = [statistics.sums([least_cost(signals, fitting)]) for signals, fitting in trials]
    return totals(array_namespace(sums[0]).concat(sums))


def _for_two_echoes(signals: Signals, fitting: Fitting, inherited: Array | None) -> list[Candidate]:
    fixed, plan = fitting.fixed_r2star or 0.0, fitting.search
    held, likely = (statistics.filled(signals.energy, r) for r in (fixed, fixed or TISSUE_R2STAR))
    found = search.search_common_phase(
        signals,
        r2star=likely,
        basis=fitting.goal.basis,
        species_prior=plan.preferences.species_prior,
        grid=plan.grid,
        inherited=inherited,
        wrapping=plan.wrapping,
    )
    return [candidate._replace(r2star=held) for candidate in found]

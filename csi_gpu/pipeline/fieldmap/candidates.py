"""Find each voxel's best few fields."""

from collections.abc import Iterable

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import sum_planes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import search
from csi_gpu.kernels.fieldmap.search import Candidate
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning.refine import TISSUE_R2STAR
from csi_gpu.tuning.start import ASSESSING_STEPS


def find_candidates(
    signals: Signals,
    fitting: Fitting,
    noise2: EachItem | None = None,
    inherited: Array | None = None,
) -> list[Candidate]:
    """`noise2` is an upper estimate of σ², and `inherited` is a coarser level's field.

    Where the energy is zero, the candidates hold anything.
    """
    plan = fitting.search
    if plan.forms is None:
        return _search_two_echoes(signals, fitting, inherited)
    return [
        search.assess(
            signals,
            candidate,
            goal=fitting.searching_goal,
            preferences=plan.preferences,
            noise2=noise2 or per_item(np.zeros(signals.energy.shape[0])),
            repeats=repeats(ASSESSING_STEPS),
            settled=plan.settled_r2star,
        )
        for candidate in search.search(signals, plan.forms, plan.grid)
    ]


def find_least_cost(signals: Signals, fitting: Fitting) -> Array:
    return search.least_cost(find_candidates(signals, fitting), signals.energy)


def fetch_total_costs(trials: Iterable[tuple[Signals, Fitting]]) -> np.ndarray:
    """Sum the least costs, as [trial, item], for the price of one wait."""
    sums = [_sum_least_costs(signals, fitting) for signals, fitting in trials]
    return fetch(arrays.concat(*sums, axis=0))


@replayed
def _sum_least_costs(signals: Signals, fitting: Fitting) -> Array:
    return sum_planes([find_least_cost(signals, fitting)])


def _search_two_echoes(
    signals: Signals, fitting: Fitting, inherited: Array | None
) -> list[Candidate]:
    """The search takes tissue to decay as usual, unless the caller has fixed another rate."""
    plan = fitting.search
    held = statistics.fill(signals.energy, fitting.fixed_r2star or 0.0)
    found = search.search_common_phase(
        signals,
        r2star=statistics.fill(signals.energy, fitting.fixed_r2star or TISSUE_R2STAR),
        basis=fitting.goal.basis,
        species_prior=plan.preferences.species_prior,
        grid=plan.grid,
        inherited=inherited,
        wrapping=plan.wrapping,
    )
    return [candidate._replace(r2star=held) for candidate in found]

"""What the stages of a separation need to know about the protocol."""

import functools
from dataclasses import dataclass

from array_api_compat import array_namespace

from csi_gpu.backends.trees import map_leaves
from csi_gpu.backends.types import Array
from csi_gpu.kernels import search, steps
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.search import Candidate, Pooling
from csi_gpu.kernels.steps import Objective, Step
from csi_gpu.kernels.weak_signal import TISSUE_R2STAR
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.solvers.objectives import objective, repeats
from csi_gpu.solvers.sampling import axes_of
from csi_gpu.solvers.search_plan import SearchPlan, search_plan


@dataclass(frozen=True)
class Protocol:
    model: SignalModel
    goal: Objective
    plan: SearchPlan
    fixed_r2star: float | None

    @staticmethod
    def of(model: SignalModel, tesla: float, fixed_r2star: float | None = None) -> "Protocol":
        goal = objective(model, unknowns="both" if fixed_r2star is None else "fieldmap")
        return Protocol(model, goal, search_plan(model, tesla, fixed_r2star), fixed_r2star)

    def candidates(self, volume: Volume, pooling: Pooling | None = None) -> list[Candidate]:
        """Each voxel's best few fields. Without `pooling`, every voxel stands alone."""
        plan = self.plan
        grid = (plan.grid, plan.spacing, plan.candidates)
        if plan.forms is None:
            xp, fixed = array_namespace(volume.energy), self.fixed_r2star
            held, likely = (xp.full_like(volume.energy, r) for r in (fixed, fixed or TISSUE_R2STAR))
            found = search.search_common_phase(
                volume.echoes, likely, self.goal.basis, plan.preferences.rarity, *grid
            )
            return [candidate._replace(r2star=held) for candidate in found]
        pooling = pooling or Pooling(axes_of(volume.energy)[:2], 0.0)
        goal = self.goal._replace(least_r2star=plan.least_r2star)
        found = search.search(volume, pooling, plan.forms, *grid)
        return [search.assess(volume.echoes, c, goal, plan.preferences, pooling) for c in found]

    def least_cost(self, volume: Volume) -> Array:
        """The cost of each voxel's best candidate."""
        return functools.reduce(
            array_namespace(volume.energy).minimum, (c.cost for c in self.candidates(volume))
        )

    def polish(self, volume: Volume, fieldmap: Array, r2star: Array, count: int) -> Step:
        return steps.polish(volume.echoes, fieldmap, r2star, self.goal, repeats(count))


def stacked(volume: Volume, copies: int) -> Volume:
    """Copies of a volume along a new first axis, so that one launch tries several hypotheses."""
    xp = array_namespace(volume.energy)
    return map_leaves(lambda x: xp.stack([x] * copies), volume)

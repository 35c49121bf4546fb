"""What the stages of a separation need to know about the protocol."""

from dataclasses import dataclass

from array_api_compat import array_namespace

from csi_gpu.backends.trees import map_leaves
from csi_gpu.backends.types import Array
from csi_gpu.kernels import steps
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.search import Candidate
from csi_gpu.kernels.steps import Objective, Step
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.solvers.objectives import objective, repeats
from csi_gpu.solvers.search_plan import SearchPlan, search_plan
from csi_gpu.solvers.start import find_candidates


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

    def candidates(self, volume: Volume) -> list[Candidate]:
        return find_candidates(volume, self.plan, self.goal, self.fixed_r2star)

    def polish(self, volume: Volume, fieldmap: Array, r2star: Array, count: int) -> Step:
        return steps.polish(volume.echoes, fieldmap, r2star, self.goal, repeats(count))


def stacked(volume: Volume, copies: int) -> Volume:
    """Copies of a volume along a new first axis, so that one launch tries several hypotheses."""
    xp = array_namespace(volume.energy)
    return map_leaves(lambda x: xp.stack([x] * copies), volume)

"""The constrained solve and its orthogonal finish, from an unbounded fit of each voxel."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.kernels import steps, weak_signal
from csi_gpu.kernels.messages import Ruler
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.projection import Problem, Term
from csi_gpu.kernels.steps import Objective, Prior, Step
from csi_gpu.solvers.noise import tissue_threshold
from csi_gpu.solvers.projection import project, project_fully
from csi_gpu.solvers.start import Couplings


class Schedule(NamedTuple):
    steps: int
    dual_iterations: int


AUTOMATIC = Schedule(1, 6)  # the guide is feasible and already near the answer
IMPOSED = Schedule(12, 30)  # a caller's bound may reshape the whole field
_TOLERANCE = 0.02  # Hz per voxel by which a caller's bound may be exceeded
_MOST_DUAL_ITERATIONS = 8192


class Finish(NamedTuple):
    fieldmap: Array
    r2star: Array
    bound: Array | None
    prior: Prior | None
    unsettled: Array  # 1 where the last step was still large beside the noise


def finish(
    volume: Volume,
    own: Step,
    goal: Objective,
    bound: Array | str | None,
    noise: float,
    ruler: Ruler,
    couplings: Couplings,
) -> Finish:
    """Projected descent under `bound`: an array, "auto" or None."""
    axes, fieldmap, r2star, prior = tuple(couplings), own.fieldmap, own.r2star, None
    schedule, threshold = schedule_for(bound), tissue_threshold(noise, len(volume.echoes))
    if not axes:
        bound = None
    elif isinstance(bound, str):
        weights = list(couplings.values())
        fieldmap, prior = weak_signal.guide(own, volume.energy, noise**2, ruler, axes, weights)
        bound = weak_signal.automatic_bound(fieldmap, volume.energy, threshold, axes)
    del own
    duals = None
    for remaining in reversed(range(schedule.steps)):
        before = fieldmap
        fieldmap, r2star, compliance = steps.step(*volume, fieldmap, r2star, goal, None, prior)[:3]
        if bound is not None:
            problem = Problem(fieldmap, compliance, [Term("gradient", bound)], axes)
            if remaining or schedule is AUTOMATIC:
                fieldmap, duals, _ = project(problem, duals, schedule.dual_iterations)
            else:
                fieldmap, duals, _ = project_fully(
                    problem, duals, _TOLERANCE, _MOST_DUAL_ITERATIONS
                )
    unsettled = steps.unsettled(before, fieldmap, compliance, volume.energy, threshold, noise)
    return Finish(fieldmap, r2star, bound, prior, unsettled)


def schedule_for(bound: Array | str | None) -> Schedule:
    return AUTOMATIC if bound is None or isinstance(bound, str) else IMPOSED

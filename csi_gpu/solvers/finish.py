"""The constrained solve and its orthogonal finish, from an unbounded fit of each voxel."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.kernels import steps, weak_signal
from csi_gpu.kernels.preparation import Volume
from csi_gpu.kernels.projection import Problem, Term
from csi_gpu.kernels.steps import Prior, Step
from csi_gpu.solvers.noise import Noise
from csi_gpu.solvers.objectives import for_tight_bounds
from csi_gpu.solvers.projection import enforce, project
from csi_gpu.solvers.protocol import Protocol
from csi_gpu.solvers.start import Couplings


class Schedule(NamedTuple):
    steps: int
    dual_iterations: int


AUTOMATIC = Schedule(1, 4)  # the guide is feasible and already near the answer
IMPOSED = Schedule(8, 40)  # a caller's bound may reshape the whole field


class Finish(NamedTuple):
    fieldmap: Array
    r2star: Array
    bound: Array | None
    prior: Prior | None
    unsettled: Array  # 1 where the last step was still large beside the noise


def finish(
    volume: Volume,
    own: Step,
    protocol: Protocol,
    bound: Array | str | None,
    noise: Noise,
    couplings: Couplings,
) -> Finish:
    """Projected descent from `own` under `bound`: an array, "auto" or None."""
    axes, fieldmap, r2star, prior = tuple(couplings), own.fieldmap, own.r2star, None
    goal, ruler, schedule, (sigma, threshold) = (
        protocol.goal,
        protocol.plan.ruler,
        schedule_for(bound),
        noise,
    )
    if not axes:
        bound = None
    elif isinstance(bound, str):
        weights = list(couplings.values())
        fieldmap, prior = weak_signal.guide(
            own, volume.energy, sigma**2, threshold, ruler, axes, weights
        )
        bound = weak_signal.automatic_bound(fieldmap, volume.energy, threshold, axes)
    del own
    if schedule is IMPOSED:
        goal = for_tight_bounds(goal)
    duals = None
    for _ in range(schedule.steps):
        before = fieldmap
        fieldmap, r2star, compliance = steps.step(*volume, fieldmap, r2star, goal, None, prior)[:3]
        if bound is not None:
            problem = Problem(fieldmap, compliance, [Term("gradient", bound)], axes)
            fieldmap, duals, _gap = project(problem, duals, schedule.dual_iterations)
    if bound is not None and schedule is IMPOSED:
        fieldmap = enforce(fieldmap, volume.energy, [Term("gradient", bound)])
    unsettled = steps.unsettled(before, fieldmap, compliance, volume.energy, threshold, sigma)
    return Finish(fieldmap, r2star, bound, prior, unsettled)


def schedule_for(bound: Array | str | None) -> Schedule:
    return AUTOMATIC if bound is None or isinstance(bound, str) else IMPOSED

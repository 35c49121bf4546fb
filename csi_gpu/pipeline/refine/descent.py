"""The paper's projected descent from each voxel's own fit, under the automatic bound or none.

Each voxel's own or pooled fit is already near the answer, so one step is enough.
"""

from csi_gpu.backends.types import Array
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import axes_of
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import weak_signal
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit import steps
from csi_gpu.kernels.fit.projection import Problem, Term
from csi_gpu.model.signal_model import has_even_spacing
from csi_gpu.pipeline.refine.pooling import pool_weak_voxels
from csi_gpu.pipeline.refine.states import Refined
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.solvers.projection import project


def refit_if_uneven(signals: Signals, own: Own, fitting: Fitting) -> Own:
    """With times that are only nearly even, the fit differs a little after unwrapping."""
    if has_even_spacing(fitting.model):
        return own
    step = fitting.polish(signals._replace(energy=own.energy), own.fieldmap, own.r2star, count=1)
    return own._replace(
        fieldmap=step.fieldmap, r2star=step.r2star, inverse_curvature=step.inverse_curvature
    )


def descend_freely(group: Group, signals: Signals, own: Own, noise: Noise) -> tuple[Refined, Array]:
    """Leave each voxel to its own data. Also return the sums of `weak_signal.count_unsettled`."""
    own = refit_if_uneven(signals, own, group.fitting)
    pooled = pool_weak_voxels(group, signals, own, noise, is_applied=False)
    fitted = signals._replace(energy=own.energy)
    step = steps.step(fitted, own.fieldmap, own.r2star, group.fitting.goal, passive=None)
    unsettled = weak_signal.count_unsettled(
        own.fieldmap, step.fieldmap, step.inverse_curvature, own.energy, noise
    )
    refined = Refined(
        fieldmap=step.fieldmap,
        r2star=step.r2star,
        fitted_energy=own.energy if group.settings.differentiable else None,
        pooled=pooled,
    )
    return refined, finish_sums(unsettled)[0, ...]


def hold_weak_voxels(
    group: Group, signals: Signals, own: Own, noise: Noise
) -> tuple[Refined, Array]:
    """Step towards the pooled fit, and project onto the automatic bound. Also return those sums."""
    differentiable = group.settings.differentiable
    own = refit_if_uneven(signals, own, group.fitting)
    fitted_energy = own.energy
    pooled = pool_weak_voxels(group, signals, own, noise, is_applied=True)
    held = weak_signal.hold(
        signals,
        own,
        pooled,
        noise,
        goal=group.fitting.goal,
        wrapping=group.fitting.search.wrapping,
        with_weights=int(differentiable),
    )
    del own  # its last use; three maps fewer at the peak

    axes = axes_of(signals.energy)
    bound = weak_signal.automatic_bound(held.guide, signals.energy, noise, axes)
    problem = Problem(held.fieldmap, held.inverse_curvature, [Term("gradient", bound)], axes)
    field = project(problem, duals=None, iterations=1).x
    unsettled = weak_signal.count_unsettled(
        held.guide, field, held.inverse_curvature, fitted_energy, noise
    )
    refined = Refined(
        fieldmap=field,
        r2star=held.r2star,
        fitted_energy=fitted_energy if differentiable else None,
        pooled=pooled,
        bound=bound,
        known=held.known,
        weights=held.weights,
    )
    return refined, finish_sums(unsettled)[0, ...]

"""Count the visible voxels of a sample that put an image in doubt."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums, shift
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.kernels.quality.model_check import excess
from csi_gpu.kernels.quality.silicone import Shifts, is_silicone
from csi_gpu.tuning import quality as tuned


@kernel
def counts_of(
    xp: Namespace,
    signals: Signals,
    own: Step,
    confidence: Plane,
    noise: Noise,
    bright: float,
    shifts: Shifts,
    wrapping: Wrapping,
    axes: Axes,
    dof: int,
) -> tuple[Plane, Plane, Plane]:
    """The visible voxels, the doubtful among them, and the counts of `pipeline.sample.Counts`."""
    echoes, energy = signals
    first = echoes[0].abs2()
    visible = (first > tuned.VISIBLE * bright) & (first > tuned.ABOVE_NOISE * noise.variance)
    doubtful = confidence < tuned.DOUBTFUL
    misfits = (excess(xp, own.value, energy, noise, len(echoes), dof, m) for m in (False, True))
    beside_silicone = energy < 0
    line = xp.where(doubtful, own.fieldmap - shifts.fat, own.fieldmap)  # it may pass for fat
    for axis, step in ((axis, step) for axis in axes for step in (-3, 3)):
        field, is_sure = shift(xp, own.fieldmap, axis, step), shift(xp, confidence, axis, step)
        is_found, _ = is_silicone(xp, line, field, shifts, wrapping)
        beside_silicone = beside_silicone | (is_found & (is_sure > tuned.DOUBTFUL))
    marks = (visible, *(misfit > 1 for misfit in misfits), doubtful, beside_silicone)
    counts = [indicator(xp, visible & mark, energy) for mark in marks]
    return visible, visible & doubtful, partial_sums(xp, counts)


@kernel
def beyond(xp: Namespace, fieldmap: Plane, visible: Plane, limit: float) -> Plane:
    return partial_sums(xp, [indicator(xp, visible & (xp.abs(fieldmap) > limit), fieldmap)])


@kernel
def left_out(
    xp: Namespace,
    visible: Plane,
    doubtful: Plane,
    pdff_valid: Plane,
    r2star_valid: Plane,
    fast_decay: Plane,
    silicone: Plane | None,
    mask: Plane | None,
) -> tuple[Planes, Plane]:
    """The marks of `pipeline.regions`, each voxel having one cause; and the sums of those and of
    the voxels outside `mask`."""
    is_foreign = fast_decay < 0 if silicone is None else silicone >= 1
    is_fast, is_out = (fast_decay > 0) & ~is_foreign, ~pdff_valid
    swapped = doubtful & is_out & ~is_foreign & ~is_fast
    marks = [is_foreign, is_fast & ~r2star_valid, is_fast & is_out, swapped, visible | is_fast]
    unseen = fast_decay < 0 if mask is None else ~mask
    return marks, partial_sums(xp, [indicator(xp, x, fast_decay) for x in (*marks, unseen)])

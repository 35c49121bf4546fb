"""Count the visible voxels of a sample that put an image in doubt."""

from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, partial_sums, shift
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.kernels.quality.model_check import excess
from csi_gpu.kernels.quality.silicone import Shifts, is_silicone
from csi_gpu.tuning import quality as tuned


class Counts(NamedTuple):
    """Counts of the visible voxels."""

    visible: Any
    misfitting: Any
    mildly_misfitting: Any
    doubtful: Any
    beside_silicone: Any


class Marks(NamedTuple):
    """The voxels that are not valid, each for one cause; or their counts."""

    silicone: Any
    without_r2star: Any  # these two for their fast decay
    without_pdff: Any
    swapped: Any
    tissue: Any  # whether valid or not
    unseen: Any  # outside the caller's mask


@kernel
def count_doubts(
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
    """Return the visible voxels, the doubtful among them, and the `Counts`."""
    echoes, energy = signals
    first = echoes[0].abs2()
    visible = first > tuned.VISIBLE_ENERGY_SHARE * bright
    visible = visible & (first > tuned.VISIBLE_ENERGY_OVER_NOISE * noise.variance)
    doubtful = confidence < tuned.DOUBTFUL_CONFIDENCE

    beside_silicone = energy < 0
    line = xp.where(doubtful, own.fieldmap - shifts.fat, own.fieldmap)  # it may pass for fat
    for axis in axes:
        for step in (-tuned.SILICONE_RIM_VOXELS, tuned.SILICONE_RIM_VOXELS):
            is_sure = shift(xp, confidence, axis, step) > tuned.DOUBTFUL_CONFIDENCE
            field = shift(xp, own.fieldmap, axis, step)
            is_found, _ = is_silicone(xp, line, field, shifts, wrapping)
            beside_silicone = beside_silicone | (is_found & is_sure)

    def misfits(mild: bool) -> Plane:
        return excess(xp, own.value, energy, noise, echoes=len(echoes), dof=dof, mild=mild) > 1

    marks = Counts(
        visible=visible,
        misfitting=misfits(mild=False),
        mildly_misfitting=misfits(mild=True),
        doubtful=doubtful,
        beside_silicone=beside_silicone,
    )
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
) -> tuple[Marks, Plane]:
    """Return the marks, and their counts."""
    nowhere = fast_decay < 0
    is_foreign = nowhere if silicone is None else silicone >= 1
    is_fast = (fast_decay > 0) & ~is_foreign
    marks = Marks(
        silicone=is_foreign,
        without_r2star=is_fast & ~r2star_valid,
        without_pdff=is_fast & ~pdff_valid,
        swapped=doubtful & ~pdff_valid & ~is_foreign & ~is_fast,
        tissue=visible | is_fast,
        unseen=nowhere if mask is None else ~mask,
    )
    counts = partial_sums(xp, [indicator(xp, x, fast_decay) for x in marks])
    return marks._replace(unseen=None), counts

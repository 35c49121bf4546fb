"""Count the visible voxels of a sample that put an image in doubt."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, kernel, partial_sums
from csi_gpu.kernels.fast_decay import FASTER, UNSURE
from csi_gpu.kernels.model_check import excess
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.statistics import indicator
from csi_gpu.kernels.steps import Step
from csi_gpu.kernels.weak_signal import Noise

DOUBTFUL = 0.5  # a swap confidence
_VISIBLE = 0.15**2  # of the first echo's energy in bright tissue; lungs and ghosts lie below it
_ABOVE_NOISE = 9.0  # times σ²; one voxel of air in a hundred exceeds it


@kernel
def tally(
    xp: Namespace,
    signals: Signals,
    own: Step,
    confidence: Plane,
    noise: Noise,
    bright: float,
    swap: float,
    spare: int,
) -> tuple[Plane, Plane, Plane]:
    """The visible voxels, the doubtful among them, and the counts of `pipeline.sample.Counts`."""
    echoes, energy = signals
    first = echoes[0].abs2()
    visible = (first > _VISIBLE * bright) & (first > _ABOVE_NOISE * noise.variance)
    doubtful, unsure = confidence < DOUBTFUL, UNSURE * swap
    misfits = (excess(xp, own.value, energy, noise, len(echoes), spare, m) for m in (False, True))
    loose = (noise.variance * own.compliance > unsure * unsure) & (own.r2star > FASTER)
    marks = (visible, *(misfit > 1 for misfit in misfits), doubtful, loose)
    counts = partial_sums(xp, [indicator(xp, visible & mark, energy) for mark in marks])
    return visible, visible & doubtful, counts


@kernel
def beyond(xp: Namespace, fieldmap: Plane, visible: Plane, limit: float) -> Plane:
    return partial_sums(xp, [indicator(xp, visible & (xp.abs(fieldmap) > limit), fieldmap)])

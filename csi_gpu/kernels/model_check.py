"""How far a voxel's fit can be believed."""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, kernel, shift
from csi_gpu.kernels import orthogonal
from csi_gpu.kernels.arithmetic import TINY, clamp, norm2, real_inner, total, unit
from csi_gpu.kernels.basis import Basis
from csi_gpu.kernels.differences import Axes
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Step
from csi_gpu.kernels.weak_signal import Noise

# A residual is beyond noise at this many times its mean square, and beyond ordinary scans at this
# share of the energy: the sound ones tried exceed both in at most 14% of their tissue.
_BEYOND_NOISE, _BEYOND_ORDINARY = 3.0, 0.03
_MILDLY_BEYOND_NOISE, _MILDLY_BEYOND_ORDINARY = 2.25, 0.0036
_BLURRED = 0.2  # a field this uncertain, as a share of the fat shift, cannot tell the species
_REACH = 2  # voxels to either side, over which an edge's slope is taken


class Verdict(NamedTuple):
    confidence: Plane
    excess: Plane  # the squared residual, over the most that noise or an ordinary scan explains
    mild_excess: Plane  # the same, over what they usually do


class Drift(NamedTuple):
    """By least squares, an echo lies Σ pull/Σ weight voxels from the others along an axis."""

    pull: list[Plane]  # by axis, then by echo
    weight: list[Plane]
    misfit: Plane


@kernel
def judge(
    xp: Namespace,
    confidence: Plane,
    own: Step,
    energy: Plane,
    noise: Noise,
    swap: float,
    spare: int,
    echoes: int,
) -> Verdict:
    """Lower the confidence in air, where the field is blurred, and where the model does not fit."""
    by_noise, by_model = spare * noise.variance, energy * (spare / (2 * echoes))

    def over(noise_limit: float, model_limit: float) -> Plane:
        if not spare:
            return xp.zeros_like(energy)
        return 2 * own.value / (xp.maximum(noise_limit * by_noise, model_limit * by_model) + TINY)

    excess = over(_BEYOND_NOISE, _BEYOND_ORDINARY)
    above_air = clamp(xp, 2 * energy / (noise.threshold(xp) + TINY) - 1.5, 0.0, 1.0)
    blur = xp.sqrt(noise.variance * own.compliance) / (_BLURRED * swap)
    sharp = clamp(xp, 2 - 2 * blur, 0.0, 1.0)
    fitting = 1 / (1 + (excess * excess) * (excess * excess))
    believed = xp.where(energy > 0, confidence * above_air * sharp * fitting, 0.0)
    return Verdict(believed, excess, over(_MILDLY_BEYOND_NOISE, _MILDLY_BEYOND_ORDINARY))


@kernel
def drift(
    xp: Namespace, signals: Signals, fieldmap: Plane, r2star: Plane, basis: Basis, axes: Axes
) -> Drift:
    """A displaced echo leaves a residual that follows the slope of its magnitude."""
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    tangents = orthogonal.tangents(xp, fitted, basis)
    pulls, weights = [], []
    for axis in axes:
        for k, echo in enumerate(signals.echoes):
            size = xp.sqrt(echo.abs2())
            before, after = (shift(xp, size, axis, step) for step in (-_REACH, _REACH))
            slope = xp.where((before > 0) & (after > 0), (after - before) * (0.5 / _REACH), 0.0)
            left = 1 - total(tangent[k].abs2() for tangent in tangents)
            pulls.append(-slope * real_inner([unit(xp, fitted.signal[k])], [fitted.error[k]]))
            weights.append(xp.where(size > 0, slope * slope * left, 0.0))
    return Drift(pulls, weights, norm2(fitted.error))

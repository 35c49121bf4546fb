"""How far a voxel's fit can be believed."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, only_where, partial_sums, shift
from csi_gpu.kernels.core.arithmetic import TINY, clamp, norm2, real_inner, total, unit
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.tuning import quality as tuned


def excess(
    xp: Namespace, value: Plane, energy: Plane, noise: Noise, echoes: int, dof: int, mild: bool
) -> Plane:
    """The squared residual, over the most that noise or an ordinary scan explains.

    If `mild`, over what they usually do.
    """
    if not dof:
        return xp.zeros_like(energy)
    by_noise = (tuned.MILDLY_BEYOND_NOISE if mild else tuned.BEYOND_NOISE) * dof * noise.variance
    share = tuned.MILDLY_BEYOND_ORDINARY if mild else tuned.BEYOND_ORDINARY
    by_model = share * dof / (2 * echoes) * energy
    return 2 * value / (xp.maximum(by_noise, by_model) + TINY)


@kernel
def judge(
    xp: Namespace,
    confidence: Plane,
    own: Step,
    energy: Plane,
    noise: Noise,
    swap: float,
    echoes: int,
    dof: int,
) -> Plane:
    """Lower the confidence in air, where the field is blurred, and where the model does not fit."""
    misfit = excess(xp, own.value, energy, noise, echoes, dof, mild=False)
    above_air = clamp(xp, 2 * energy / (noise.threshold(xp) + TINY) - 1.5, 0.0, 1.0)
    blur = xp.sqrt(noise.variance * own.inverse_curvature) / (tuned.BLURRED * swap)
    sharp = clamp(xp, 2 - 2 * blur, 0.0, 1.0)
    fitting = 1 / (1 + (misfit * misfit) * (misfit * misfit))
    return xp.where(energy > 0, confidence * above_air * sharp * fitting, 0.0)


@kernel
def lowered(xp: Namespace, confidence: Plane, factor: float) -> Plane:
    return confidence * factor


@kernel
def drift(
    xp: Namespace, signals: Signals, fieldmap: Plane, r2star: Plane, basis: Basis, axes: Axes
) -> Plane:
    """A displaced echo leaves a residual that follows the slope of its magnitude.

    By least squares, it lies Σ pull/Σ weight voxels from the others along an axis. The sums are
    the pulls, by axis and then by echo, the weights, and the misfit.
    """
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    tangents = orthogonal.tangents(xp, fitted, basis)
    pulls, weights = [], []
    for axis in axes:
        for k, echo in enumerate(signals.echoes):
            size = xp.sqrt(echo.abs2())
            before, after = (shift(xp, size, axis, way * tuned.SLOPE_REACH) for way in (-1, 1))
            slope = (after - before) * (0.5 / tuned.SLOPE_REACH)
            slope = xp.where((before > 0) & (after > 0), slope, 0.0)
            left = 1 - total(tangent[k].abs2() for tangent in tangents)
            pulls.append(-slope * real_inner([unit(xp, fitted.signal[k])], [fitted.error[k]]))
            weights.append(xp.where(size > 0, slope * slope * left, 0.0))
    sums = [*pulls, *weights, norm2(fitted.error)]
    return partial_sums(xp, only_where(xp, signals.energy > 0, sums))

"""How far a voxel's fit can be believed."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, partial_sums, shift
from csi_gpu.kernels.core.arithmetic import TINY, clamp, norm2, real_inner, total, unit
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.steps import Step

# A residual is beyond noise at this many times its mean square, and beyond ordinary scans at this
# share of the energy: the sound ones tried exceed both in at most 14% of their tissue.
_BEYOND_NOISE, _BEYOND_ORDINARY = 3.0, 0.03
_MILDLY_BEYOND_NOISE, _MILDLY_BEYOND_ORDINARY = 2.25, 0.0036
_BLURRED = 0.2  # a field this uncertain, as a share of the fat shift, cannot tell the species
_REACH = 2  # voxels to either side, over which an edge's slope is taken


def excess(
    xp: Namespace, value: Plane, energy: Plane, noise: Noise, echoes: int, dof: int, mild: bool
) -> Plane:
    """The squared residual, over the most that noise or an ordinary scan explains.

    If `mild`, over what they usually do.
    """
    if not dof:
        return xp.zeros_like(energy)
    by_noise = (_MILDLY_BEYOND_NOISE if mild else _BEYOND_NOISE) * dof * noise.variance
    by_model = (_MILDLY_BEYOND_ORDINARY if mild else _BEYOND_ORDINARY) * dof / (2 * echoes) * energy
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
    blur = xp.sqrt(noise.variance * own.inverse_curvature) / (_BLURRED * swap)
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
            before, after = (shift(xp, size, axis, step) for step in (-_REACH, _REACH))
            slope = xp.where((before > 0) & (after > 0), (after - before) * (0.5 / _REACH), 0.0)
            left = 1 - total(tangent[k].abs2() for tangent in tangents)
            pulls.append(-slope * real_inner([unit(xp, fitted.signal[k])], [fitted.error[k]]))
            weights.append(xp.where(size > 0, slope * slope * left, 0.0))
    return partial_sums(xp, [*pulls, *weights, norm2(fitted.error)])

"""How far a voxel's fit can be believed."""

import functools
from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, only_where, partial_sums, position, shift
from csi_gpu.kernels.core.arithmetic import TINY, clamp, norm2, ramp, real_inner, total, unit
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.confidence import confidence_from
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.maps import fat_fraction
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.tuning import quality as tuned


def excess(
    xp: Namespace, value: Plane, energy: Plane, noise: Noise, echoes: int, dof: int, mild: bool
) -> Plane:
    """Return the squared residual, over the most that noise or an ordinary scan explains.

    If `mild`, over what they usually do.
    """
    if not dof:
        return xp.zeros_like(energy)
    by_noise = (
        (tuned.MILD_MISFIT_OVER_NOISE if mild else tuned.MISFIT_OVER_NOISE) * dof * noise.variance
    )
    share = tuned.MILD_MISFIT_ENERGY_SHARE if mild else tuned.MISFIT_ENERGY_SHARE
    by_model = share * dof / (2 * echoes) * energy
    return 2 * value / (xp.maximum(by_noise, by_model) + TINY)


@kernel
def judge(
    xp: Namespace,
    evidence: Plane,
    own: Step,
    energy: Plane,
    noise: Noise,
    swap: float,
    echoes: int,
    dof: int,
) -> Plane:
    """Lower the confidence in air, where the field is blurred, and where the model misfits."""
    misfit = excess(xp, own.value, energy, noise, echoes, dof=dof, mild=False)
    above_air = clamp(xp, 2 * energy / (noise.threshold(xp) + TINY) - 1.5, 0.0, 1.0)
    blur = xp.sqrt(noise.variance * own.inverse_curvature) / (
        tuned.BLURRED_FIELD_STD_IN_SWAPS * swap
    )
    sharp = clamp(xp, 2 - 2 * blur, 0.0, 1.0)
    fitting = 1 / (1 + (misfit * misfit) * (misfit * misfit))
    confidence = confidence_from(xp, evidence)
    return only_where(xp, energy > 0, confidence * above_air * sharp * fitting)


@kernel
def leanness(
    xp: Namespace, signals: Signals, fieldmap: Plane, r2star: Plane, basis: Basis
) -> Plane:
    """Give 1 where there is no fat, as in air, and 0 from `tuned.FATTY_FRACTION` of it."""
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    fat = fat_fraction(fitted.concentrations, basis.is_fat)[0].re + xp.zeros_like(fieldmap)
    brightness = xp.minimum(signals.energy * (1 / tuned.VISIBLE_ENERGY_SHARE), 1.0)
    return only_where(
        xp, signals.energy > 0, 1 - ramp(xp, fat * brightness, 0.0, tuned.FATTY_FRACTION), 1.0
    )


@kernel
def drift(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    lean: Plane,
    basis: Basis,
    axes: Axes,
) -> Plane:
    """A displaced echo leaves a residual that follows the slope of its magnitude.

    By least squares, it lies Σ pull/Σ weight voxels from the others along an axis. The sums are
    the pulls, by axis and then by echo, the weights, and the misfit. Only `lean`
    surroundings count, since a bipolar readout moves fat to and fro.
    """
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    tangents = orthogonal.tangents(xp, fitted, basis)
    pulls = []
    weights = []
    witness = xp.zeros_like(lean) + tuned.FAT_MISFIT_WEIGHT
    steps = [
        step for step in range(-tuned.SLOPE_REACH_VOXELS, tuned.SLOPE_REACH_VOXELS + 1) if step
    ]
    for axis in axes:
        lean_around = functools.reduce(xp.minimum, (shift(xp, lean, axis, s) for s in steps), lean)
        witness = xp.maximum(witness, lean_around)
        for k, echo in enumerate(signals.echoes):
            size = xp.sqrt(echo.abs2())
            before, after = (
                shift(xp, size, axis, way * tuned.SLOPE_REACH_VOXELS) for way in (-1, 1)
            )
            slope = (after - before) * (0.5 / tuned.SLOPE_REACH_VOXELS)
            slope = xp.where((before > 0) & (after > 0), slope, 0.0)
            left = 1 - total(tangent[k].abs2() for tangent in tangents)
            along_signal = real_inner([unit(xp, fitted.signal[k])], [fitted.error[k]])
            pulls.append(-lean_around * slope * along_signal)
            weights.append(xp.where(size > 0, lean_around * slope * slope * left, 0.0))
    sums = [*pulls, *weights, witness * norm2(fitted.error)]
    return partial_sums(xp, only_where(xp, signals.energy > 0, sums))


@kernel
def phase_sums(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    basis: Basis,
    least_tissue: float,
    coordinates: Sequence[tuple[float, ...]],
) -> Plane:
    """Sum, over lean tissue, the lower triangle of the products of 1, z, y, x and Im(fat/total).

    `coordinates` are the first voxel's and the step to the next, along each axis.
    """
    fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, basis)
    share, _ = fat_fraction(fitted.concentrations, basis.is_fat)
    lean = 1 - ramp(xp, xp.sqrt(share.abs2()), tuned.FATTY_FRACTION / 2, tuned.FATTY_FRACTION)
    place = (
        first + step * position(xp, fieldmap, axis)
        for axis, (first, step) in enumerate(coordinates, start=-3)
    )
    terms = [xp.ones_like(lean), *place, share.im]
    products = [lean * a * b for j, a in enumerate(terms) for b in terms[: j + 1]]
    return partial_sums(xp, only_where(xp, signals.energy > least_tissue, products))

"""What is known of echoes beforehand. The signal model is not imposed: real anatomy misses it.

Without the field's phase, the echoes of all voxels lie near a few axes, and the image along each
axis is sparse in wavelets.
"""

import numpy as np

from csi_gpu.backends.devices import constant, to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import as_constants
from csi_gpu.data.reductions import finish_sums, planes_in
from csi_gpu.data.sampling import axes_of, plane_axes
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.reconstruction import subspace, wavelets
from csi_gpu.separation.result import Result
from csi_gpu.tuning import reconstruction as tuned

_BLUR_RADIUS = round(3 * tuned.PHASE_BLUR_VOXELS)
_GAUSSIAN = np.exp(
    -0.5 * (np.arange(-_BLUR_RADIUS, _BLUR_RADIUS + 1) / tuned.PHASE_BLUR_VOXELS) ** 2
)


def find_phase(echoes: Array, maps: Result) -> Array:
    """Return the smooth turn that the field gives each echo. Both are (echo, item, z, y, x)."""
    xp = array_namespace(echoes)
    fieldmap = xp.reshape(maps.fieldmap, echoes.shape[1:])
    signs = np.where(maps.conjugated, -1.0, 1.0).reshape(-1, 1, 1, 1)
    fieldmap = fieldmap * constant(signs, fieldmap)
    turns = []
    for time in maps.echo_times:
        turn = subspace.weigh_phase(planes_in(echoes), fieldmap, time - min(maps.echo_times))
        for axis in plane_axes(turn):
            turn = wavelets.blur(turn, _GAUSSIAN.tolist(), axis)
        turns.append(subspace.normalise(turn))
    return xp.stack(turns)


def denoise(echoes: Array, phase: Array, variance: float) -> Array:
    """Shrink the wavelets along each axis of the echoes, the more for a larger `variance`."""
    xp = array_namespace(echoes)
    aligned = planes_in(echoes * xp.conj(phase))
    axes = _find_axes(aligned)
    images = [_shrink(_combine(aligned, axis.conj()), variance) for axis in axes.T]
    return xp.stack([_combine(images, row) for row in axes]) * phase


def _find_axes(echoes: list[Array]) -> np.ndarray:
    """Return the eigenvectors of Σ s·sᴴ, as columns."""
    sums = [finish_sums(subspace.sum_products(echoes, one)) for one in echoes]
    columns = to_host(array_namespace(echoes[0]).stack(sums)).sum(axis=(-1, -2), dtype=float)
    return np.linalg.eigh(columns.view(complex).T).eigenvectors


def _combine(planes: list[Array], weights: np.ndarray) -> Array:
    return subspace.combine(
        planes, as_constants([Complex(w.real, w.imag) for w in weights.tolist()])
    )


def _shrink(image: Array, variance: float, level: int = 0) -> Array:
    axes = axes_of(image)
    if level == tuned.WAVELET_LEVELS:
        return _threshold([image], variance)[0]
    smooth, *details = wavelets.analyse(image, axes, 2**level)
    variance /= 2 ** len(axes)  # each band is a mean of so many voxels
    details = _threshold(details, variance)
    return wavelets.synthesise([_shrink(smooth, variance, level + 1), *details], axes, 2**level)


def _threshold(bands: list[Array], variance: float) -> list[Array]:
    radius = tuned.POWER_RADIUS_VOXELS
    weight = tuned.THRESHOLD_FACTOR * variance
    return list(wavelets.shrink(bands, wavelets.sum_powers(bands, radius), weight, radius))

"""Robust statistics from a regular sample of voxels, computed on the device."""

import math
from collections.abc import Sequence

from array_api_compat import array_namespace

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array
from csi_gpu.kernels import differences

_MOST_RANKS = 2048
_WINDOW_RADIUS = 6  # 13 × 13 voxels give σ to 3% with six echoes, and a field 13 times as well
SAMPLE_SIZE = 8192  # gives a median to about 1%
_CHI2_MEDIAN_OF_ONE = 0.4549


def sample_index(shape: Sequence[int], size: int = SAMPLE_SIZE) -> tuple[slice, ...]:
    """Slices that pick at most `size` voxels, spread over every axis."""
    strides = [1] * len(shape)

    def counts() -> list[int]:
        return [math.ceil(n / stride) for n, stride in zip(shape, strides, strict=True)]

    while math.prod(counts()) > size:
        longest = max(range(len(shape)), key=counts().__getitem__)
        strides[longest] += max(1, strides[longest] // 8)
    return tuple(slice((n - 1) % s // 2, n, s) for n, s in zip(shape, strides, strict=True))


def quantiles(values: Sequence[Array], chosen: Array, share: float) -> list[float]:
    """That quantile of each plane where `chosen` holds, or 0 if it holds nowhere.

    The device sorts, and only some evenly spaced ranks reach the host.
    """
    xp, size = array_namespace(chosen), math.prod(chosen.shape)
    huge = float(xp.finfo(values[0].dtype).max)  # infinity has misled CuPy
    rows = values[0][None, ...] if len(values) == 1 else xp.stack(list(values))
    rows = xp.reshape(xp.where(chosen, rows, huge), (len(values), size))
    ranks = to_host(xp.sort(rows, axis=-1, stable=False)[:, :: math.ceil(size / _MOST_RANKS)])
    found = (row[row < huge] for row in ranks)
    return [float(row[int(share * len(row))]) if len(row) else 0.0 for row in found]


def quantile(values: Array, chosen: Array, share: float) -> float:
    return quantiles([values], chosen, share)[0]


def noise_from(squares: Array, tissue: Array, freedom: int) -> float:
    """σ of each real component, from values that follow σ²·χ² in tissue. Negatives are skipped.

    The median ignores the minority of voxels that the model does not describe.
    """
    median = quantile(squares, tissue & (squares >= 0), 0.5)
    expected = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return math.sqrt(median / expected)


def axes_of(x: Array) -> tuple[int, ...]:
    """Those of the last three axes along which a voxel has neighbours."""
    return tuple(axis for axis in (-1, -2, -3)[: x.ndim] if x.shape[axis] > 1)


def plane_axes(x: Array) -> tuple[int, ...]:
    return axes_of(x)[:2]


def window_sums(planes: Sequence[Array]) -> Sequence[Array]:
    """Each plane summed over a square around every voxel, within its slice."""
    for axis in plane_axes(planes[0]):
        planes = differences.window_sums(list(planes), axis, _WINDOW_RADIUS)
    return planes

"""Robust statistics from a regular sample of voxels, computed on the device."""

import math
from collections.abc import Sequence

from array_api_compat import array_namespace, device

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array

SAMPLE_SIZE = 8192  # gives a median to about 1%
TISSUE = 0.04  # voxels above this share of bright tissue's energy speak for the image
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


def quantile(values: Array, chosen: Array, share: float) -> Array:
    """That quantile of the non-negative values where `chosen` holds, or 0 if it holds nowhere."""
    xp = array_namespace(values)
    ranked = xp.sort(xp.reshape(xp.where(chosen, values, 0.0), (-1,)), stable=False)
    above = xp.floor(xp.sum(xp.astype(chosen, values.dtype)) * (1 - share))
    index = xp.reshape(xp.astype(above, xp.int64), (1,))
    last = xp.full((1,), ranked.shape[0] - 1, dtype=xp.int64, device=device(values))
    return xp.take(ranked, last - index)[0]


def noise_from(squares: Array, energy: Array, freedom: int) -> float:
    """σ of each real component, from values that follow σ²·χ² in tissue. Negatives are skipped.

    The median ignores the minority of voxels that the model does not describe.
    """
    xp = array_namespace(squares)
    median = read(quantile(xp.abs(squares), is_tissue(energy) & (squares >= 0), 0.5))[0]
    expected = _CHI2_MEDIAN_OF_ONE if freedom == 1 else freedom * (1 - 2 / (9 * freedom)) ** 3
    return math.sqrt(median / expected)


def axes_of(x: Array) -> tuple[int, ...]:
    """Those of the last three axes along which a voxel has neighbours."""
    return tuple(axis for axis in (-1, -2, -3)[: x.ndim] if x.shape[axis] > 1)


def is_tissue(energy: Array) -> Array:
    return energy > TISSUE * quantile(energy, energy > 0, 0.99)

"""One level of undecimated Haar wavelets, and their shrinkage. Edges are repeated, not wrapped."""

import functools
from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, pack, shift
from csi_gpu.kernels.core.arithmetic import TINY, Complex, select, split, total
from csi_gpu.kernels.core.differences import Axes, sum_window


@kernel
def analyse(xp: Namespace, image: Plane, axes: Axes, step: int) -> Planes:
    """Return half the sums and differences of voxels `step` apart: 2ᵈ bands, smooth one first."""
    bands = [split(xp, image)]
    for axis in axes:
        pairs = [(x, _neighbour(xp, x, axis, step)) for x in bands]
        bands = [band * 0.5 for x, ahead in pairs for band in (x + ahead, x - ahead)]
    return [pack(xp, band) for band in bands]


@kernel
def synthesise(xp: Namespace, planes: Planes, axes: Axes, step: int) -> Plane:
    """Undo `analyse`. A voxel lies in two pairs along each axis, and takes their mean."""
    bands = [split(xp, plane) for plane in planes]
    for axis in reversed(axes):
        pairs = zip(bands[::2], bands[1::2], strict=True)
        bands = [_merge(xp, low, high, axis, step) for low, high in pairs]
    return pack(xp, bands[0])


@kernel
def sum_powers(xp: Namespace, bands: Planes, radius: int) -> Planes:
    """Sum |band|² over a window along x."""
    return [sum_window(xp, split(xp, band).abs2(), -1, radius) for band in bands]


@kernel
def shrink(xp: Namespace, bands: Planes, row_sums: Planes, weight: float, radius: int) -> Planes:
    """Threshold softly, at `weight` over the band's deviation in a square around each voxel.

    So a coefficient among large ones, as along an edge, loses little.
    """
    shrunk = []
    for band, sums in zip(map(functools.partial(split, xp), bands), row_sums, strict=True):
        power = sum_window(xp, sums, -2, radius) * (2 * radius + 1) ** -2
        kept = 1 - weight / xp.sqrt(power * band.abs2() + TINY)
        shrunk.append(pack(xp, band * xp.maximum(kept, 0.0)))
    return shrunk


@kernel
def blur(xp: Namespace, image: Plane, weights: Sequence[float], axis: int) -> Plane:
    """Filter along an axis, with an odd number of weights."""
    x = split(xp, image)
    steps = enumerate(weights, start=-(len(weights) // 2))
    return pack(xp, total(_move(xp, x, axis, step) * weight for step, weight in steps))


def _merge(xp: Namespace, low: Complex, high: Complex, axis: int, step: int) -> Complex:
    own = low + high
    mean = (own + _move(xp, low - high, axis, -step)) * 0.5
    return select(xp, _is_inside(xp, own, axis, -step), mean, own)


def _neighbour(xp: Namespace, x: Complex, axis: int, step: int) -> Complex:
    return select(xp, _is_inside(xp, x, axis, step), _move(xp, x, axis, step), x)


def _is_inside(xp: Namespace, like: Complex, axis: int, step: int) -> Plane:
    return shift(xp, xp.ones_like(like.re), axis, step) > 0


def _move(xp: Namespace, x: Complex, axis: int, step: int) -> Complex:
    return Complex(*(shift(xp, part, axis, step) for part in x)) if step else x

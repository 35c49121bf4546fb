"""Planes made ready to be summed, sorted or chosen, item by item."""

from typing import Any

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums, position, stack

_USUAL_TISSUE = 0.3  # of an image; the real scans have from a quarter to a half


def indicator(xp: Namespace, condition: Plane, like: Plane) -> Plane:
    return xp.where(condition, xp.ones_like(like), 0.0)


def scarcity(xp: Namespace, tissue: Any, voxels: float) -> Any:
    """1 for an ordinary image, and more as its voxels of `tissue` get fewer, as under a mask.

    A small part of a body misses the model in ways of its own, which could pass for a fault.
    """
    return xp.maximum(_USUAL_TISSUE * voxels / xp.maximum(tissue, 1.0), 1.0)


@kernel
def filled(xp: Namespace, like: Plane, value: float) -> Plane:
    return xp.zeros_like(like) + value


@kernel
def inverse(xp: Namespace, x: Plane) -> Plane:
    return 1 / x


@kernel
def scaled(xp: Namespace, x: Plane, factor: float) -> Plane:
    return x * factor


@kernel
def either(xp: Namespace, flag: float, chosen: Planes, other: Planes) -> Planes:
    """The `chosen` planes in the items whose flag is 1, and the `other` in those with 0."""
    return [xp.where(flag > 0, a, b) for a, b in zip(chosen, other, strict=True)]


@kernel
def sums(xp: Namespace, planes: Planes) -> Plane:
    return partial_sums(xp, planes)


@kernel
def weighted_sums(xp: Namespace, x: Plane, weight: Plane) -> Plane:
    """Of weight·x, and of the weight."""
    return partial_sums(xp, [weight * x, weight])


@kernel
def sums_above(xp: Namespace, planes: Planes, weight: Plane, floor: float) -> Plane:
    return partial_sums(xp, [xp.where(weight > floor, x, 0.0) for x in planes])


@kernel
def sortable(xp: Namespace, planes: Planes, weight: Plane, floor: float, huge: float) -> Plane:
    """The planes where `weight` exceeds `floor`; elsewhere `huge`, which sorts last."""
    return stack(xp, [xp.where(weight > floor, x, huge) for x in planes])


@kernel
def count_below(xp: Namespace, x: Plane, limit: float) -> Plane:
    return partial_sums(xp, [indicator(xp, x < limit, x)])


@kernel
def at_rank(xp: Namespace, rows: Plane, count: float, share: float) -> Plane:
    """Each sum is the value at that share of the first `count` in a row, or zero without any."""
    beyond = count * share - position(xp, rows, -1)
    return partial_sums(xp, [xp.where((beyond >= 0) & (beyond < 1) & (count > 0), rows, 0.0)])

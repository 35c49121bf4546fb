"""Planes made ready to be summed, sorted or chosen, item by item."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, partial_sums, stack


def indicator(xp: Namespace, condition: Plane, like: Plane) -> Plane:
    return xp.where(condition, xp.ones_like(like), 0.0)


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

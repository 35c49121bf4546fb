"""Planes made ready to be summed, sorted or chosen, item by item."""

from typing import Any

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, Tree, choice, partial_sums, stack
from csi_gpu.tuning.quality import USUAL_TISSUE_SHARE


def indicator(xp: Namespace, condition: Plane, like: Plane) -> Plane:
    return xp.where(condition, xp.ones_like(like), 0.0)


def scarcity(xp: Namespace, tissue: Any, voxels: float) -> Any:
    """Give 1 for an ordinary image, and more as its voxels of `tissue` get fewer, as under a mask.

    A small part of a body misses the model in ways of its own, which could pass for a fault.
    """
    return xp.maximum(USUAL_TISSUE_SHARE * voxels / xp.maximum(tissue, 1.0), 1.0)


@kernel
def fill(xp: Namespace, like: Plane, value: float) -> Plane:
    return xp.zeros_like(like) + value


@kernel
def scale(xp: Namespace, x: Plane, factor: float) -> Plane:
    return x * factor


@kernel
def add(xp: Namespace, x: Plane, y: Plane) -> Plane:
    return x + y


@kernel
def is_positive(xp: Namespace, x: Plane) -> Plane:
    return x > 0


@kernel
def mask(xp: Namespace, x: Plane, mask: Plane) -> Plane:
    return xp.where(mask, x, 0.0)


@kernel
def as_numbers(xp: Namespace, like: Plane, mask: Plane) -> Plane:
    """`like` only sets the precision."""
    return indicator(xp, mask, like)


@kernel
def either(xp: Namespace, flag: float, chosen: Tree, other: Tree) -> Tree:
    """Take the `chosen` planes in the items whose flag is 1, and the `other` in those with 0."""
    return choice(xp, flag > 0, chosen, other)


@kernel
def sums(xp: Namespace, planes: Planes) -> Plane:
    return partial_sums(xp, planes)


@kernel
def sum_weighted(xp: Namespace, x: Plane, weight: Plane) -> Plane:
    """Take the sums of weight·x, and of the weight."""
    return partial_sums(xp, [weight * x, weight])


@kernel
def sums_above(xp: Namespace, planes: Planes, weight: Plane, floor: float) -> Plane:
    return partial_sums(xp, [xp.where(weight > floor, x, 0.0) for x in planes])


@kernel
def sortable(xp: Namespace, planes: Planes, weight: Plane, floor: float, huge: float) -> Plane:
    """Return the planes where `weight` exceeds `floor`; elsewhere `huge`, which sorts last."""
    return stack(xp, [xp.where(weight > floor, x, huge) for x in planes])


@kernel
def count_true(xp: Namespace, like: Plane, mask: Plane) -> Plane:
    """`like` only sets the precision."""
    return partial_sums(xp, [xp.where(mask, xp.ones_like(xp.real(like)), 0.0)])


@kernel
def count_not_finite(xp: Namespace, x: Plane) -> Plane:
    return partial_sums(xp, [indicator(xp, ~xp.isfinite(x), x)])

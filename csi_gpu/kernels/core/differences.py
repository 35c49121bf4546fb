"""Forward differences between voxels that take part, and their adjoints.

`present` is positive where a voxel takes part. A difference to an absent voxel is zero, and so
is one across the far boundary.
"""

import functools
import operator
from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, Tree, choice, shift, thinned
from csi_gpu.kernels.core.arithmetic import Complex, Vector, total

Axes = Sequence[int]


def links(xp: Namespace, present: Plane, axes: Axes) -> list[Plane]:
    """Mark where each forward difference exists."""
    return [(present > 0) & (shift(xp, present, axis, 1) > 0) for axis in axes]


def gradient(xp: Namespace, x: Plane, present: Plane, axes: Axes) -> list[Plane]:
    pairs = zip(links(xp, present, axes), axes, strict=True)
    return [xp.where(link, shift(xp, x, axis, 1) - x, 0.0) for link, axis in pairs]


def gradient_adjoint(xp: Namespace, planes: Planes, axes: Axes) -> Plane:
    """Return the adjoint, for planes that are zero wherever `gradient` is by definition."""
    return total(shift(xp, p, axis, -1) - p for p, axis in zip(planes, axes, strict=True))


def neighbours(xp: Namespace, x: Plane, axes: Axes) -> list[Plane]:
    return [shift(xp, x, axis, step) for axis in axes for step in (-1, 1)]


def in_block(xp: Namespace, x: Plane, axes: Axes) -> list[Plane]:
    """Return the voxels of the block of two along each axis that starts here; zero outside."""
    voxels = [x]
    for axis in axes:
        voxels += [shift(xp, voxel, axis, 1) for voxel in voxels]
    return voxels


def echoes_in_block(xp: Namespace, echoes: Vector, axes: Axes) -> list[Vector]:
    """Return the echoes of each voxel of that block."""
    by_echo = (map(Complex, in_block(xp, s.re, axes), in_block(xp, s.im, axes)) for s in echoes)
    return list(zip(*by_echo, strict=True))


def brightest_in_block(xp: Namespace, planes: Tree, energy: Plane, axes: Axes) -> Tree:
    """Return a tree of planes, in the voxel of that block that has the most `energy`."""
    for axis in axes:
        is_brighter = shift(xp, energy, axis, 1) > energy
        ahead = map_leaves(functools.partial(shift, xp, axis=axis, step=1), (planes, energy))
        planes, energy = choice(xp, is_brighter, ahead, (planes, energy))
    return planes


@kernel
def block_sums(xp: Namespace, planes: Planes, axes: Axes) -> Planes:
    return thinned(xp, [total(in_block(xp, x, axes)) for x in planes], axes)


@kernel
def window_sums(xp: Namespace, planes: Planes, axis: int, radius: int) -> Planes:
    return [sum_window(xp, x, axis, radius) for x in planes]


def sum_window(xp: Namespace, x: Plane, axis: int, radius: int) -> Plane:
    steps = [step for step in range(-radius, radius + 1) if step]
    return total([x, *(shift(xp, x, axis, step) for step in steps)])


def laplacian(xp: Namespace, x: Plane, present: Plane, axes: Axes) -> Plane:
    """Return the Laplacian at voxels whose neighbours all take part; zero elsewhere."""
    tests = (p > 0 for p in (present, *neighbours(xp, present, axes)))
    return xp.where(functools.reduce(operator.and_, tests), laplacian_adjoint(xp, x, axes), 0.0)


def laplacian_adjoint(xp: Namespace, x: Plane, axes: Axes) -> Plane:
    return total(neighbours(xp, x, axes)) - 2 * len(axes) * x


def length(xp: Namespace, planes: Planes) -> Plane:
    return xp.sqrt(total(p * p for p in planes))

"""How much neighbouring voxels differ, and what follows from that for each item."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, stack
from csi_gpu.kernels.core.arithmetic import TINY, inner, minus, norm2
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.tuning import start as tuned


class Levels(NamedTuple):
    noise2: Plane  # an upper estimate of σ²
    air_variance: Plane  # a low one, from the dark voxels; zero without any
    air_ceiling: Plane  # the energy that such noise hardly exceeds
    through_slices: Plane  # the coupling along z


@kernel
def dissimilarity(xp: Namespace, a: Signals, b: Signals, floor: float, huge: float) -> Plane:
    """Return what is left of `a` beside the best multiple of `b`, scaled to σ²·χ²(2·echoes − 2).

    One plane holds it where the energy of `a` is above `floor`, and one where it is not. The rest
    of each is `huge`.
    """
    overlap = inner(b.echoes, a.echoes) * (1 / (b.energy + TINY))
    left = norm2(minus(a.echoes, [s * overlap for s in b.echoes])) / (1 + overlap.abs2())
    left = xp.where((a.energy > 0) & (b.energy > 0), left, huge)
    return stack(xp, [xp.where(a.energy > floor, *pair) for pair in ((left, huge), (huge, left))])


@kernel
def levels(
    xp: Namespace, medians: Sequence[Planes], per_median: float, by_distance: float, echoes: int
) -> Levels:
    """Set the levels from the medians of `dissimilarity` along x, y and z.

    They also depend on the coupling that z may have.
    """
    in_tissue, in_dark = ([own[i] * per_median for own in medians] for i in (0, 1))
    noise2, dark = (functools.reduce(xp.minimum, x) for x in (in_tissue, in_dark))
    # Part of a voxel of pure noise passes for a multiple of its neighbour.
    in_air = xp.minimum(noise2, dark * (1 + 1 / echoes))
    in_plane = functools.reduce(xp.maximum, in_tissue[:2])
    floor = tuned.NEGLIGIBLE_VARIANCE
    likeness = tuned.SLICE_DIFFERENCE_RATIO * (in_plane + floor) / (in_tissue[-1] + floor)
    return Levels(noise2, in_air, noise_ceiling(echoes) * in_air, xp.minimum(likeness, by_distance))

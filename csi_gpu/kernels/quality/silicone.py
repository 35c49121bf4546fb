"""Find silicone that the model lacks.

It fits as water, or nearly as fat, at a field that is off by its shift. Along a line of voxels it
shows as a line 4.9 ppm below the field of the tissue before it.
"""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import sweep
from csi_gpu.compiler.language import Plane, Planes
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.tuning import quality as tuned


class Shifts(NamedTuple):
    """Hz below water."""

    fat: float
    silicone: float


def is_silicone(
    xp: Namespace, line: Plane, field: Plane, shifts: Shifts, wrapping: Wrapping
) -> tuple[Plane, Plane]:
    """Tell whether a `line` beside tissue of that `field` is silicone's, and how far off it is."""
    miss = wrapping.difference(xp, line + shifts.silicone, field)
    return xp.abs(miss) < tuned.SILICONE_TOLERANCE_SHARE * shifts.silicone, miss


@sweep
def sightings(
    xp: Namespace,
    before: Planes,
    count: Plane,
    test: Plane,
    fieldmap: Plane,
    pdff: Plane,
    shifts: Shifts,
    wrapping: Wrapping,
) -> tuple[Planes, Plane]:
    """Add a half to `count` where this direction finds it. `test` is the PDFF's, 0 in air.

    The carry is the field of the last sure tissue, and 1 unless air has come since.
    """
    field, is_known = before
    line = xp.where(pdff > 0.5, fieldmap - shifts.fat, fieldmap)
    is_found, miss = is_silicone(xp, line, field, shifts, wrapping)
    is_tissue = xp.abs(test) > 0.5
    is_found = is_found & is_tissue & (is_known > 0)
    field = xp.where(is_found, field + 0.5 * miss, xp.where(test > 0, fieldmap, field))
    is_known = xp.where(is_tissue, xp.maximum(is_known, test), 0.0)
    return (field, is_known), xp.where(is_found, count + 0.5, count)

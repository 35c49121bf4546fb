"""Undo the T1 weighting of the concentrations."""

from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, pack, stack
from csi_gpu.kernels.core.arithmetic import TINY, Vector, split, total
from csi_gpu.kernels.fit.maps import fat_fraction, limit_pdff
from csi_gpu.model.relaxation import saturation


@kernel
def relax(
    xp: Namespace,
    concentrations: Planes,
    mask: Plane,
    pdff_std: Plane | None,
    is_fat: Sequence[int],
    repetition_time: float,
    degrees: Plane,
    t1: Planes,
) -> tuple[Plane, Plane, Plane | None]:
    """Return the concentrations at full relaxation, their PDFF and its deviation."""
    gains = [xp.where(mask, 1 / saturation(xp, repetition_time, degrees, own), 0.0) for own in t1]
    before = [split(xp, c) for c in concentrations]
    after = [c * gain for c, gain in zip(before, gains, strict=True)]
    if pdff_std is not None:  # the slope of the new PDFF by the old, as between water and fat
        pair = _mean_gain(xp, before, gains, is_fat, 0) * _mean_gain(xp, before, gains, is_fat, 1)
        slope = pair * total(before).abs2() / (total(after).abs2() + TINY)
        pdff_std = xp.minimum(pdff_std * slope, 1.0)
    pdff = limit_pdff(xp, fat_fraction(after, is_fat)[0].re + xp.zeros_like(degrees))
    return stack(xp, [pack(xp, c) for c in after]), pdff, pdff_std


def _mean_gain(xp: Namespace, c: Vector, gains: Planes, is_fat: Sequence[int], kind: int) -> Plane:
    """Return the mean gain of the fats or of the others, by their amounts."""
    sizes = [(xp.sqrt(x.abs2()) + TINY) * int(k == kind) for x, k in zip(c, is_fat, strict=True)]
    return total(a * b for a, b in zip(sizes, gains, strict=True)) / (total(sizes) + TINY)

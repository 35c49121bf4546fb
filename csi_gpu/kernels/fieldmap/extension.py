"""Continue the field of tissue smoothly through noise, which leaves a bound little to do there."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.tuning import refine as tuned

Near = tuple[Plane, Plane]  # the nearness to tissue, from 1 in it to 0, and that tissue's field


@kernel
def sources(xp: Namespace, fieldmap: Plane, energy: Plane, noise: Noise) -> Near:
    return indicator(xp, energy > noise.threshold(xp), energy), fieldmap * 1.0  # a copy


@revision
def extend(xp: Namespace, last: Near, energy: Plane, own: Near) -> tuple[Near, Near]:
    """Give each voxel the field of the nearest tissue."""
    nearness = tuned.NEARNESS_DECAY_PER_VOXEL * last[0]
    found = xp.maximum(nearness, own[0]), xp.where(nearness > own[0], last[1], own[1])
    return found, found


@revision
def blend(
    xp: Namespace, last: tuple[Plane, Plane], energy: Plane, fieldmap: Plane, nearness: Plane
) -> tuple[tuple[Plane, Plane], Plane]:
    """Soften the steps that `extend` leaves where two tissues are equally near."""
    memory, mean = last
    is_reached = (nearness > 0) & (nearness < 1)
    mean = xp.where(is_reached, fieldmap + memory * (mean - fieldmap), fieldmap)
    return (tuned.BLENDING_MEMORY * xp.ones_like(energy), mean), mean


@kernel
def tighten_in_air(xp: Namespace, bound: Plane, fitted_energy: Plane) -> Plane:
    return xp.where(fitted_energy > 0, bound, bound * (1 - tuned.BOUND_MARGIN_IN_AIR))

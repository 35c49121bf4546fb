"""The field's phase, and the axes along which the echoes of all voxels lie once it is removed."""

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, pack, partial_sums
from csi_gpu.kernels.core.arithmetic import Vector, dot, norm2, phasor, split, unit
from csi_gpu.kernels.core.basis import TWO_PI


@kernel
def weigh_phase(xp: Namespace, echoes: Planes, fieldmap: Plane, delay: float) -> Plane:
    """Return ‖s‖²·exp(2πi·φ·delay), so that bright voxels lead when it is smoothed."""
    energy = norm2([split(xp, echo) for echo in echoes])
    return pack(xp, phasor(xp, TWO_PI * delay * fieldmap) * energy)


@kernel
def normalise(xp: Namespace, image: Plane) -> Plane:
    return pack(xp, unit(xp, split(xp, image)))


@kernel
def sum_products(xp: Namespace, echoes: Planes, one: Plane) -> Plane:
    """Sum sⱼ·conj(one) over the voxels: the real and the imaginary part for each echo."""
    products = (split(xp, echo) * split(xp, one).conj() for echo in echoes)
    return partial_sums(xp, [part for product in products for part in product])


@kernel
def combine(xp: Namespace, planes: Planes, weights: Vector) -> Plane:
    """Return Σ wⱼ·planeⱼ"""
    return pack(xp, dot((split(xp, plane) for plane in planes), weights))

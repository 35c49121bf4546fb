"""How a voxel's residual answers to an error exp(polarity·(gain + i·phase)) of its echoes."""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import Plane, kernel
from csi_gpu.kernels import orthogonal
from csi_gpu.kernels.arithmetic import TINY, Complex, Vector, inner, minus, norm2, scaled
from csi_gpu.kernels.basis import Basis

_GOOD_FIT = 0.003  # voxels that leave more of their energy unexplained count for less


class Evidence(NamedTuple):
    """The least-squares error of one voxel is pull/weight."""

    pull: Complex
    weight: Plane
    misfit: Plane  # the squared residual, discounted as the other two are


@kernel
def evidence(
    xp: Namespace,
    echoes: Vector,
    fieldmap: Plane,
    r2star: Plane,
    basis: Basis,
    polarities: Sequence[float],
) -> Evidence:
    fitted = orthogonal.fit(xp, echoes, fieldmap, r2star, basis)

    def beyond_species(change: Vector) -> list[Complex]:
        c = fitted.gram.solve(orthogonal.correlate(change, fitted.decay, basis))
        return orthogonal.fit_with(c, change, fitted.decay, fitted.gram, basis).error

    slope = beyond_species(scaled(fitted.signal, basis.times))
    zigzag = beyond_species(scaled(fitted.signal, polarities))
    overlap = inner(slope, zigzag) * (1 / (norm2(slope) + TINY))
    zigzag = minus(zigzag, [x * overlap for x in slope])
    good = _GOOD_FIT * norm2(echoes)
    trust = good / (good + norm2(fitted.error) + TINY)
    return Evidence(
        inner(zigzag, fitted.error) * trust, norm2(zigzag) * trust, norm2(fitted.error) * trust
    )

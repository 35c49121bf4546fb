"""Combine coils with one set of weights for all echoes of a voxel."""

from collections.abc import Sequence

from array_api_compat import array_namespace

from csi_gpu.backends.types import Array
from csi_gpu.kernels import preparation
from csi_gpu.kernels.arithmetic import Complex

_POWER_ITERATIONS = 3


def combine_coils(coils: Sequence[Sequence[Array]], scale: float, reference: int) -> list[Array]:
    """The best rank-one fit to each voxel's coil-by-echo matrix, by power iteration.

    `coils[c][k]` is echo k of coil c, and `scale` brings them near 1. The weights have unit
    length, which keeps the noise level, and the result has the phase of the `reference` coil.
    """
    xp = array_namespace(coils[0][0])
    zero = xp.zeros_like(xp.real(coils[0][0]))
    blank = [Complex(zero, zero)] * len(coils[0])
    guess = [Complex(zero + 1, zero), *blank[1:]]
    for _ in range(_POWER_ITERATIONS):
        sums = (blank, zero)
        for index, coil in enumerate(coils):
            sums, weight = preparation.add_coil(sums, coil, guess, scale)
            if index == reference:
                phase = weight
        guess = preparation.normalise_coils(sums, phase)
    return list(preparation.join(guess, 1 / scale))

"""Combine coils with one set of weights for all echoes of a voxel."""

from collections.abc import Sequence

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.kernels import preparation
from csi_gpu.kernels.arithmetic import Complex, Vector
from csi_gpu.solvers.echoes import survey
from csi_gpu.solvers.sampling import sample_index

_POWER_ITERATIONS = 3


def combine_coils(echoes: list[Array], coil_axis: int | None) -> list[Array]:
    """Combine the coils of each echo. `coil_axis` counts the axis of the echoes too."""
    if coil_axis is None:
        return echoes
    xp = array_namespace(echoes[0])
    echoes = [xp.moveaxis(echo, coil_axis - 1, 0) for echo in echoes]
    coils = [[echo[c, ...] for echo in echoes] for c in range(echoes[0].shape[0])]
    if len(coils) == 1:
        return coils[0]
    scale = survey(echoes, None).scale
    sample = (slice(None), *sample_index(echoes[0].shape[1:], 1024))
    energy = preparation.prepare([echo[sample] for echo in echoes], None, scale, 1.0).energy
    strongest = xp.argmax(xp.sum(xp.reshape(energy, (len(coils), -1)), axis=1))
    return _rank_one(coils, scale, int(read(strongest)[0]))


def _rank_one(coils: Sequence[Sequence[Array]], scale: float, reference: int) -> list[Array]:
    """The best rank-one fit to each voxel's coil-by-echo matrix, by power iteration.

    `coils[c][k]` is echo k of coil c, and `scale` brings them near 1. The weights have unit
    length, which keeps the noise level, and the result has the phase of the `reference` coil.
    """
    xp = array_namespace(coils[0][0])
    zero = xp.zeros_like(xp.real(coils[0][0]))
    blank = [Complex(zero, zero)] * len(coils[0])
    guess: Vector = [Complex(zero + 1, zero), *blank[1:]]
    for _ in range(_POWER_ITERATIONS):
        sums: tuple[Vector, Array] = (blank, zero)
        for index, coil in enumerate(coils):
            sums, weight = preparation.add_coil(sums, coil, guess, scale)
            if index == reference:
                phase = weight
        guess = preparation.normalise_coils(sums, phase)
    return list(preparation.join(guess, 1 / scale))

"""Combine coils with one set of weights for all echoes of a voxel."""

from collections.abc import Sequence

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import Echoes
from csi_gpu.data.fetching import fetch
from csi_gpu.data.sampling import sample_index
from csi_gpu.data.survey import measure_brightness
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.arithmetic import Complex, Vector
from csi_gpu.kernels.core.preparation import CoilSums
from csi_gpu.tuning import samples as tuned


def combine_coils(echoes: Echoes) -> Echoes:
    """Go from (echo, item, coil, z, y, x), in any order of time, to (echo, item, z, y, x)."""
    values = echoes.values
    items, coils = values.shape[1:3]
    if coils == 1:
        return echoes._replace(values=values[:, :, 0, ...])
    each_coil = echoes
    if echoes.mask is not None:
        mask = array_namespace(values).broadcast_to(echoes.mask[:, None, ...], values.shape[1:])
        each_coil = echoes._replace(mask=mask)
    scale = measure_brightness(each_coil, np.arange(items), needs_phase=True).scale
    strongest = _find_strongest_coil(each_coil, scale)
    by_coil = [[values[k, :, coil, ...] for k in echoes.order] for coil in range(coils)]
    combined = _fit_rank_one(by_coil, scale, strongest)
    return Echoes(values=combined, order=range(len(echoes.order)), mask=echoes.mask)


def _find_strongest_coil(echoes: Echoes, scale: np.ndarray) -> np.ndarray:
    items, coils, *shape = echoes.values.shape[1:]
    index = (slice(None), *sample_index(tuple(shape), tuned.COIL_SAMPLE_VOXELS))
    planes, mask = echoes.planes(np.arange(items), index)
    energy = preparation.prepare(planes, mask, per_item(scale), per_item(np.ones(items))).energy
    by_coil = array_namespace(energy).reshape(energy, (items, coils, -1))
    return fetch(arrays.row_sums(by_coil)).argmax(axis=1)


def _fit_rank_one(
    coils: Sequence[Sequence[Array]], scale: np.ndarray, reference: np.ndarray
) -> Array:
    """Find the best rank-one fit to each voxel's coil-by-echo matrix, by power iteration.

    `coils[c][k]` is echo k of coil c, and `scale` brings them near 1. The weights have unit
    length, which keeps the noise level, and the result has the phase of the `reference` coil.
    """
    xp = array_namespace(coils[0][0])
    zero = xp.zeros_like(xp.real(coils[0][0]))
    blank = [Complex(zero, zero)] * len(coils[0])
    guess: Vector = [Complex(zero + 1, zero), *blank[1:]]
    for _ in range(tuned.COIL_POWER_ITERATIONS):
        sums = CoilSums(echoes=blank, weights=zero, reference=blank[0])
        for number, coil in enumerate(coils):
            is_reference = per_item(reference == number)
            sums = preparation.add_coil(sums, coil, guess, per_item(scale), is_reference)
        guess = preparation.normalise_coils(sums)
    return preparation.join(guess, per_item(1 / scale))

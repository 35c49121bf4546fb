"""Combine coils with one set of weights for all echoes of a voxel."""

from collections.abc import Sequence

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import Echoes
from csi_gpu.data.sampling import fetched, sample_index
from csi_gpu.data.survey import brightness
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.arithmetic import Complex, Vector
from csi_gpu.kernels.core.preparation import CoilSums

_POWER_ITERATIONS = 3
_SAMPLE_SIZE = 1024


def combine_coils(echoes: Echoes) -> Echoes:
    """From (echo, item, coil, z, y, x), in any order of time, to (echo, item, z, y, x)."""
    values, order, mask = echoes
    xp, (_, count, coils, *shape) = array_namespace(values), values.shape
    if coils == 1:
        return echoes._replace(values=values[:, :, 0, ...])
    mask = None if mask is None else xp.broadcast_to(mask[:, None, ...], values.shape[1:])
    each, items = echoes._replace(mask=mask), np.arange(count)
    scale = fetched(brightness(each, items, needs_phase=True)[0])
    sample = each.planes(items, (slice(None), *sample_index(tuple(shape), _SAMPLE_SIZE)))
    energy = preparation.prepare(*sample, per_item(scale), per_item(np.ones(count))).energy
    strongest = to_host(xp.sum(energy, axis=(2, 3, 4))).argmax(axis=1)
    by_coil = [[values[k, :, c, ...] for k in order] for c in range(coils)]
    return Echoes(_rank_one(by_coil, scale, strongest), range(len(order)), echoes.mask)


def _rank_one(coils: Sequence[Sequence[Array]], scale: np.ndarray, reference: np.ndarray) -> Array:
    """The best rank-one fit to each voxel's coil-by-echo matrix, by power iteration.

    `coils[c][k]` is echo k of coil c, and `scale` brings them near 1. The weights have unit
    length, which keeps the noise level, and the result has the phase of the `reference` coil.
    """
    xp = array_namespace(coils[0][0])
    zero = xp.zeros_like(xp.real(coils[0][0]))
    blank = [Complex(zero, zero)] * len(coils[0])
    guess: Vector = [Complex(zero + 1, zero), *blank[1:]]
    own_scale = per_item(scale)
    flags = [per_item(1.0 * (reference == c)) for c in range(len(coils))]
    for _ in range(_POWER_ITERATIONS):
        sums = CoilSums(blank, zero, blank[0])
        for coil, is_reference in zip(coils, flags, strict=True):
            sums = preparation.add_coil(sums, coil, guess, own_scale, is_reference)
        guess = preparation.normalise_coils(sums)
    return preparation.join(guess, per_item(1 / scale))

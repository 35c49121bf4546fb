"""The caller's echoes, from which any part can be read as a prepared volume."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.kernels import preparation
from csi_gpu.kernels.preparation import Volume
from csi_gpu.solvers.bipolar import Coordinates, ReadoutError
from csi_gpu.solvers.sampling import SAMPLE_SIZE, quantile, sample_index

Index = tuple[slice, ...]
_FEWEST_SAMPLED = 200  # a sample with fewer usable voxels has missed the object


@dataclass(frozen=True)
class Source:
    echoes: Sequence[Array]  # complex, in order of time
    mask: Array | None
    scale: float  # a power of two that brings bright tissue near 1
    density: float  # the share of voxels with signal
    sign: float = 1.0
    error: ReadoutError | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.echoes[0].shape)

    def sample(self, size: int = SAMPLE_SIZE) -> Index:
        """A regular sample with about `size` usable voxels."""
        return sample_index(self.shape, int(size / max(self.density, 1e-6)))

    def read(self, index: Index = ()) -> Volume:
        key = (*index, ...)
        mask = None if self.mask is None else self.mask[key]
        volume = preparation.prepare([z[key] for z in self.echoes], mask, self.scale, self.sign)
        return volume if self.error is None else self.error.remove(volume, self.coordinates(index))

    def coordinates(self, index: Index) -> Coordinates:
        index = (*index, *[slice(None)] * (3 - len(index)))
        return [
            (2 * np.arange(n) - (n - 1))[part] / n
            for n, part in zip(self.shape, index, strict=True)
        ]


def survey(echoes: Sequence[Array], mask: Array | None, needs_phase: bool = True) -> Source:
    """Measure the brightness of the echoes, and refuse them if they carry no phase."""
    xp, shape = array_namespace(echoes[0]), echoes[0].shape
    for key in (sample_index(shape), (...,)):
        real, imag = preparation.peaks(
            [z[key] for z in echoes], None if mask is None else mask[key]
        )
        peak = xp.maximum(real, imag)
        usable = peak > 0
        bright, used, *parts = read(
            quantile(peak, usable, 0.99), xp.count_nonzero(usable), xp.max(real), xp.max(imag)
        )
        if used >= _FEWEST_SAMPLED or math.prod(shape) <= SAMPLE_SIZE:
            break
    if needs_phase and used and min(parts) == 0:
        raise ValueError(
            "echoes are complex but carry no phase, as if magnitudes had been cast to complex; "
            "export the phase too and pass magnitude * exp(1j * phase)."
        )
    exponent = math.frexp(bright)[1] if used else 0
    if real.dtype == xp.float32:
        exponent = max(-120, min(exponent, 120))
    return Source(echoes, mask, math.ldexp(1.0, -exponent), used / math.prod(peak.shape))

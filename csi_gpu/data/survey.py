"""A first look at the echoes: how bright each item is, and how much of it has signal."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from csi_gpu.backends.devices import constant, largest_number
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import Echoes, EchoReader
from csi_gpu.data.items import alike
from csi_gpu.data.sampling import Index, fetched, planes_in, quantiles_of, sample_index, summed
from csi_gpu.kernels.core import preparation
from csi_gpu.model.signal_model import SignalModel, time_order

_BRIGHT, _TISSUE = 0.99, 0.04  # the quantile of bright tissue, and the share of its energy in any
_FEWEST_SAMPLED = 200  # a sample with fewer usable voxels has missed the object
_DENSITY_STEP = 4  # coarse, so that most batches share one sample

Answer = TypeVar("Answer")


class Survey:
    """Of some items. Making one does not wait for the device."""

    def __init__(self, echoes: Echoes, items: np.ndarray, needs_phase: bool = True) -> None:
        self._presumed, counts = _presumed(echoes, items)
        self._counts, self._needs_phase = Later(counts), needs_phase
        self._readers: list[EchoReader] = []

    def guess(self) -> list[EchoReader]:
        """The readers; or, to save a wait, one that presumes signal in most voxels."""
        is_likely = self._presumed.echoes.mask is None
        return [self._presumed] if is_likely and not self._counts.is_here else self.readers()

    def readers(self) -> list[EchoReader]:
        """One for each density. Echoes without phase are refused."""
        self._readers = self._readers or self._by_density()
        return self._readers

    def _by_density(self) -> list[EchoReader]:
        echoes, _, items, presumed, *_ = self._presumed
        found = presumed.array, fetched(self._counts)
        scale, density = brightness(echoes, items, self._needs_phase, found)
        steps = [int(-math.log(share, _DENSITY_STEP)) if share else 0 for share in density.tolist()]
        if scale is presumed.array and not any(steps):
            return [self._presumed]
        whole = self._presumed._replace(scale=spread(scale))
        return [
            _with_levels(whole.select(which)._replace(density=_DENSITY_STEP**-step))
            for step, which in alike(steps).items()
        ]


def surveyed(surveys: Sequence[Survey], stage: Callable[[list[EchoReader]], Answer]) -> Answer:
    """A stage that waits anyway runs on the guess, and again if that was wrong."""
    guess = [reader for survey in surveys for reader in survey.guess()]
    answer = stage(guess)
    readers = [reader for survey in surveys for reader in survey.readers()]
    return answer if list(map(id, guess)) == list(map(id, readers)) else stage(readers)


def as_one_item(
    echoes: Array, model: SignalModel, mask: Array | None = None, needs_phase: bool = True
) -> EchoReader:
    """All voxels, behind an axis of one item."""
    mask = None if mask is None else mask[None, ...]
    batch = Echoes(echoes[:, None, ...], time_order(model), mask)
    return Survey(batch, np.zeros(1, int), needs_phase).readers()[0]


def brightness(
    echoes: Echoes, items: np.ndarray, needs_phase: bool, found: Any = None
) -> tuple[Array, np.ndarray]:
    """The scale of each item, and the share of its voxels that have signal.

    `found` is what `_peaks` has shown of the usual sample, with the counts on the host.
    """
    shape = tuple(echoes.values.shape[2:])
    index = sample_index(shape)
    scale, counts = found or _peaks(echoes, items, index)
    counts = counts if found else fetched(counts)
    sampled = (len(range(n)[cut]) for n, cut in zip(shape, index, strict=False))
    size: Any = math.prod(sampled if index else shape)
    if index and (missed := counts[0] < _FEWEST_SAMPLED).any():
        scales = fetched(scale)
        scales[missed], counts[:, missed] = map(fetched, _peaks(echoes, items[missed], ()))
        scale, size = constant(scales[:, None], scale), np.where(missed, math.prod(shape), size)
    used, real, imag = counts
    if needs_phase and ((used > 0) & (real * imag == 0)).any():
        raise ValueError(
            "echoes are complex but carry no phase, as if magnitudes had been cast to complex; "
            "export the phase too and pass magnitude * exp(1j * phase), or use separate_magnitudes."
        )
    return scale, used / size


@replayed
def _presumed(echoes: Echoes, items: np.ndarray) -> tuple[EchoReader, Array]:
    scale, counts = _peaks(echoes, items, sample_index(tuple(echoes.values.shape[2:])))
    reader = EchoReader(echoes, 1.0, items, spread(scale), per_item(np.ones(len(items))))
    return _with_levels(reader), counts


def _peaks(echoes: Echoes, items: np.ndarray, index: Index) -> tuple[Array, Array]:
    """The scale, and the voxels: the usable, and those with a real or an imaginary part."""
    planes, mask = echoes.planes(items, index)
    huge = largest_number(planes[0])
    peaks, counts = preparation.peaks(planes, mask, huge)
    peak = quantiles_of(peaks, _BRIGHT)[0, ...]
    return preparation.scale_for(peak, math.frexp(huge)[1] - 8), summed(counts)


def _with_levels(reader: EchoReader) -> EchoReader:
    least, first = map(spread, _levels(reader))
    return reader._replace(least_tissue=least, bright_first_echo=first)


@replayed
def _levels(reader: EchoReader) -> list[Array]:
    sample = reader.read(reader.sample())
    energies = preparation.energies(sample, _TISSUE, largest_number(sample.energy))
    return planes_in(quantiles_of(energies, _BRIGHT))

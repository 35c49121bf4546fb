"""A first look at the echoes: how bright each item is, and how much of it has signal."""

import math
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import largest_number
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import Echoes, EchoReader
from csi_gpu.data.fetching import Bundle, bundle, fetch_record
from csi_gpu.data.items import group_alike
from csi_gpu.data.reductions import find_quantiles, finish_sums, planes_in
from csi_gpu.data.sampling import Index, sample_index, sample_size
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.preparation import PartCounts
from csi_gpu.model.signal_model import SignalModel, time_order
from csi_gpu.tuning import samples as tuned

_HEADROOM_BITS = 8  # of the exponent, so that a scale and its inverse are ordinary numbers


class Brightness(NamedTuple):
    """Both have an entry for each item."""

    scale: np.ndarray  # a power of two that brings bright tissue near 1
    density: np.ndarray  # the share of voxels with signal


class _Peaks(NamedTuple):
    scale: Array
    counts: Array  # a stack of `PartCounts`


def survey(echoes: Echoes, items: np.ndarray, needs_phase: bool = True) -> list[EchoReader]:
    """Make a reader for each set of those items that can share their samples."""
    brightness = measure_brightness(echoes, items, needs_phase)
    readers = []
    for density, which in group_alike(map(_round_up, brightness.density.tolist())).items():
        scale = brightness.scale[which]
        reader = EchoReader(
            echoes=echoes,
            density=density,
            items=items[which],
            scale=per_item(scale),
            unit=per_item(1 / scale),
            sign=per_item(np.ones(len(which))),
        )
        least, first = map(spread, _measure_levels(reader))
        readers.append(reader._replace(least_tissue=least, bright_first_echo=first))
    return readers


def survey_as_one_item(
    echoes: Array, model: SignalModel, mask: Array | None = None, needs_phase: bool = True
) -> EchoReader:
    """Put all voxels behind an axis of one item."""
    mask = None if mask is None else mask[None, ...]
    batch = Echoes(values=echoes[:, None, ...], order=time_order(model), mask=mask)
    (reader,) = survey(batch, np.zeros(1, int), needs_phase)
    return reader


def measure_brightness(echoes: Echoes, items: np.ndarray, needs_phase: bool) -> Brightness:
    """An item whose sample misses the object is looked at in full."""
    shape = tuple(echoes.values.shape[2:])
    index = sample_index(shape)
    peaks = fetch_record(_measure_peaks(echoes, items, index))
    counts = PartCounts(*peaks.counts)
    density = counts.usable / sample_size(shape, index)
    if index and (missed := counts.usable < tuned.FEWEST_SAMPLED_VOXELS).any():
        in_full = fetch_record(_measure_peaks(echoes, items[missed], ()))
        peaks.scale[missed] = in_full.scale
        peaks.counts[:, missed] = in_full.counts
        counts = PartCounts(*peaks.counts)
        density[missed] = counts.usable[missed] / math.prod(shape)
    lacks_a_part = counts.real * counts.imaginary == 0
    if needs_phase and counts.usable[lacks_a_part].any():
        raise ValueError(
            "echoes are complex but carry no phase, as if magnitudes had been cast to complex; "
            "export the phase too and pass magnitude * exp(1j * phase), or use separate_magnitudes."
        )
    return Brightness(scale=peaks.scale, density=density)


def _round_up(density: float) -> float:
    if not density:
        return 1.0
    return float(tuned.DENSITY_STEP ** -int(-math.log(density, tuned.DENSITY_STEP)))


@replayed
def _measure_peaks(echoes: Echoes, items: np.ndarray, index: Index) -> Bundle[_Peaks]:
    planes, mask = echoes.planes(items, index)
    huge = largest_number(planes[0])
    peaks, counts = preparation.peaks(planes, mask, huge)
    peak = find_quantiles(peaks, tuned.BRIGHT_QUANTILE)[0, ...]
    scale = preparation.scale_for(peak, math.frexp(huge)[1] - _HEADROOM_BITS)
    return bundle(_Peaks(scale=scale, counts=finish_sums(counts)))


@replayed
def _measure_levels(reader: EchoReader) -> list[Array]:
    """Return the least energy of tissue, and the first echo's energy in bright tissue."""
    sample = reader.read(reader.sample())
    huge = largest_number(sample.energy)
    energies = preparation.energies(sample, tuned.TISSUE_ENERGY_SHARE, huge)
    return planes_in(find_quantiles(energies, tuned.BRIGHT_QUANTILE))

"""The caller's echoes, checked, and read in parts as the kernels take them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import checks
from csi_gpu.backends.devices import largest_number
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.buffers import compact
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.items import alike, of_items
from csi_gpu.data.polynomials import Coordinates, coordinates_of, without_errors
from csi_gpu.data.sampling import SAMPLE_SIZE, Index, quantiles_of, sample_index, totals
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, require_model, time_order

_IN_WHOLE_SLICES = 30_000  # voxels
_BRIGHT, _TISSUE = 0.99, 0.04  # the quantile of bright tissue, and the share of its energy in any
_FEWEST_SAMPLED = 200  # a sample with fewer usable voxels has missed the object
_DENSITY_STEP = 4  # coarse, so that most batches share one sample


class Echoes(NamedTuple):
    """A whole batch."""

    values: Array  # complex, (echo, item, *space)
    order: Sequence[int]  # of the echoes in time
    mask: Array | None  # (item, *space)

    def planes(self, items: np.ndarray, index: Index) -> tuple[list[Array], Array | None]:
        """That part of each echo, in order of time, and of the mask."""
        numbers = items.tolist()
        key = (slice(min(numbers), max(numbers) + 1), *index, ...)
        values, items = self.values[(slice(None), *key)], items - min(numbers)
        if len(index) > 1:  # one copy for all echoes, or a launch would make one for each
            values = compact(values)
        values = of_items(values, items, axis=1)
        mask = None if self.mask is None else of_items(self.mask[key], items)
        return [values[k, ...] for k in self.order], mask


class EchoReader(NamedTuple):
    """Some items of a batch, which share their samples. Each array has an entry for each."""

    echoes: Echoes
    density: float  # the share of voxels with signal, rounded up
    items: np.ndarray
    scale: np.ndarray  # a power of two that brings bright tissue near 1
    sign: np.ndarray
    least_tissue: np.ndarray  # voxels above this energy speak for the image
    bright_first_echo: np.ndarray  # its energy in bright tissue
    errors: np.ndarray | None = None  # of the echoes with that sign, as [item, echo, term]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.echoes.values.shape[2:])

    def select(self, which: np.ndarray) -> "EchoReader":
        return EchoReader._make([*self[:2], *(x if x is None else x[which] for x in self[2:])])

    def with_both_signs(self) -> "EchoReader":
        """The items, and then their conjugates."""
        both = self.select(np.arange(2 * len(self.items)) % len(self.items))
        return both._replace(sign=np.concatenate([self.sign, -self.sign]))

    def sample(self, size: int = SAMPLE_SIZE) -> Index:
        """A regular sample with up to `size` usable voxels."""
        return sample_index(self.shape, int(size / self.density))

    def slices(self) -> Index:
        """A few whole slices, for what a voxel's next neighbours have to show."""
        per_slice = max(self.density * math.prod(self.shape[1:]), 1)
        return sample_index(self.shape[:1], math.ceil(_IN_WHOLE_SLICES / per_slice))

    def read(self, index: Index = ()) -> Signals:
        planes, mask = self.echoes.planes(self.items, index)
        signals = preparation.prepare(planes, mask, per_item(self.scale), per_item(self.sign))
        if self.errors is None:
            return signals
        return without_errors(signals, self.errors, self.coordinates(index))

    def coordinates(self, index: Index) -> Coordinates:
        return coordinates_of(self.shape, index)


def checked_echoes(echoes: Any, model: SignalModel, echo_axis: Any = None) -> Array:
    """Complex echoes along the first axis. `echo_axis` is None for a call that has none."""
    require_model(model)
    if isinstance(echoes, str) or hasattr(echoes, "echo_times") or hasattr(echoes, "__fspath__"):
        raise TypeError(
            "echoes must be an array; read a file with csi_gpu.load and pass its .echoes."
        )
    echoes = as_array(echoes)
    xp, count, shape = array_namespace(echoes), len(model.echo_times), tuple(echoes.shape)
    if echoes.dtype not in (xp.complex64, xp.complex128):
        if "complex" in str(echoes.dtype):
            raise TypeError(f"echoes are {echoes.dtype}; convert them to complex64 or complex128.")
        raise TypeError(
            f"echoes are real ({echoes.dtype}), but separation needs complex data with phase; "
            "pass magnitude * exp(1j * phase), or real + 1j * imaginary. Without phase, use "
            "separate_magnitudes."
        )
    own = (
        0
        if echo_axis is None or not shape
        else checks.axis(echo_axis, "echo_axis", "echoes", shape)
    )
    if not shape or shape[own] != count:
        remedy = f"pass one echo time for each entry of axis {own}"
        if axes := [axis for axis, size in enumerate(shape) if size == count]:
            remedy = f"the echo axis must come first: use moveaxis(echoes, {axes[-1]}, 0)"
            remedy = remedy if echo_axis is None else f"name their axis, as in echo_axis={axes[-1]}"
        raise ValueError(f"echoes have shape {shape}, but there are {count} echo times; {remedy}.")
    if 0 in shape:
        raise ValueError(f"echoes have shape {shape}, which holds no voxels; pass an image.")
    return xp.moveaxis(echoes, own, 0) if own else echoes


def survey(echoes: Echoes, items: np.ndarray, needs_phase: bool = True) -> list[EchoReader]:
    """Readers for these items, one for each density. Echoes without phase are refused."""
    scale, density = brightness(echoes, items, needs_phase)
    steps = (int(-math.log(share, _DENSITY_STEP)) if share else 0 for share in density.tolist())
    readers = []
    for step, which in alike(steps).items():
        ones = np.ones(len(which))
        reader = EchoReader(echoes, _DENSITY_STEP**-step, items[which], scale[which], *[ones] * 3)
        sample = reader.read(reader.sample())
        energies = preparation.energies(sample, largest_number(sample.energy))
        energy, first = quantiles_of(energies, _BRIGHT)
        readers.append(reader._replace(least_tissue=_TISSUE * energy, bright_first_echo=first))
    return readers


def as_one_item(
    echoes: Array, model: SignalModel, mask: Array | None = None, needs_phase: bool = True
) -> EchoReader:
    """All voxels, behind an axis of one item."""
    mask = None if mask is None else mask[None, ...]
    batch = Echoes(echoes[:, None, ...], time_order(model), mask)
    return survey(batch, np.zeros(1, int), needs_phase)[0]


def brightness(echoes: Echoes, items: np.ndarray, needs_phase: bool) -> tuple[np.ndarray, ...]:
    """The scale of each item, and the share of its voxels that have signal."""
    index = sample_index(tuple(echoes.values.shape[2:]))
    found = _peaks(echoes, items, index)
    if index and (missed := found[2] < _FEWEST_SAMPLED).any():
        found[:, missed] = _peaks(echoes, items[missed], ())
    scale, size, used, real, imag = found
    if needs_phase and ((used > 0) & (real * imag == 0)).any():
        raise ValueError(
            "echoes are complex but carry no phase, as if magnitudes had been cast to complex; "
            "export the phase too and pass magnitude * exp(1j * phase), or use separate_magnitudes."
        )
    return scale, used / size


def _peaks(echoes: Echoes, items: np.ndarray, index: Index) -> np.ndarray:
    """The scale, and the voxels: all, the usable, and those with a real or an imaginary part."""
    planes, mask = echoes.planes(items, index)
    huge = largest_number(planes[0])
    peaks, counts = preparation.peaks(planes, mask, huge)
    exponent, limit = np.frexp(quantiles_of(peaks, _BRIGHT))[1], math.frexp(huge)[1] - 8
    size = np.full(exponent.shape, math.prod(planes[0].shape[1:]))
    return np.concatenate([2.0 ** -exponent.clip(-limit, limit), size, totals(counts)])

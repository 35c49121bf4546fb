"""The caller's echoes, checked, and read in parts as the kernels take them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import checks
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.replay import dense
from csi_gpu.data.items import of_items, picked
from csi_gpu.data.polynomials import Coordinates, coefficients_of, coordinates_of, without_errors
from csi_gpu.data.sampling import SAMPLE_SIZE, Index, sample_index
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, require_model

_IN_WHOLE_SLICES = 30_000  # voxels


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
            values = dense(values)
        values = of_items(values, items, axis=1)
        mask = None if self.mask is None else of_items(self.mask[key], items)
        return [values[k, ...] for k in self.order], mask


class EchoReader(NamedTuple):
    """Some items of a batch, which share their samples. The numbers after `items` are `PerItem`."""

    echoes: Echoes
    density: float  # the share of voxels with signal, rounded up
    items: np.ndarray
    scale: Any  # a power of two that brings bright tissue near 1; on the device
    sign: Any
    least_tissue: Any = None  # voxels above this energy speak for the image
    bright_first_echo: Any = None  # its energy in bright tissue
    errors: Any = None  # of the echoes with that sign

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.echoes.values.shape[2:])

    def select(self, which: np.ndarray) -> "EchoReader":
        if which.tolist() == list(range(len(self.items))):
            return self
        numbers = (picked(x, which) for x in self[3:])
        return EchoReader(self.echoes, self.density, self.items[which], *numbers)

    def signed(self, signs: np.ndarray | float, errors: np.ndarray | None = None) -> "EchoReader":
        """With its signs, which the host has, times these; and with these errors."""
        own = None if errors is None else coefficients_of(errors)
        return self._replace(sign=per_item(signs * self.sign.values[:, 0]), errors=own)

    def sample(self, size: int = SAMPLE_SIZE) -> Index:
        """A regular sample with up to `size` usable voxels."""
        return sample_index(self.shape, int(size / self.density))

    def slices(self) -> Index:
        """A few whole slices, for what a voxel's next neighbours have to show."""
        per_slice = max(self.density * math.prod(self.shape[1:]), 1)
        return sample_index(self.shape[:1], math.ceil(_IN_WHOLE_SLICES / per_slice))

    def read(self, index: Index = ()) -> Signals:
        planes, mask = self.echoes.planes(self.items, index)
        signals = preparation.prepare(planes, mask, self.scale, self.sign)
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

"""The caller's echoes, checked, and read in parts as the kernels take them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import checks
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.arrays import dense
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.data.items import take_items, take_numbers
from csi_gpu.data.polynomials import Coordinates, coefficients_of, coordinates_of, remove_errors
from csi_gpu.data.sampling import Index, sample_index
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, require_model
from csi_gpu.tuning import samples as tuned


class Echoes(NamedTuple):
    """A whole batch."""

    values: Array  # complex, (echo, item, *space)
    order: Sequence[int]  # of the echoes in time
    mask: Array | None  # (item, *space)

    def planes(self, items: np.ndarray, index: Index) -> tuple[list[Array], Array | None]:
        """Return that part of each echo, in order of time, and of the mask."""
        first = int(items.min())
        key = (slice(first, int(items.max()) + 1), *index, ...)
        values = self.values[(slice(None), *key)]
        if len(index) > 1:  # one copy for all echoes, or a launch would make one for each
            values = dense(values)
        values = take_items(values, items - first, axis=1)
        mask = None if self.mask is None else take_items(self.mask[key], items - first)
        return [values[k, ...] for k in self.order], mask


class EchoReader(NamedTuple):
    """Some items of a batch, which share their samples."""

    echoes: Echoes
    density: float  # the share of voxels with signal, rounded up
    items: np.ndarray  # their indices in the batch
    scale: EachItem  # a power of two that brings bright tissue near 1
    unit: EachItem  # its inverse
    sign: EachItem  # −1 to conjugate
    least_tissue: EachItem = None  # voxels above this energy speak for the image
    bright_first_echo: EachItem = None  # its energy in bright tissue
    errors: EachItem = None  # of the echoes with that sign, if any are to be removed

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.echoes.values.shape[2:])

    def select(self, places: np.ndarray) -> "EchoReader":
        """Take the items at those places among this reader's own."""
        if places.tolist() == list(range(len(self.items))):
            return self
        taken = {name: take_numbers(x, places) for name, x in self._asdict().items()}
        return EchoReader(**taken)._replace(items=self.items[places])

    def signed(self, signs: np.ndarray | float, errors: np.ndarray | None = None) -> "EchoReader":
        """Multiply the signs by these, and remove these errors in place of any others."""
        own = None if errors is None else coefficients_of(errors)
        return self._replace(sign=per_item(signs * self.sign.values[:, 0]), errors=own)

    def sample(self, size: int = tuned.USUAL_SAMPLE_VOXELS) -> Index:
        """Choose a regular sample with up to `size` usable voxels."""
        return sample_index(self.shape, int(size / self.density))

    def slices(self) -> Index:
        """Choose a few whole slices, for what a voxel's next neighbours have to show."""
        per_slice = max(self.density * math.prod(self.shape[1:]), 1)
        return sample_index(self.shape[:1], math.ceil(tuned.WHOLE_SLICES_VOXELS / per_slice))

    def read(self, index: Index = ()) -> Signals:
        planes, mask = self.echoes.planes(self.items, index)
        signals = preparation.prepare(planes, mask, self.scale, self.sign)
        if self.errors is None:
            return signals
        return remove_errors(signals, self.errors, self.coordinates(index))

    def coordinates(self, index: Index) -> Coordinates:
        return coordinates_of(self.shape, index)


def check_echoes(echoes: Any, model: SignalModel, echo_axis: Any = None) -> Array:
    """Return complex echoes along the first axis. `echo_axis` is None for a call that has none."""
    require_model(model)
    if isinstance(echoes, str) or hasattr(echoes, "echo_times") or hasattr(echoes, "__fspath__"):
        raise TypeError(
            "echoes must be an array; read a file with csi_gpu.load and pass its .echoes."
        )
    echoes = as_array(echoes)
    xp = array_namespace(echoes)
    count = len(model.echo_times)
    shape = tuple(echoes.shape)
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

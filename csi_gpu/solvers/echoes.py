"""The caller's echoes, checked, and read in parts as the kernels take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array
from csi_gpu.kernels import preparation
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, require_model, time_order
from csi_gpu.solvers.polynomials import Coordinates, EchoErrors, coordinates_of
from csi_gpu.solvers.sampling import SAMPLE_SIZE, quantile, sample_index

Index = tuple[slice, ...]
_IN_WHOLE_SLICES = 30_000  # voxels
_BRIGHT, _TISSUE = 0.99, 0.04  # the quantile of bright tissue, and the share of its energy in any
_FEWEST_SAMPLED = 200  # a sample with fewer usable voxels has missed the object


@dataclass(frozen=True)
class EchoReader:
    echoes: Sequence[Array]  # complex, in order of time
    mask: Array | None
    scale: float  # a power of two that brings bright tissue near 1
    density: float  # the share of voxels with signal
    least_tissue: float = 0.0  # voxels above this energy speak for the image
    sign: float = 1.0
    errors: EchoErrors | None = None  # of the echoes with that sign

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.echoes[0].shape)

    def conjugated(self, really: bool = True) -> "EchoReader":
        return replace(self, sign=-self.sign) if really else self

    def sample(self, size: int = SAMPLE_SIZE) -> Index:
        """A regular sample with about `size` usable voxels."""
        return sample_index(self.shape, int(size / max(self.density, 1e-6)))

    def slices(self) -> Index:
        """A few whole slices, for what a voxel's next neighbours have to show."""
        per_slice = max(self.density * math.prod(self.shape[1:]), 1)
        return sample_index(self.shape[:1], math.ceil(_IN_WHOLE_SLICES / per_slice))

    def read(self, index: Index = ()) -> Signals:
        key = (*index, ...)
        mask = None if self.mask is None else self.mask[key]
        signals = preparation.prepare([z[key] for z in self.echoes], mask, self.scale, self.sign)
        return (
            signals if self.errors is None else self.errors.remove(signals, self.coordinates(index))
        )

    def coordinates(self, index: Index) -> Coordinates:
        index = (*index, *[slice(None)] * (3 - len(index)))
        return Coordinates(
            x[part] for x, part in zip(coordinates_of(self.shape), index, strict=True)
        )


def checked_echoes(echoes: Any, model: SignalModel) -> Array:
    """Complex echoes, first axis first, left where they are."""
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
            "pass magnitude * exp(1j * phase), or real + 1j * imaginary."
        )
    if not shape or shape[0] != count:
        axes = [axis for axis, size in enumerate(shape) if size == count]
        remedy = (
            f"the echo axis must come first: use moveaxis(echoes, {axes[-1]}, 0)"
            if axes
            else "pass one echo time for each entry of the first axis"
        )
        raise ValueError(f"echoes have shape {shape}, but there are {count} echo times; {remedy}.")
    if 0 in shape:
        raise ValueError(f"echoes have shape {shape}, which holds no voxels; pass an image.")
    return echoes


def in_time_order(echoes: Array, model: SignalModel) -> list[Array]:
    return [echoes[index, ...] for index in time_order(model)]


def survey(echoes: Sequence[Array], mask: Array | None, needs_phase: bool = True) -> EchoReader:
    """Measure the brightness of the echoes, and refuse them if they carry no phase."""
    xp, shape = array_namespace(echoes[0]), echoes[0].shape
    for key in (sample_index(shape), (...,)):
        real, imag = preparation.peaks(
            [z[key] for z in echoes], None if mask is None else mask[key]
        )
        peak = xp.maximum(real, imag)
        usable = peak > 0
        used, *parts = read(xp.count_nonzero(usable), xp.max(real), xp.max(imag))
        if used >= _FEWEST_SAMPLED or math.prod(shape) <= SAMPLE_SIZE:
            break
    if needs_phase and used and min(parts) == 0:
        raise ValueError(
            "echoes are complex but carry no phase, as if magnitudes had been cast to complex; "
            "export the phase too and pass magnitude * exp(1j * phase)."
        )
    exponent = math.frexp(quantile(peak, usable, _BRIGHT))[1]
    if real.dtype == xp.float32:
        exponent = max(-120, min(exponent, 120))
    reader = EchoReader(echoes, mask, math.ldexp(1.0, -exponent), used / math.prod(peak.shape))
    energy = reader.read(reader.sample()).energy
    return replace(reader, least_tissue=_TISSUE * quantile(energy, energy > 0, _BRIGHT))

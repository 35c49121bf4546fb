"""Numerical phantoms with known truth, as NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csi_gpu.model.signal_model import SignalModel
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA
from csi_gpu.separation.operators import forward

__all__ = ["Phantom", "body", "limbs", "vials"]

_AIR_PPM = 9.4  # the susceptibility of air relative to tissue
Grid = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Phantom:
    """True maps. Change one with `dataclasses.replace`, for example to add a field.

    Attributes:
        concentrations: Real, of shape (species, *space): water, fat and any silicone.
        fieldmap, r2star: Hz and 1/s.
        labels: A number for each tissue; 0 for air.

    Example:
        >>> import csi_gpu
        >>> from dataclasses import replace
        >>> body = csi_gpu.phantoms.body((32, 32))
        >>> with_iron = replace(body, r2star=body.r2star + 300 * (body.labels == 4))
        >>> with_iron.echoes(csi_gpu.SignalModel([0.001, 0.002, 0.003], 3.0), snr=50).shape
        (3, 32, 32)
    """

    concentrations: np.ndarray
    fieldmap: np.ndarray
    r2star: np.ndarray
    labels: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        """Where there is tissue."""
        return np.asarray(self.labels > 0)

    @property
    def pdff(self) -> np.ndarray:
        """The true fat fraction; zero in air."""
        return np.asarray(
            self.concentrations[1] / np.where(self.mask, self.concentrations.sum(axis=0), 1)
        )

    def echoes(
        self, model: SignalModel, snr: float = math.inf, seed: int = 0, dtype: type = np.complex64
    ) -> np.ndarray:
        """Return the phantom's signal, with a smooth receive phase.

        Args:
            model: With as many species as the phantom.
            snr: Each real component gets noise of 1/snr. Tissue has a signal of up to 1.
            seed: Of that noise.
            dtype: A complex one.

        Returns:
            Echoes of shape (echo, *space).
        """
        _, y, x = _grid(self.labels.shape)
        phase = np.exp(1j * (0.7 + 0.8 * x - 0.5 * y)).reshape(-1, *self.labels.shape[-2:])[0]
        signal = forward(
            self.concentrations.astype(dtype) * phase.astype(dtype),
            model,
            self.fieldmap,
            self.r2star,
        )
        if snr < math.inf:
            parts = signal.view(signal.real.dtype)
            random = np.random.default_rng(seed)
            for echo in parts:
                echo += random.standard_normal(echo.shape, np.float32) / np.float32(snr)
        return np.asarray(signal)


def vials(
    shape: Sequence[int] = (128, 128),
    fractions: Sequence[float] = (0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1),
    *,
    field_span: float = 300.0,
    silicone: bool = False,
) -> Phantom:
    """Make vials in a bath of water.

    Args:
        shape: (y, x) or (z, y, x).
        fractions: The fat fraction of each vial.
        field_span: Hz over which the smooth field ranges in tissue.
        silicone: Add a third species, and a last vial filled with it.

    Returns:
        A `Phantom` with the label 1 for the bath, and 2 onwards for the vials.

    Raises:
        ValueError: `shape` does not have two or three axes.

    Example:
        >>> import csi_gpu
        >>> phantom = csi_gpu.phantoms.vials((64, 64), fractions=[0.1, 0.4])
        >>> round(float(phantom.pdff[phantom.labels == 3].mean()), 2)
        0.4
    """
    z, y, x = _grid(shape)
    tissues = [(_ellipse(y, x, y0=0, x0=0, height=0.92, width=0.92), (1.0, 0.0, 0.0), 15.0)]
    contents = [(1 - f, f, 0.0) for f in fractions] + [(0.0, 0.0, 1.0)] * silicone
    for i, content in enumerate(contents):  # a sunflower spiral packs any number evenly
        radius = 0.74 * math.sqrt((i + 0.5) / len(contents))
        angle = 2.39996 * i
        size = 0.5 / math.sqrt(max(len(contents), 4))
        inside = _ellipse(
            y, x, y0=radius * math.sin(angle), x0=radius * math.cos(angle), height=size, width=size
        )
        tissues.append((inside, content, 25 + 30 * (1 - content[0])))
    return _paint(shape, tissues, 2 + silicone, (z, y, x), field_span)


def body(
    shape: Sequence[int] = (128, 128),
    *,
    field_span: float = 400.0,
    air_field_strength: float = 0.0,
    voxel_size: Sequence[float] | None = None,
) -> Phantom:
    """Make an abdomen with a fatty liver and pockets of gas.

    Args:
        shape: (y, x) or (z, y, x).
        field_span: Hz over which the smooth field ranges in tissue.
        air_field_strength: Tesla. Unless it is zero, the gas adds its dipole field.
        voxel_size: Millimetres in array order, which shape that field.

    Returns:
        A `Phantom` with the labels 1 to 6: subcutaneous fat, muscle, visceral fat, liver, spleen
        and marrow.

    Raises:
        ValueError: `shape` does not have two or three axes.

    Example:
        >>> import csi_gpu
        >>> body = csi_gpu.phantoms.body((8, 64, 64))
        >>> round(float(body.pdff[body.labels == 4].mean()), 3)
        0.153
    """
    z, y, x = _grid(shape)
    taper = np.sqrt(1 - 0.5 * z**2)
    tissues = [
        (_ellipse(y, x, y0=0, x0=0, height=0.72, width=0.92), (0.06, 0.94), 45.0),
        (_ellipse(y, x, y0=0, x0=0, height=0.60, width=0.81), (0.78, 0.02), 33.0),
        (_ellipse(y, x, y0=-0.02, x0=0, height=0.50, width=0.71), (0.12, 0.83), 50.0),
        (
            _ellipse(y, x, y0=-0.05, x0=-0.30, height=0.36 * taper, width=0.35 * taper),
            (0.72, 0.13),
            60.0,
        ),
        (
            _ellipse(y, x, y0=0.14, x0=0.46, height=0.20 * taper, width=0.15 * taper),
            (0.90, 0.0),
            25.0,
        ),
        (_ellipse(y, x, y0=0.36, x0=0.04, height=0.12, width=0.12), (0.35, 0.35), 130.0),
    ]
    gas = ((y + 0.22) ** 2 + (x - 0.30) ** 2 + (0.3 * z) ** 2 < 0.11**2) | (
        (y - 0.05) ** 2 + (x - 0.18) ** 2 + (0.3 * z - 0.1) ** 2 < 0.06**2
    )
    phantom = _paint(shape, tissues, 2, grid=(z, y, x), field_span=field_span, air=gas)
    if air_field_strength:
        hz = _AIR_PPM * HZ_PER_PPM_AND_TESLA * air_field_strength
        phantom.fieldmap[...] += hz * _dipole_field(
            gas.reshape(shape), voxel_size or [1] * len(shape)
        )
    return phantom


def limbs(shape: Sequence[int] = (96, 128), *, field_span: float = 900.0) -> Phantom:
    """Make two legs that do not touch, so that no neighbour ties their fields.

    Args:
        shape: (y, x) or (z, y, x).
        field_span: Hz over which the smooth field ranges in tissue.

    Returns:
        A `Phantom` with the labels 1 to 4: fat, muscle, fatty muscle and marrow.

    Raises:
        ValueError: `shape` does not have two or three axes.

    Example:
        >>> import csi_gpu
        >>> csi_gpu.phantoms.limbs().concentrations.shape
        (2, 96, 128)
    """
    z, y, x = _grid(shape)
    side = np.abs(x) - 0.5
    tissues = [
        (_ellipse(y, side, y0=0, x0=0, height=0.80, width=0.42), (0.07, 0.93), 45.0),
        (_ellipse(y, side, y0=0, x0=0, height=0.64, width=0.33), (0.87, 0.03), 33.0),
        (_ellipse(y, side, y0=0.3, x0=0.05, height=0.22, width=0.15), (0.63, 0.27), 40.0),
        (_ellipse(y, side, y0=-0.2, x0=0, height=0.16, width=0.09), (0.15, 0.85), 60.0),
    ]
    return _paint(shape, tissues, 2, (z, y, x), field_span)


def _grid(shape: Sequence[int]) -> Grid:
    """Open coordinates along z, y and x, from −1 to 1."""
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"shape is {tuple(shape)}; pass (y, x) or (z, y, x).")
    return np.ix_(*((2 * np.arange(n, dtype=float) - (n - 1)) / n for n in (1, *shape)[-3:]))


def _ellipse(
    y: np.ndarray, x: np.ndarray, y0: float, x0: float, height: object, width: object
) -> np.ndarray:
    return np.asarray(((y - y0) / height) ** 2 + ((x - x0) / width) ** 2 < 1)


def _paint(
    shape: Sequence[int],
    tissues: Sequence[tuple[np.ndarray, Sequence[float], float]],
    species: int,
    grid: Grid,
    field_span: float,
    air: np.ndarray | bool = False,
) -> Phantom:
    """Later tissues cover earlier ones. The field is smooth and spans `field_span` over them."""
    z, y, x = grid
    labels = np.zeros((1, *shape)[-3:], np.uint8)
    for label, (inside, _, _) in enumerate(tissues, start=1):
        np.copyto(labels, label, where=inside & np.logical_not(air))
    amounts = np.array([[0.0] * species, *(content[:species] for _, content, _ in tissues)]).T
    r2stars = np.array([0.0, *(r2star for _, _, r2star in tissues)])
    field = x + 0.5 * y**2 + 0.3 * x * y + 0.2 * np.sin(2.5 * y) + 0.2 * z
    low = field[labels > 0].min(initial=np.inf)
    high = field[labels > 0].max(initial=-np.inf)
    field = field_span * ((field - low) / (high - low) - 0.5) if high > low else 0 * field
    labels = labels.reshape(shape)
    return Phantom(amounts[:, labels], field.reshape(shape), r2stars[labels], labels)


def _dipole_field(source: np.ndarray, voxel_size: Sequence[float]) -> np.ndarray:
    """Return the relative field of a unit susceptibility, with B0 along the first axis."""
    axes = range(source.ndim)
    padded = [2 * n for n in source.shape]
    k = np.ix_(*(np.fft.fftfreq(n, size) for n, size in zip(padded, voxel_size, strict=True)))
    kernel = 1 / 3 - k[0] ** 2 / np.maximum(sum(part**2 for part in k), 1e-30)
    kernel.flat[0] = 0
    field = np.fft.ifftn(kernel * np.fft.fftn(source, padded, axes)).real
    return np.asarray(field[tuple(slice(n) for n in source.shape)])

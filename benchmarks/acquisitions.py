"""Undersampled k-space of given echoes, from a ring of coils. Each echo has samples of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

COILS = 8
_CENTRE = {"lines": 4, "points": 7}  # the radius within which all of k-space is sampled


class Acquisition(NamedTuple):
    kspace: np.ndarray  # (echo, coil, ...)
    coils: np.ndarray
    forward: Callable
    adjoint: Callable
    normal: Callable
    trajectory: np.ndarray | None = None  # (echo, spoke, sample, y and x), in radians per voxel


def simulate_coils(shape: tuple[int, ...]) -> np.ndarray:
    """Give the fields of wires around the plane, in two rows along z. Their squares sum to 1."""
    *z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    coils = []
    for number in range(COILS):
        wire = 1.45 * np.exp(2j * np.pi * (number + 0.5) / COILS)
        along = np.exp(-0.5 * (z[0] - 0.6 * (-1) ** number) ** 2) if z else 1
        coils.append(along * wire / (wire - x - 1j * y))
    return (coils / np.linalg.norm(coils, axis=0)).astype(np.complex64)


def acquire(echoes: np.ndarray, kind: str, acceleration: float, noise: float) -> Acquisition:
    """Sample "lines" along x, "points" of the first two axes of space, or "radial" spokes."""
    random = np.random.default_rng(0)
    coils = simulate_coils(echoes.shape[1:])
    if kind == "radial":
        scan = _sample_spokes(coils, len(echoes), acceleration)
        sampled = 1
    else:
        sampled = draw_samples(echoes.shape, kind, acceleration, random)
        scan = sample_grid(coils, sampled)
    clean = scan.forward(echoes)
    noisy = clean + noise * sampled * (random.standard_normal((*clean.shape, 2)) @ [1, 1j])
    return scan._replace(kspace=noisy.astype(np.complex64))


def draw_samples(shape: tuple[int, ...], kind: str, acceleration: float, random) -> np.ndarray:
    """Their density falls away from the centre. They are (echo, 1, *space), in the FFT's order."""
    echoes, *space = shape
    axes = [len(space) - 2] if kind == "lines" else [0, 1]
    sizes = [n if axis in axes else 1 for axis, n in enumerate(space)]
    k = np.meshgrid(*map(fft.fftfreq, sizes), indexing="ij")
    radius = np.linalg.norm(k, axis=0)
    ranks = random.exponential(size=(echoes, *sizes)) * (0.1 + radius) ** 1.5
    ranks[:, np.max([abs(x * n) for x, n in zip(k, sizes, strict=True)], 0) <= _CENTRE[kind]] = 0
    limits = np.quantile(ranks, 1 / acceleration, range(1, ranks.ndim), keepdims=True)
    return (ranks <= limits)[:, None]


def sample_grid(coils: np.ndarray, sampled: np.ndarray) -> Acquisition:
    axes = range(1 - coils.ndim, 0)

    def forward(x):
        return sampled * fft.fftn(coils * x[:, None], axes=axes, norm="ortho")

    def adjoint(y):
        return np.sum(coils.conj() * fft.ifftn(sampled * y, axes=axes, norm="ortho"), axis=1)

    return Acquisition(None, coils, forward, adjoint, normal=lambda x: adjoint(forward(x)))


def _sample_spokes(coils: np.ndarray, echoes: int, acceleration: float) -> Acquisition:
    import finufft

    shape = coils.shape[1:]
    double = [2 * n for n in shape]
    spokes = round(max(shape) / acceleration)
    angles = np.pi * np.arange(spokes * echoes).reshape(spokes, echoes).T / (spokes * echoes)
    directions = np.stack([np.sin(angles), np.cos(angles)], axis=-1)[:, :, None]
    trajectory = directions * 2 * np.pi * fft.fftshift(fft.fftfreq(max(double)))[:, None]
    points = [np.ascontiguousarray(own.reshape(-1, 2).T) for own in trajectory]
    scale = (2 * np.prod(shape)) ** -0.5

    def forward(x):
        images = (coils * x[:, None]).astype(complex)
        return scale * np.array(
            [finufft.nufft2d2(*k, x) for k, x in zip(points, images, strict=True)]
        )

    def adjoint(y):
        pairs = zip(points, y.astype(complex), strict=True)
        images = np.array([finufft.nufft2d1(*k, samples, shape) for k, samples in pairs])
        return scale * np.sum(coils.conj() * images, axis=1)

    ones = np.full(points[0].shape[1], scale**2, complex)
    spreads = [fft.ifftshift(finufft.nufft2d1(*k, ones, tuple(double))) for k in points]
    transfer = fft.fft2(spreads).real.astype(np.float32)[:, None]

    def normal(x):
        """AᴴA is a convolution, which an FFT of twice the size does exactly."""
        wide = fft.ifft2(transfer * fft.fft2(coils * x[:, None], double))
        return np.sum(coils.conj() * wide[..., : shape[0], : shape[1]], axis=1)

    return Acquisition(None, coils, forward, adjoint, normal, trajectory)

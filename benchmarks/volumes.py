"""Subjects in three dimensions, whose field follows from their magnetic susceptibility."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from benchmarks import kspace
from benchmarks.subjects import BODY_FAT, LIVER_FAT, SPINS, WATER, Subject, abdomen, axes

_IN_TISSUE, _FAT_ABOVE_TISSUE = -9.4, 0.6  # ppm of susceptibility, beside air
_LIVER_DENSITY = 0.8
_GRID = 96  # points along each axis on which the field is found; the subject fills the middle half


@dataclass(frozen=True)
class Volume:
    slices: list[Subject]
    pdff: np.ndarray
    tissue: np.ndarray  # voxels clear of the air
    muscle: np.ndarray  # those clear of fat too
    voxel_size: tuple[float, float, float]

    def scan(self, protocol: kspace.Protocol, snr: float, seed: int = 0) -> np.ndarray:
        """Echoes as (echo, z, y, x)."""
        clean = np.stack([kspace.scan(subject, protocol) for subject in self.slices], axis=1)
        return kspace.noisy(clean, snr, seed)


def thighs(size: int = 192, slices: int = 4, visit: int = 0) -> Volume:
    """Two legs that narrow towards the knees, in 400 mm, after a shim of first order."""
    thickness = 8.0
    z = (np.arange(slices)[:, None, None] - (slices - 1) / 2) * thickness / 200
    y, x = axes(size * SPINS)
    is_leg, water, fat = _legs(z, y, x, visit)
    field = _field(z, y, x, visit)
    smooth = field - _susceptibility(z, y, x, visit) / 3
    ppm = _shimmed(field, is_leg, z, y, x)
    slope = np.gradient(_shimmed(smooth, is_leg, z, y, x), axis=0)
    stack = [
        Subject([(WATER, water[i]), (BODY_FAT, fat[i])], ppm[i], slope[i], 35.0, {})
        for i in range(slices)
    ]
    water, fat = (m.reshape(slices, size, SPINS, size, SPINS).mean((2, 4)) for m in (water, fat))
    pdff = fat / np.maximum(water + fat, 1e-9)
    tissue = ndimage.minimum_filter(water + fat, (1, 3, 3)) > 0.5
    muscle = tissue & (ndimage.maximum_filter(pdff, (1, 5, 5)) < 0.1)
    return Volume(stack, pdff, tissue, muscle, (thickness, 400 / size, 400 / size))


class Liver(NamedTuple):
    echoes: np.ndarray  # without noise
    liver: np.ndarray  # clear of its edge, and of the lesion
    lesion: np.ndarray


def liver(pdff: float, protocol: kspace.Protocol, slices: int = 32) -> Liver:
    """An abdomen that drifts sideways along z. A lesion of 4 × 4 × 3 has 20 points more fat."""
    subject = abdomen(pdff)
    region = subject.regions["liver"].voxels
    y, x = np.mean(np.nonzero(region), axis=1).astype(int)
    spot = np.zeros_like(region)
    spot[y : y + 4, x : x + 4] = True
    moved = 0.2 * _LIVER_DENSITY * np.kron(spot, np.ones((SPINS, SPINS)))
    spotted = replace(subject, densities=[*subject.densities, (WATER, -moved), (LIVER_FAT, moved)])
    has_lesion = abs(np.arange(slices) - slices // 2) <= 1
    plain, with_lesion = (kspace.scan(each, protocol) for each in (subject, spotted))
    drifts = np.round(3 * np.cos(np.linspace(-np.pi, np.pi, slices))).astype(int)

    def stack(images):
        return np.stack([np.roll(*each, axis=-1) for each in zip(images, drifts, strict=True)], -3)

    echoes = stack([with_lesion if flag else plain for flag in has_lesion])
    lesion = stack([spot & flag for flag in has_lesion])
    clear = stack([region] * slices) & ~ndimage.binary_dilation(lesion, iterations=2)
    return Liver(echoes.astype(np.complex64), liver=clear, lesion=lesion)


def dipole_field(susceptibility: np.ndarray) -> np.ndarray:
    """In the same unit, for B0 along the first axis, cubic voxels and a periodic volume."""
    kz, ky, kx = np.meshgrid(*map(fft.fftfreq, susceptibility.shape), indexing="ij", sparse=True)
    dipole = 1 / 3 - kz**2 / np.maximum(kz**2 + ky**2 + kx**2, 1e-30)
    dipole[0, 0, 0] = 0
    return fft.ifftn(dipole * fft.fftn(susceptibility)).real


def _legs(z: np.ndarray, y: np.ndarray, x: np.ndarray, visit: int) -> tuple[np.ndarray, ...]:
    """Where they are, and the densities of water and of fat."""
    apart, down = np.random.default_rng(visit).uniform(-0.03, 0.03, 2)
    place = (abs(x) - 0.47 - apart + 1j * (y - down)) / (0.38 - 0.09 * np.clip(z, -0.4, 1))
    leg = (abs(place) < 1) & (abs(z) < 1.2)
    bone = abs(place - 0.1 + 0.15j)
    is_septum = abs(np.sin(1.5 * np.angle(place) + 2 * abs(place))) * abs(place) < 0.03
    is_fat = (abs(place + 0.06) > 0.78) | (bone < 0.11) | is_septum
    density = leg * ((bone < 0.11) | (bone > 0.17)) * np.where(is_fat, 1.0, 0.75)
    share = np.where(is_fat, 0.9, 0.04)
    return leg, density * (1 - share), density * share


def _susceptibility(z: np.ndarray, y: np.ndarray, x: np.ndarray, visit: int) -> np.ndarray:
    is_leg, _, fat = _legs(z, y, x, visit)
    return _IN_TISSUE * is_leg + _FAT_ABOVE_TISSUE * fat


def _field(z: np.ndarray, y: np.ndarray, x: np.ndarray, visit: int) -> np.ndarray:
    """Across a wall along B0, it steps by a third of the susceptibility. The rest is smooth."""
    line = 2 * axes(_GRID)[0][:, 0]
    grid = np.meshgrid(line, line, line, indexing="ij", sparse=True)
    blurred = ndimage.gaussian_filter(_susceptibility(*grid, visit), 1.0)
    places = (np.array(np.broadcast_arrays(z, y, x)) + 2) * _GRID / 4 - 0.5
    smooth = ndimage.map_coordinates(dipole_field(blurred) - blurred / 3, places, order=1)
    return smooth + _susceptibility(z, y, x, visit) / 3


def _shimmed(ppm: np.ndarray, body: np.ndarray, *places: np.ndarray) -> np.ndarray:
    terms = np.stack(np.broadcast_arrays(1.0, *places), axis=-1)
    return ppm - terms @ np.linalg.lstsq(terms[body], ppm[body], rcond=None)[0]


FEW_ECHOES = {
    "3 T, three echoes in and out of phase": kspace.Protocol(3.0, 3.45, 1.15, 3),
    "1.5 T, three echoes in and out of phase": kspace.Protocol(1.5, 2.38, 2.38, 3),
    "3 T, three echoes a third of a turn apart": kspace.Protocol(3.0, 2.1, 0.77, 3),
    "1.5 T, two echoes, opposed and in phase": kspace.Protocol(1.5, 2.38, 2.38, 2),
    "3 T, two echoes, opposed and in phase": kspace.Protocol(3.0, 1.15, 1.15, 2),
}

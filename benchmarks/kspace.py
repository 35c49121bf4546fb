"""A gradient-echo scanner that samples k-space. It imports nothing from the package.

Its images miss the signal model as real ones do. Fat and off-resonant water are displaced along the
readout, x; edges ring; and a voxel dephases, since it holds several spins with their own fields.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from benchmarks.subjects import SPINS, Subject, axes

HZ_PER_PPM_AT_1T = 42.5775
_WIDEST_PPM = 7.0  # silicone, in a field that is off too


@dataclass(frozen=True)
class Protocol:
    tesla: float
    first_ms: float
    spacing_ms: float
    count: int = 6
    hz_per_pixel: float = 1100.0
    bipolar: bool = False
    delay: float = 0.0  # of the gradient, in samples

    @property
    def times(self) -> np.ndarray:
        return (self.first_ms + self.spacing_ms * np.arange(self.count)) / 1000


CLINICAL = {
    "0.55 T": Protocol(0.55, 2.2, 2.2, hz_per_pixel=600),
    "1.5 T": Protocol(1.5, 1.3, 2.0, hz_per_pixel=700),
    "3 T": Protocol(3.0, 1.1, 0.95, hz_per_pixel=1400),
}
IN_AND_OPPOSED = Protocol(3.0, 1.15, 1.15)


def scan(subject: Subject, protocol: Protocol) -> np.ndarray:
    """Echoes as (echo, y, x), without noise.

    The spins are transformed at a few instants of each readout, and each column of k-space is
    interpolated to the moment at which it is sampled.
    """
    size = subject.ppm.shape[-1] // SPINS
    k = np.fft.fftfreq(size, 1 / size).astype(int)
    turns = _WIDEST_PPM * HZ_PER_PPM_AT_1T * protocol.tesla / protocol.hz_per_pixel
    instants = 0.5 * np.cos(np.linspace(0, np.pi, 6 + round(4 * turns)))
    weights = (-1.0) ** np.arange(len(instants))  # those of Chebyshev's points
    weights[[0, -1]] /= 2
    to_samples = BarycentricInterpolator(instants, np.eye(len(instants)), wi=weights)
    to_centres = np.exp(1j * np.pi * k * (SPINS - 1) / (SPINS * size))
    y, x = axes(size * SPINS)
    coil = (1.15 - 0.3 * np.cos(1.3 * y) + 0.15 * x) * np.exp(1j * (0.7 * y - 0.9 * x * x - 1))
    echoes = []
    for number, echo_time in enumerate(protocol.times):
        direction = (-1) ** (number * protocol.bipolar)
        received = coil * np.exp(1j * np.pi * direction * protocol.delay * x)
        times = echo_time + direction * instants / protocol.hz_per_pixel
        spins = np.array([received * _magnetization(subject, protocol.tesla, t) for t in times])
        spectra = np.fft.fft2(spins)[:, k][:, :, k] * np.outer(to_centres, to_centres)
        echoes.append(np.fft.ifft2(np.einsum("xi,iyx->yx", to_samples(k / size), spectra)))
    return np.array(echoes) / SPINS**2


def noisy(echoes: np.ndarray, snr: float, seed: int = 0) -> np.ndarray:
    """`snr` is that of a full voxel at t = 0. Parallel imaging adds 40% of noise at the centre."""
    y, x = axes(echoes.shape[-1])
    real, imag = np.random.default_rng(seed).standard_normal((2, *echoes.shape))
    sigma = (1 + 0.4 / (1 + 8 * (x * x + y * y)) ** 2) / snr
    return (echoes + sigma * (real + 1j * imag)).astype(np.complex64)


def _magnetization(subject: Subject, tesla: float, time: float) -> np.ndarray:
    turns = HZ_PER_PPM_AT_1T * tesla * time  # per ppm
    chemical = sum(
        density * np.dot(lines.shares, np.exp(2j * np.pi * turns * lines.ppm))
        for lines, density in subject.densities
    )
    through_slice = np.sinc(turns * subject.ppm_through_slice)
    return (
        chemical * through_slice * np.exp(2j * np.pi * turns * subject.ppm - time * subject.r2star)
    )

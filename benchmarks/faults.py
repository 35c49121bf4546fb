"""Scanner faults and processing, for simulated and real echoes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.scenarios import plane
from csi_gpu import phantoms
from csi_gpu.phantoms import Phantom

LIVER = 4  # its label in `phantoms.body`

# The log gain plus i times the phase of echo k, over the image.
ECHO_ERRORS: dict[str, Callable] = {
    "none": lambda k, y, x: 0 * k,
    "first echo, 0.02 rad": lambda k, y, x: 0.02j * (k == 0),
    "first echo, 0.1 rad": lambda k, y, x: 0.1j * (k == 0),
    "first echo, 0.3 rad": lambda k, y, x: 0.3j * (k == 0),
    "first echo, −0.2 + 0.1x": lambda k, y, x: 1j * (k == 0) * (-0.2 + 0.1 * x),
    "fading eddy currents": lambda k, y, x: 1j * 0.4**k * (0.2 + 0.15 * x),
    "two shots": lambda k, y, x: 1j * (k % 2) * (0.1 + 0.25 * x * x - 0.2 * y),
    "three shots": lambda k, y, x: (
        1j * ((k % 3 == 1) * (0.2 * x + 0.15) + (k % 3 == 2) * (0.3 * y * y - 0.25))
    ),
    "bipolar, 3 rad": lambda k, y, x: (
        (-1.0) ** k * (0.03 + 0.05 * x + 1j * (0.2 + 1.5 * x + 0.2 * y + 0.3 * x * x))
    ),
    "bipolar, 12 rad and curved": lambda k, y, x: 1j * (-1.0) ** k * (1.1 + 6 * x - y + x * x),
    "bipolar and first echo": lambda k, y, x: 1j * ((-1.0) ** k * (3 * y - 0.5) + 0.2 * (k == 0)),
}


def with_errors(echoes: np.ndarray, error: Callable) -> np.ndarray:
    k = np.arange(len(echoes)).reshape(-1, *[1] * (echoes.ndim - 1))
    return (echoes * np.exp(error(k, *plane(echoes.shape)))).astype(echoes.dtype)


def liver_of(pdff: float, r2star: float = 60.0, shape: tuple[int, ...] = (128, 128)) -> Phantom:
    body = phantoms.body(shape)
    liver = body.labels == LIVER
    amounts = body.concentrations.copy()
    amounts[:, liver] = 0.85 * np.array([[1 - pdff], [pdff]])
    return replace(body, concentrations=amounts, r2star=np.where(liver, r2star, body.r2star))


def varying_noise(shape: tuple[int, ...]) -> np.ndarray:
    """A factor of 3.5 at the centre and 1 at the edge, as parallel imaging makes it."""
    y, x = plane(shape)
    return 1 + 2.5 * np.exp(-(x * x + y * y) / 0.18)


def spoilt(echoes: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """What a careless export can do to a scan."""
    count = len(echoes)
    bright = np.percentile(np.abs(echoes), 99)
    for first in range(count - 1):
        order = np.arange(count)
        order[[first, first + 1]] = first + 1, first
        yield f"echoes {first + 1} and {first + 2} exchanged", echoes[order]
    for share in (0.05, 0.3, 3):
        yield (
            f"offset of {share:g} of the signal",
            echoes + echoes.dtype.type(share * bright * (1 + 1j)),
        )
    yield "half the phase scale", np.abs(echoes) * np.exp(0.5j * np.angle(echoes))
    for echo in range(count):
        moved = echoes.copy()
        moved[echo] = np.roll(echoes[echo], 3, axis=-1 - echo % 2)
        yield f"echo {echo + 1} moved by 3 voxels", moved


def processed(echoes: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """What scanners do to sound images."""
    spectrum = np.fft.fftshift(np.fft.fft2(echoes), (-2, -1))
    padding = [(0, 0)] * (echoes.ndim - 2) + [(n - n // 2, n // 2) for n in echoes.shape[-2:]]
    finer = 4 * np.fft.ifft2(np.fft.ifftshift(np.pad(spectrum, padding), (-2, -1)))
    yield "interpolated twofold", finer.astype(echoes.dtype)
    yield "filtered", ndimage.gaussian_filter(echoes, 1.0, axes=(-2, -1))
    size = ndimage.uniform_filter(np.abs(echoes).max(axis=0), 3, axes=(-2, -1))
    yield "zeroed outside the body", echoes * (size > 0.15 * np.percentile(size, 99))

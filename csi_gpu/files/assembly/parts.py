"""Read the parts of the echoes straight into the array that will hold the echoes."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.files.common.progress import in_parallel

Read = Callable[[], np.ndarray]


class Range(NamedTuple):
    low: float
    high: float


class Parts(NamedTuple):
    """Of two parts, the second waits in the place of the imaginary one until they are converted."""

    values: np.ndarray  # (echo, coil, z, y, x)
    ranges: list[Range]  # of each part's finite values; none for a single part


def read_parts(echoes: Sequence[Sequence[Read]], shape: Sequence[int], progress: bool) -> Parts:
    """Each echo has one part or two, of this shape."""
    count = len(echoes[0])
    first = in_parallel(lambda read: read(), echoes[0], "Reading", shown=False)
    dtype = np.result_type(*first, np.complex64 if count == 2 else np.float32)
    values = np.empty((len(echoes), *shape), dtype)

    def fill(place: tuple[int, int]) -> Range | None:
        echo, part = place
        image = (echoes[echo][part]() if echo else first[part]).reshape(shape)
        if count == 1:
            values[echo] = image
            return None
        (values.real, values.imag)[part][echo] = image
        return _find_range(image)

    places = list(itertools.product(range(len(echoes)), range(count)))
    found = list(filter(None, in_parallel(fill, places, "Reading", progress)))
    by_part = (found[part::count] for part in range(count) if found)
    ranges = [Range(min(x.low for x in own), max(x.high for x in own)) for own in by_part]
    return Parts(values, ranges)


def convert(parts: Parts, change: Callable[[np.ndarray], None]) -> None:
    """Change each slice in place. One at a time stays in the processor's cache."""

    def change_echo(echo: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):  # infinite values are counted later
            for plane in echo.reshape(-1, *echo.shape[-2:]):
                change(plane)

    in_parallel(change_echo, list(parts.values), "Reading", shown=False)


def from_cartesian(plane: np.ndarray) -> None:
    """Add the parts up. That settles the signs of zeros, on which a fingerprint depends."""
    plane[...] = plane.real + 1j * plane.imag


def _find_range(image: np.ndarray) -> Range:
    found = Range(float(image.min(initial=np.inf)), float(image.max(initial=-np.inf)))
    if np.isfinite(found).all():
        return found
    finite = image[np.isfinite(image)]
    return Range(float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf)))

"""Check that what was decoded can be a scan, whatever it was read from."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.data.sampling import sample_index
from csi_gpu.files.common.request import Request
from csi_gpu.files.scan import FileError

_SAMPLE_SIZE = 50_000
_TISSUE = 0.25  # of the bright voxels' signal
_FEWEST = 100  # voxels; fewer prove nothing
_ROUNDING = 0.003  # of a voxel's signal; real exports differ by up to 0.002
_FORMS_AGREE = 0.08  # also of a voxel's signal
# Air makes one pair of neighbours in a hundred jump across nine tenths of the range of the phase.
_JUMP = 0.9
_JUMPS = 2e-4
_BINS = 16
_SHORTEST_TRAIN = 1e-4  # seconds to the last echo
_EXPORT_OR_LEAVE_OUT = "Export the scan again, or name the sound ones with echoes (--echoes)"


def are_signed(values: np.ndarray, axes: tuple[int, ...] | None = None) -> Any:
    """Tell whether they have large negative values, as no magnitude does."""
    return values.real.min(axes) < -0.1 * values.real.max(axes)


def require_plausible(path: object, echoes: np.ndarray, request: Request) -> None:
    """Check the echoes that are to be used. They have the axes (echo, coil, z, y, x)."""
    if echoes.size == 0:
        raise FileError(path, "its images are empty", "Export the scan again")
    chosen = request.choose_echoes(path, len(echoes))
    everything = _take_sample(echoes)
    samples = everything[chosen]
    blank = [k for k in chosen if not (everything[k].any() or echoes[k].any())]
    if blank == chosen:
        return
    if blank:
        raise FileError(path, f"its echo {blank[0] + 1} is blank", _EXPORT_OR_LEAVE_OUT)
    for j, k in itertools.pairwise(chosen):
        seem_equal = np.array_equal(everything[j], everything[k])
        if seem_equal and np.array_equal(echoes[j], echoes[k]) and (samples != everything[k]).any():
            cause = f"its echoes {j + 1} and {k + 1} are the same image"
            raise FileError(path, cause, _EXPORT_OR_LEAVE_OUT)
    slices = some_slices(echoes)[chosen]
    if echoes.dtype.kind != "c":
        if are_signed(samples):
            cause = "it has large negative values, so it is no magnitude"
            raise FileError(path, cause, "Check which image is which")
    elif offset := _offset(samples):
        cause = f"its real and imaginary parts sit on an offset of about {offset:.4g}"
        raise FileError(path, cause, "Subtract it from both, or export magnitude and phase")
    elif span := wrong_wrap(np.angle(slices), slices != 0):
        cause = f"its phase wraps over a range of {span:.3g} rad, not 2π, so its scale is wrong"
        raise FileError(path, cause, "Make the complex images again, from a phase in radians")


def require_plausible_times(path: object, times: np.ndarray) -> None:
    if times.size > 1 and 0 < times.max() < _SHORTEST_TRAIN:
        cause = f"its echo times reach only {1000 * times.max():g} ms, as if they were seconds"
        raise FileError(
            path, cause, "Write milliseconds there, or type them as echo_times (--echo-times-ms)"
        )


def wrong_wrap(radians: np.ndarray, present: np.ndarray) -> float | None:
    """Return the range over which some echo's phase wraps, if that is not a whole turn."""
    for phase, inside in zip(radians, present & np.isfinite(radians), strict=True):
        values = phase[inside].astype(float)
        span = float(np.ptp(values)) if values.size >= _FEWEST else 0.0
        if not span or 0.9 < span / (2 * math.pi) < 1.03:
            continue
        steps = np.abs(np.diff(phase))[inside[..., 1:] & inside[..., :-1]]
        is_filled = np.histogram((values - values.min()) / span, _BINS, (0, 1))[0].all()
        if is_filled and np.count_nonzero(steps > _JUMP * span) > max(2, _JUMPS * steps.size):
            return span
    return None


def differ_by_a_gain(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> bool:
    """Tell whether two sets of magnitudes differ only by rounding and a gain in each voxel."""
    if {x.shape for x in (*a, *b)} != {a[0].shape} or len(a) != len(b):
        return False
    x = _take_sample(a)
    y = _take_sample(b)
    rounding = sum(0.3 / max(_bright(v), 1) for v in (x, y) if (v == np.round(v)).all())
    return _difference(x, y) < _ROUNDING + 2 * rounding


def forms_agree(a: np.ndarray, b: np.ndarray) -> bool:
    """A scanner may filter one form, or give its phase the other sign."""
    if a.shape != b.shape:
        return False
    x = _take_sample(a)
    y = _take_sample(b)
    if "f" in (x.dtype.kind, y.dtype.kind):
        return _difference(np.abs(x), np.abs(y)) < _FORMS_AGREE
    return min(_difference(x, y), _difference(x, y.conj())) < _FORMS_AGREE


def hold_the_same_values(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> bool:
    """Compare them up to one gain and the order of the voxels, as a conversion does."""
    x, y = (
        np.concatenate([np.sort(np.nan_to_num(v), axis=None) for v in values]).astype(float)
        for values in (a, b)
    )
    return x.shape == y.shape and np.allclose(
        x * np.abs(y).max(), y * np.abs(x).max(), 0, 1e-4 * np.abs(x).max() * np.abs(y).max()
    )


def some_slices(echoes: np.ndarray) -> np.ndarray:
    """Return a few whole slices of each echo, from the middle of the first coil's."""
    slices = echoes.shape[2]
    per_slice = math.prod(echoes.shape[3:])
    return echoes[:, 0][(slice(None), *sample_index((slices,), max(_SAMPLE_SIZE // per_slice, 1)))]


def _take_sample(echoes: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Sample them as [echo, voxel], in double precision, with zero for what is not finite."""
    index = sample_index(echoes[0].shape, _SAMPLE_SIZE)
    samples = np.stack([echo[index].ravel() for echo in echoes])
    return np.where(np.isfinite(samples), samples, 0).astype(np.result_type(samples, float))


def _bright(samples: np.ndarray) -> float:
    return float(np.percentile(np.abs(samples), 99))


def _difference(x: np.ndarray, y: np.ndarray) -> float:
    """Return the share of typical tissue's signal that the best gain in each voxel leaves."""
    sizes = [np.linalg.norm(v, axis=0) for v in (x, y)]
    tissue = (sizes[0] > _TISSUE * _bright(sizes[0])) | (sizes[1] > _TISSUE * _bright(sizes[1]))
    overlap = np.abs(np.sum(x.conj() * y, axis=0)) / (sizes[0] * sizes[1] + 1e-300)
    return (
        float(np.sqrt(np.maximum(1 - np.quantile(overlap[tissue], 0.25) ** 2, 0)))
        if tissue.any()
        else 0.0
    )


def _offset(samples: np.ndarray) -> float | None:
    """Signal turns and decays from echo to echo. An offset stays, and is the same in both parts."""
    samples = samples[:, samples.all(axis=0)]
    if samples.shape[1] < _FEWEST:
        return None
    parts = np.stack([samples.real, samples.imag])
    centres = np.median(parts, axis=2)
    centre = float(centres.mean())
    spread = _bright(parts - centres[..., None])
    stays = np.ptp(centres) < 0.05 * abs(centre) and 0.1 * spread < abs(centre)
    is_unsigned = parts.min() >= 0 and (parts == np.round(parts)).all()
    return centre if spread and (stays or is_unsigned) else None

"""The field shifts after which a set of times repeats its phases."""

from collections.abc import Sequence

import numpy as np

from csi_gpu.model.signal_model import SignalModel

_VANISHING = 1e-9
TIME_TOLERANCE = 1e-8  # s; far below a scanner's raster, and above float32 rounding of 0.1 s
_ROUNDING = 1e-4  # s; consoles, papers and some files show echo times to 0.1 ms
_MOST_DIVISIONS = 10_000  # steps of the smallest time; finer divisors mean periods of many MHz


def common_period(times: np.ndarray, tolerance: float, most: int = _MOST_DIVISIONS) -> float:
    """Return the least η > 0 for which every η·t is whole. `tolerance` is t's, in seconds.

    It is infinite if no divisor down to 1/`most` of the smallest time fits.
    """
    times = np.abs(times[np.abs(times) > tolerance])
    if times.size == 0:
        return np.inf
    counts = np.round(np.arange(1, most + 1)[:, None] * times / times.min())
    divisors = (counts @ times) / np.sum(counts**2, axis=1)
    fits = np.abs(counts * divisors[:, None] - times).max(axis=1) <= tolerance
    fits &= divisors > 50 * tolerance  # anything fits a divisor nearly as fine as the tolerance
    return float(1 / divisors[fits.argmax()]) if fits.any() else np.inf


def even_but_for_rounding(times: np.ndarray) -> np.ndarray | None:
    """Find even times that round to these at 0.1 ms, in the same order, unless these are even."""
    order = np.argsort(times)
    steps = np.arange(len(times))
    ordered = times[order]
    gaps = np.diff(times[order])
    is_rounded = np.abs(times - np.round(times / _ROUNDING) * _ROUNDING).max() <= TIME_TOLERANCE
    if not is_rounded or len(gaps) < 2 or np.ptp(gaps) < _ROUNDING / 2 or min(gaps) < 4 * _ROUNDING:
        return None
    spacings = np.linspace(gaps.min(), gaps.max(), 201)
    firsts = ordered - np.outer(spacings, steps)  # the first echo time, according to each echo
    possible = np.ptp(firsts, axis=1) <= _ROUNDING + TIME_TOLERANCE
    if not possible.any():
        return None
    spacing = spacings[possible].mean()
    first = ordered - spacing * steps
    return np.asarray((first.min() + first.max()) / 2 + spacing * np.argsort(order)).clip(0)


def magnitude_period(model: SignalModel, tolerance: float = TIME_TOLERANCE) -> float:
    """Return the shift of the field that changes all concentrations by one phase only.

    Args:
        model: Gives the echo times.
        tolerance: Seconds to which they count as exact. Raise it for rounded ones.

    Returns:
        Hz: 1/ΔTE for even spacing, and infinite if the spacings have no common divisor.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> round(csi_gpu.analysis.magnitude_period(model), 2)
        952.38
    """
    times = np.sort(model.echo_times)
    return common_period(np.diff(times), tolerance)


def lattice_period(
    model: SignalModel,
    tolerance: float = TIME_TOLERANCE,
    concentrations: Sequence[complex] | None = None,
) -> float:
    """Return the spacing of the paper's lattice Ξ, whose shifts of the field change nothing.

    Args:
        model: Gives the echo times.
        tolerance: Seconds to which they count as exact.
        concentrations: One for each species. Echoes at which their signal vanishes do not count.

    Returns:
        Hz; infinite if no divisor down to a ten-thousandth of the first time fits them all.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> round(csi_gpu.analysis.lattice_period(model))
        20000
    """
    times = model.echo_times
    if concentrations is not None:
        signal = np.abs(model.matrix @ np.asarray(concentrations))
        times = times[signal > _VANISHING * signal.max()]
    return common_period(times, tolerance)

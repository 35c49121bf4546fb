"""The field offsets at which two different mixtures give the same signal, or nearly."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_gpu.model.periods import magnitude_period
from csi_gpu.model.signal_model import SignalModel, complement_projector, is_separable

WIDEST_SEARCH = 5000.0  # Hz; far beyond any field in a body
MOST_ECHOES = 128
_MOST_ENTRIES = 30_000_000  # grid points × matrix size: a few seconds of work
_POINTS_PER_LOBE = 40
_FEWEST_POINTS = 1000
_EXACT = 1e-6
_NEAR = 0.2  # a swapped fit that leaves less of the signal than this can win in a real scan

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Swap:
    """`original` at a field φ looks like `swapped` at φ + `offset_hz`, but for `mismatch`.

    Attributes:
        offset_hz: The error of the field.
        original, swapped: Complex concentrations, one for each species. The largest original is 1.
        mismatch: ‖difference‖/‖signal‖.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> swap = csi_gpu.analysis.find_swaps(model)[-1]
        >>> swap.exact, round(swap.mismatch, 2)
        (False, 0.16)
    """

    offset_hz: float
    original: np.ndarray
    swapped: np.ndarray
    mismatch: float

    @property
    def exact(self) -> bool:
        """Whether the two signals are the same but for rounding."""
        return self.mismatch < _EXACT


def smallest_singular_value(model: SignalModel, offsets_hz: np.ndarray) -> np.ndarray:
    """Return σ_min[W(η)Φ, Φ], which is zero at the offsets η where some mixture swaps.

    Args:
        model: The species and echo times.
        offsets_hz: An array of η.

    Returns:
        An array of that shape. With fewer than twice as many echoes as species it is zero.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> csi_gpu.analysis.smallest_singular_value(model, [0, 200]).round(2).tolist()
        [0.0, 1.34]
    """
    offsets = np.asarray(offsets_hz, dtype=float)
    if len(model.echo_times) < 2 * len(model.names):
        return np.zeros(offsets.shape)
    return np.asarray(np.linalg.svd(_side_by_side(model, offsets), compute_uv=False)[..., -1])


def search_range(model: SignalModel) -> float:
    return min(magnitude_period(model) / 2, WIDEST_SEARCH)


def find_swaps(model: SignalModel, limit_hz: float | None = None) -> list[Swap]:
    """Find the exact swaps and near misses of a protocol: the local minima of σ_min[W(η)Φ, Φ].

    With fewer than twice as many echoes as species some mixture is ambiguous at every offset, so
    the swaps of pure species are listed instead.

    Args:
        model: The species and echo times.
        limit_hz: Search within ± this; by default half a period, and at most 5 kHz.

    Returns:
        Each `Swap` that leaves under a fifth of the signal, in order of offset.

    Raises:
        ValueError: The echoes fit any field, or the search exceeds 128 echoes or 30 million
            matrix entries.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> [round(swap.offset_hz) for swap in csi_gpu.analysis.find_swaps(model)]
        [-446, 446]
    """
    echoes, species = model.matrix.shape
    if echoes <= species or not is_separable(model):
        raise ValueError(
            "These echoes fit any field equally well; add echoes or change their spacing."
        )
    limit = search_range(model) if limit_hz is None else limit_hz
    if not 0 < limit < math.inf:
        raise ValueError(f"limit_hz is {limit_hz!r}; pass a positive number of Hz.")
    points = max(_FEWEST_POINTS, math.ceil(_POINTS_PER_LOBE * limit * np.ptp(model.echo_times)))
    if echoes > MOST_ECHOES or points * 2 * model.matrix.size > _MOST_ENTRIES:
        raise ValueError(
            f"Searching {echoes} echoes over ±{limit:g} Hz is beyond the limit of {MOST_ECHOES} "
            f"echoes and {_MOST_ENTRIES} matrix entries; pass fewer echoes or a smaller limit_hz."
        )
    grid = limit * np.arange(points + 2) / points
    if echoes >= 2 * species:
        offsets = _minima(lambda x: smallest_singular_value(model, x), grid)
        found = [_null_swap(model, sign * offset) for offset in offsets for sign in (-1, 1)]
    else:
        found = [swap for pure in np.eye(species) for swap in _pure_swaps(model, pure, grid)]
    period = magnitude_period(model)
    is_alias = lambda swap: abs(math.remainder(swap.offset_hz, period)) < grid[1]  # noqa: E731
    kept = [
        s
        for s in found
        if s.mismatch < _NEAR and abs(s.offset_hz) <= limit * (1 + 1e-6) and not is_alias(s)
    ]
    return sorted(kept, key=lambda swap: swap.offset_hz)


def _shift(model: SignalModel, offsets: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.exp(2j * np.pi * offsets[..., None] * model.echo_times)[..., None] * model.matrix
    )


def _side_by_side(model: SignalModel, offsets: np.ndarray) -> np.ndarray:
    shifted = _shift(model, offsets)
    return np.concatenate([shifted, np.broadcast_to(model.matrix, shifted.shape)], axis=-1)


def _minima(curve: Curve, grid: np.ndarray) -> np.ndarray:
    """Find the interior local minima, by ternary search: a zero is a kink, not a parabola."""
    values = curve(grid)
    at = 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]))
    low = grid[at - 1]
    high = grid[at + 1]
    for _ in range(32 if at.size else 0):
        middle = (low + high) / 2
        nudge = (high - low) / 100
        rising = curve(middle - nudge) < curve(middle + nudge)
        low = np.where(rising, low, middle - nudge)
        high = np.where(rising, middle + nudge, high)
    return np.asarray((low + high) / 2)


def _null_swap(model: SignalModel, offset: float) -> Swap:
    null = np.linalg.svd(_side_by_side(model, np.array(offset)))[2][-1].conj()
    return _swap(model, offset, null[len(model.names) :])


def _pure_swaps(model: SignalModel, pure: np.ndarray, grid: np.ndarray) -> list[Swap]:
    leftover = complement_projector(model.matrix)

    def curve(offsets: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(_shift(model, -offsets) @ pure @ leftover.T, axis=-1))

    return [
        _swap(model, offset, pure)
        for side in (grid, -grid[::-1])
        for offset in _minima(curve, side)
    ]


def _swap(model: SignalModel, offset: float, original: np.ndarray) -> Swap:
    original = original.astype(complex) / original[np.abs(original).argmax()]
    signal = model.matrix @ original
    shifted = _shift(model, np.array(offset))
    swapped = np.linalg.lstsq(shifted, signal)[0]
    mismatch = np.linalg.norm(shifted @ swapped - signal) / np.linalg.norm(signal)
    return Swap(float(offset), original, swapped, float(mismatch))

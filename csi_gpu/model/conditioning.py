"""How much noise a protocol lets into the maps."""

import functools

import numpy as np

from csi_gpu.model.signal_model import SignalModel, is_two_point

_SINGULAR = 1e-7  # relative singular value of the Jacobian below which nothing is determined
_POOR = 4.0  # PDFF noise over that of ideal echoes; common protocols stay under 2.5


def least_deviations(
    model: SignalModel, pdff: float, r2star: float, snr: float
) -> tuple[float, float, float]:
    """Return the Cramér–Rao bounds on PDFF, R2* and the field."""
    times = model.echo_times
    species = len(model.names)
    flags = model.is_fat if any(model.is_fat) else np.arange(species) == species - 1
    is_fat = np.array(flags, float)
    c = np.zeros(species)
    c[is_fat.argmin()] += 1 - pdff
    c[is_fat.argmax()] += pdff
    matrix = np.exp(-r2star * times)[:, None] * model.matrix
    signal = matrix @ c
    two_point = is_two_point(model)
    others = [1j * signal] if two_point else [1j * matrix, -times * signal]
    jacobian = np.column_stack([matrix, *others, 2j * np.pi * times * signal])
    jacobian = np.vstack([jacobian.real, jacobian.imag])
    norms = np.linalg.norm(jacobian, axis=0) + 1e-300
    _, values, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    if len(values) < len(norms) or values[-1] < _SINGULAR * values[0]:
        return np.inf, np.inf, np.inf
    root = directions.T / values / norms[:, None] / snr  # the covariance is root·rootᵀ
    rows = (is_fat - is_fat @ c) @ root[:species], *root[-2:]
    fraction, decay, field = np.linalg.norm(rows, axis=1).tolist()
    return fraction, 0.0 if two_point else decay, field


def worst_pdff_noise(model: SignalModel, r2star: float) -> float:
    """Return the largest bound on PDFF at an SNR of 1, among water, fatty liver and fat."""
    return max(least_deviations(model, pdff, r2star, 1.0)[0] for pdff in (0.0, 0.2, 1.0))


@functools.lru_cache(maxsize=64)
def noise_gain(model: SignalModel) -> float:
    """Return the PDFF noise without decay, over the 1/(SNR·√echoes) of ideal echo times."""
    return float(worst_pdff_noise(model, 0.0) * np.sqrt(len(model.echo_times)))


@functools.lru_cache(maxsize=64)
def conditioning_warning(model: SignalModel) -> str | None:
    if len(model.names) < 2 or (gain := noise_gain(model)) <= _POOR:
        return None
    noise = f"{gain:.0f} times" if np.isfinite(gain) else "unbounded compared with"
    return (
        f"The protocol is badly conditioned: the species are nearly in phase at every echo, or "
        f"otherwise hard to tell apart, so the noise in PDFF is {noise} that of well-chosen echo "
        "times, and swaps are likely. `csi-gpu protocol` suggests better ones."
    )

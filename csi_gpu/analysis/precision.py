"""Cramér–Rao bounds: the least noise that an unbiased fit can have."""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu.model.signal_model import SignalModel

_SINGULAR = 1e-7  # relative singular value of the Jacobian below which nothing is determined
_POOR = 4.0  # PDFF noise over that of ideal echoes; common protocols stay under 2.5
TYPICAL_R2STAR = 40.0  # 1/s, soft tissue


class NoiseBound(NamedTuple):
    """Standard deviations. Infinite if the echoes do not determine the unknowns."""

    pdff: float  # a fraction
    r2star: float  # 1/s; zero if R2* is held fixed
    fieldmap: float  # Hz


def cramer_rao(
    model: SignalModel, pdff: float = 0.2, r2star: float = TYPICAL_R2STAR, snr: float = 50.0
) -> NoiseBound:
    """The bounds for a voxel of water and fat, with every species of the model unknown.

    `snr` is the signal at t = 0 over the noise in each real component. Two echoes of two species
    are taken as `separate` fits them: with one phase and a fixed R2*. In a model without fat,
    `pdff` is the share of the last species.
    """
    if not (0 <= pdff <= 1 and 0 <= r2star < np.inf and 0 < snr < np.inf):
        raise ValueError(
            "cramer_rao needs pdff as a fraction from 0 to 1, r2star ≥ 0 in 1/s and snr > 0."
        )
    times, species = model.echo_times, len(model.names)
    is_fat = np.array(
        model.is_fat if any(model.is_fat) else np.arange(species) == species - 1, float
    )
    c = np.zeros(species)
    c[is_fat.argmin()] += 1 - pdff
    c[is_fat.argmax()] += pdff
    matrix = np.exp(-r2star * times)[:, None] * model.matrix
    signal = matrix @ c
    two_point = matrix.shape == (2, 2)
    others = [1j * signal] if two_point else [1j * matrix, -times * signal]
    jacobian = np.column_stack([matrix, *others, 2j * np.pi * times * signal])
    jacobian = np.vstack([jacobian.real, jacobian.imag])
    norms = np.linalg.norm(jacobian, axis=0) + 1e-300
    _, values, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    if len(values) < len(norms) or values[-1] < _SINGULAR * values[0]:
        return NoiseBound(np.inf, np.inf, np.inf)
    root = directions.T / values / norms[:, None] / snr  # the covariance is root·rootᵀ
    fraction, decay, field = (
        float(np.linalg.norm(x)) for x in ((is_fat - is_fat @ c) @ root[:species], *root[-2:])
    )
    return NoiseBound(fraction, 0.0 if two_point else decay, field)


def worst_pdff_noise(model: SignalModel, r2star: float) -> float:
    """The largest bound on PDFF at an SNR of 1, among water, fatty liver and fat."""
    return max(cramer_rao(model, pdff, r2star, 1.0).pdff for pdff in (0.0, 0.2, 1.0))


def noise_gain(model: SignalModel) -> float:
    """The PDFF noise without decay, over the 1/(SNR·√echoes) of ideal echo times."""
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

"""Cramér–Rao bounds: the least noise that an unbiased fit can have."""

from typing import NamedTuple

import numpy as np

from csi_gpu.model.conditioning import least_deviations
from csi_gpu.model.signal_model import SignalModel

TYPICAL_R2STAR = 40.0  # 1/s, soft tissue


class NoiseBound(NamedTuple):
    """Standard deviations from `cramer_rao`. Infinite if the echoes do not determine the unknowns.

    Attributes:
        pdff: A fraction.
        r2star: 1/s; zero if R2* is held.
        fieldmap: Hz.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> pdff, r2star, fieldmap = csi_gpu.analysis.cramer_rao(model)
        >>> round(fieldmap, 1)
        1.1
    """

    pdff: float
    r2star: float
    fieldmap: float


def cramer_rao(
    model: SignalModel, pdff: float = 0.2, r2star: float = TYPICAL_R2STAR, snr: float = 50.0
) -> NoiseBound:
    """Return the least noise of an unbiased fit to a voxel of water and fat.

    Every species counts as unknown.

    Two echoes of two species are taken as `csi_gpu.separate` fits them: with one phase and a fixed
    R2*.

    Args:
        model: The species and echo times.
        pdff: The voxel's fat fraction, or in a model without fat the share of the last species.
        r2star: Its decay, in 1/s.
        snr: The signal at t = 0 over the noise in each real component.

    Returns:
        A `NoiseBound`.

    Raises:
        ValueError: One of these is out of range.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> print(f"{csi_gpu.analysis.cramer_rao(model, pdff=0.1, snr=20).pdff:.1%}")
        3.2%
    """
    if not (0 <= pdff <= 1 and 0 <= r2star < np.inf and 0 < snr < np.inf):
        raise ValueError(
            "cramer_rao needs pdff as a fraction from 0 to 1, r2star ≥ 0 in 1/s and snr > 0."
        )
    return NoiseBound(*least_deviations(model, pdff, r2star, snr))

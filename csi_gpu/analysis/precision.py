"""Cramér–Rao bounds: the least noise that an unbiased fit can have."""

from typing import NamedTuple

import numpy as np

from csi_gpu.model.conditioning import least_deviations
from csi_gpu.model.signal_model import SignalModel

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
    return NoiseBound(*least_deviations(model, pdff, r2star, snr))

"""How fast a decay the echoes can measure, and the liver's iron that it stands for."""

import math

import numpy as np

LEAST_THIRD_ECHO = 1.2  # in σ; about where the pooled R2* of simulated livers stops being valid
# By tesla: mg per g of dry liver, and per 1/s (Hernando et al., Radiology 2023).
_IRON = {1.5: (-0.16, 0.02603), 2.89: (-0.03, 0.01400), 3.0: (-0.03, 0.01349)}
_SAME_FIELD = 0.03  # magnets sold as 1.5 T have 1.494, and as 3 T either of the other two


def highest_r2star(echo_times: np.ndarray, snr: float) -> float:
    """Return the R2* at which the third echo sinks into the noise."""
    return max(math.log(snr / LEAST_THIRD_ECHO), 0.0) / float(np.sort(echo_times)[2])


def iron_calibration(tesla: float) -> tuple[float, float]:
    """Return the intercept and the slope."""
    nearest = min(_IRON, key=lambda known: abs(known - tesla))
    if abs(tesla / nearest - 1) > _SAME_FIELD:
        raise ValueError(
            f"Liver iron is calibrated at 1.5, 2.89 and 3 T, not at {tesla:g} T; report R2* "
            "itself, or apply a calibration for that field."
        )
    return _IRON[nearest]

"""The T1 of tissue, and the weight that it gives a species in a spoiled gradient echo."""

import math
from typing import Any

from csi_gpu.backends.types import Namespace

LONGEST_REPETITION = 3.0  # seconds; more, in a gradient echo, is milliseconds
# Seconds at 1.5 T and at 3 T, in liver and in subcutaneous fat (de Bazelaire et al., 2004).
_T1 = {"water": (0.586, 0.809), "fat": (0.343, 0.382)}


def typical_t1(kind: str, tesla: float) -> float:
    """Estimate T1 of "water" or "fat", by a power of the field through both known values."""
    low, high = _T1[kind]
    return float(low * (tesla / 1.5) ** math.log2(high / low))


def saturation(xp: Namespace, repetition_time: Any, degrees: Any, t1: Any) -> Any:
    """Return the steady state over full relaxation, (1 − E)/(1 − E·cos α) with E = exp(−TR/T1)."""
    rate = repetition_time / t1
    half_angle = xp.sin(degrees * (math.pi / 360))
    left = xp.exp(-rate)
    recovered = xp.where(rate < 0.03, rate * (1 - 0.5 * rate * (1 - rate / 3)), 1 - left)
    return recovered / (recovered + 2 * left * half_angle * half_angle)  # so that nothing cancels

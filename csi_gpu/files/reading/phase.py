"""Recognise the units of a phase image. It is never stretched to fit its own range."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.files.scan import FileError


class Scale(NamedTuple):
    """radians = (value − zero)·factor"""

    factor: float
    zero: float = 0.0


SCALES = {
    "radians": Scale(1.0),
    "milliradians": Scale(1e-3),
    "degrees": Scale(math.pi / 180),
    "signed4096": Scale(math.pi / 4096),
    "unsigned4096": Scale(math.pi / 2048, 2048),
}
_REMEDY = f"Pass phase_scale (--phase-scale): {', '.join(SCALES)}, or the radians per unit"


def checked_scale(scale: str | float | None) -> str | float | None:
    if scale is None or str(scale).strip().lower() in SCALES:
        return scale and str(scale).strip().lower()
    try:
        if math.isfinite(float(scale)) and float(scale):
            return float(scale)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"phase_scale is {scale!r}. {_REMEDY}.")


def to_radians(
    phase: np.ndarray, path: Path, vendor: str, stated: str | None, asked: str | float | None
) -> tuple[np.ndarray, str]:
    """The phase in radians and the name of its scale: as asked, else as stated, else recognised."""
    if isinstance(asked, float):
        return phase * asked, f"{asked:g} radians per unit"
    finite = np.isfinite(phase)
    low, high = (
        float(f(phase, where=finite, initial=i)) for f, i in ((np.min, np.inf), (np.max, -np.inf))
    )
    name = asked or stated or _recognise(low, high, vendor)
    if name is None:
        raise FileError(
            path, f"its phase runs from {low:g} to {high:g}, an unknown phase scale", _REMEDY
        )
    factor, zero = SCALES[name]
    if not asked and max(abs(low - zero), abs(high - zero)) * factor > 2.01 * math.pi:
        raise FileError(
            path, f"its phase should be in {name} but runs from {low:g} to {high:g}", _REMEDY
        )
    return (phase - zero) * factor, name


def _recognise(low: float, high: float, vendor: str) -> str | None:
    """Phase wraps, so a real image reaches the ends of its scale."""
    reach = max(-low, high)
    if (
        reach > 2.01
        and -math.pi - 0.01 <= low
        and high <= (math.pi if low < -0.01 else 2 * math.pi) + 0.01
    ):
        return "radians"
    if vendor == "ge":  # its integer scale is not documented
        return None
    if low < 0 and 3080 <= reach <= 3143 and vendor != "siemens":
        return "milliradians"
    if low < 0 and 3900 <= reach <= 4096:
        return "signed4096"
    return "unsigned4096" if 0 <= low <= 200 and 3900 <= high <= 4096 else None

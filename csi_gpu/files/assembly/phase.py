"""Recognise the units of a phase image. It is never stretched to fit its own range."""

import math
from typing import NamedTuple

import numpy as np

from csi_gpu.files.assembly.parts import Parts, convert
from csi_gpu.files.assembly.plausibility import some_slices, wrong_wrap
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
_LEAST_SPAN = 0.02  # radians; no scan stays within less
_MOST_UNWRAPPED = 1000.0  # and none goes beyond
_REMEDY = f"Pass phase_scale (--phase-scale): {', '.join(SCALES)}, or the radians per unit"


def check_scale(scale: str | float | None) -> str | float | None:
    if scale is None or str(scale).strip().lower() in SCALES:
        return scale and str(scale).strip().lower()
    try:
        if math.isfinite(float(scale)) and float(scale):
            return float(scale)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"phase_scale is {scale!r}. {_REMEDY}.")


def to_complex(
    parts: Parts,
    path: object,
    asked: str | float | None,
    stated: str | None = None,
    vendor: str = "",
) -> str:
    """Turn magnitudes and phases into echoes, in place, and return a note on the scale.

    That is as asked, else as stated, else recognised.
    """
    magnitudes, phases = parts.ranges
    if magnitudes.low < -0.1 * magnitudes.high:
        cause = "its magnitude has large negative values, so it is no magnitude"
        raise FileError(path, cause, "Check which image is which")
    low, high = phases
    name = asked or stated or _recognise(low, high, vendor)
    if name is None:
        cause = f"its phase has the range {low:g} to {high:g}, an unknown phase scale"
        raise FileError(path, cause, _REMEDY + _if_a_turn(low, high))
    factor, zero = SCALES[name] if isinstance(name, str) else Scale(name)
    name = name if isinstance(name, str) else f"{name:g} radians per unit"
    sample = some_slices(parts.values)
    reach = max(abs(low - zero), abs(high - zero)) * abs(factor)
    span = (high - low) * abs(factor)
    is_wrong = 0 < span < _LEAST_SPAN or reach > (_MOST_UNWRAPPED if asked else 2.01 * math.pi)
    if is_wrong or wrong_wrap((sample.imag - zero) * factor, sample.real != 0):
        cause = f"its stored phase has the range {low:g} to {high:g}, which cannot be {name}"
        is_known = asked and (stated or _recognise(low, high, vendor)) not in (None, asked)
        raise FileError(
            path,
            cause,
            "Leave out phase_scale (--phase-scale)"
            if is_known
            else _REMEDY + _if_a_turn(low, high),
        )

    def from_polar(plane: np.ndarray) -> None:
        radians = (plane.imag - zero) * factor
        plane.imag = plane.real * np.sin(radians)
        plane.real *= np.cos(radians)

    convert(parts, from_polar)
    return f"Phase scale: {name}."


def _if_a_turn(low: float, high: float) -> str:
    return f"; {2 * math.pi / (high - low):.5g} if that range is one turn" if high > low else ""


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

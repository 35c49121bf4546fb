"""Chemical species and their spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

HZ_PER_PPM_AND_TESLA = 42.58  # the proton's gyromagnetic ratio as the paper rounds it
MAIN_FAT_PPM = 3.4  # by which the methylene peak, and so a swap, lies below water
BODY_TEMPERATURE = 37.0  # °C, at which the presets hold
WATER_PPM = 4.7  # on the spectroscopist's scale, at that temperature
# The peaks of `protons` as Hamilton et al. (2011) place them in the body, glycerol's two as one.
IN_VIVO_PPM = (-3.80, -3.40, -3.10, -2.68, -2.46, -1.95, -0.50, -0.50, 0.49, 0.59)
ADIPOSE_DOUBLE_BONDS = 2.8  # per triglyceride, under the skin; liver fat has about 1.9
PPM_PER_DEGREE = 0.01  # cooling moves the water line away from fat and silicone
_ROUNDED_SUM = 0.005  # published weights are rounded: the six-peak ones sum to 0.999
_FAT_WORDS = ("fat", "oil", "lipid", "triglyceride")


@dataclass(frozen=True)
class Species:
    """The spectrum of one species at 37 °C.

    Args:
        name: By which a result gives its concentration.
        shifts_ppm: Of each peak from water; those of fat are mostly negative.
        weights: Of each peak; by default equal. They are scaled to sum to 1, unless they do but
            for rounding.
        is_fat: Whether it counts as fat in PDFF. By default it does if its name contains fat, oil,
            lipid or triglyceride, but not silicone.

    Raises:
        ValueError: Peaks and weights differ in number, or a weight is negative.

    Example:
        >>> import csi_gpu
        >>> lard = csi_gpu.Species("lard", shifts_ppm=[-3.4, -2.6], weights=[4, 1], is_fat=True)
        >>> lard.weights
        (0.8, 0.2)
    """

    name: str
    shifts_ppm: Sequence[float]
    weights: Sequence[float] | None = None
    is_fat: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"A species needs a name such as 'fat' first, not {self.name!r}.")
        shifts = np.ravel(np.asarray(self.shifts_ppm, dtype=float))
        weights = np.ravel([1] * shifts.size if self.weights is None else self.weights).astype(
            float
        )
        if shifts.size == 0 or shifts.shape != weights.shape:
            raise ValueError(
                f"Species {self.name!r} has {shifts.size} shifts and {weights.size} weights; "
                "give one weight for each peak."
            )
        is_positive = np.all(weights >= 0) and 0 < weights.sum() < math.inf
        if not (is_positive and np.isfinite(shifts).all()):
            raise ValueError(f"Species {self.name!r} needs finite shifts and non-negative weights.")
        object.__setattr__(self, "shifts_ppm", tuple(shifts.tolist()))
        if abs(weights.sum() - 1) > _ROUNDED_SUM:
            weights = weights / weights.sum()
        object.__setattr__(self, "weights", tuple(weights.tolist()))
        if self.is_fat is None:
            object.__setattr__(self, "is_fat", sounds_like_fat(self.name))

    @staticmethod
    def preset(name: str) -> Species:
        """Return the spectrum of this `name`; another raises `ValueError`.

        They are "water", "fat" (six peaks, of liver), "adipose_fat" (2.8 double bonds),
        "fat_one_peak", "peanut_oil" and "silicone".
        """
        key = name.strip().lower().replace("-", "_").replace(" ", "_")
        if key not in PRESETS:
            raise ValueError(
                f"There is no species named {name!r}; choose from {', '.join(PRESETS)}, "
                "or pass a Species with your own spectrum."
            )
        return PRESETS[key]

    def at_temperature(self, celsius: float) -> Species:
        """Return the spectrum at `celsius`. Cooling moves all but water by −0.01 ppm a degree."""
        if not -50 <= celsius <= 100:
            raise ValueError(f"temperature is {celsius:g}; pass degrees Celsius, such as 22.")
        if not any(self.shifts_ppm):
            return self
        change = PPM_PER_DEGREE * (celsius - BODY_TEMPERATURE)
        return replace(self, shifts_ppm=[shift + change for shift in self.shifts_ppm])

    def signal(self, times: np.ndarray, field_strength: float) -> np.ndarray:
        """Return Φ(t) = Σ wₚ exp(2πi Δfₚ t), for times in seconds and a field in tesla."""
        hertz = HZ_PER_PPM_AND_TESLA * field_strength * np.asarray(self.shifts_ppm)
        return np.asarray(np.exp(2j * np.pi * np.outer(times, hertz)) @ np.asarray(self.weights))


def fat_shift(field_strength: float) -> float:
    """Return the distance in Hz between water and the main fat peak."""
    return MAIN_FAT_PPM * (HZ_PER_PPM_AND_TESLA * field_strength)


def sounds_like_fat(name: str) -> bool:
    return any(word in name.lower() for word in _FAT_WORDS) and "silicon" not in name.lower()


def protons(chain: Any, double_bonds: Any, interrupted: Any) -> dict[float, Any]:
    """Count a triglyceride's protons at each shift from water, from numbers or kernel planes.

    The counts are the chain length, the double bonds, and the methylene-interrupted among them.
    """
    at_ppm = {
        0.90: 9,
        1.30: 6 * (chain - 4) - 8 * double_bonds + 2 * interrupted,
        1.59: 6,
        2.03: 4 * (double_bonds - interrupted),
        2.25: 6,
        2.77: 2 * interrupted,
        4.10: 2,
        4.30: 2,
        5.21: 1,
        5.31: 2 * double_bonds,
    }
    return {ppm - WATER_PPM: count for ppm, count in at_ppm.items()}


def all_counts(free: Sequence[Any]) -> list[Any]:
    """The others follow the double bonds, by the rules of Bydder, Girard and Hamilton (2011)."""
    return [*free, *(free[0], 0.093 * free[0] * free[0], 16.8 + 0.25 * free[0])[len(free) :]]


def _triglyceride(name: str, *counts: float, shifts: Sequence[float] = ()) -> Species:
    double_bonds, interrupted, chain = all_counts(counts)
    peaks = protons(chain, double_bonds, interrupted)
    return Species(name, shifts or list(peaks), list(peaks.values()))


PRESETS = {
    species.name: species
    for species in (
        Species("water", [0.0]),
        # Liver fat after Hamilton et al. (2011), as the ISMRM 2012 challenge uses it.
        Species(
            "fat",
            [-3.80, -3.40, -2.60, -1.94, -0.39, 0.60],
            [0.087, 0.693, 0.128, 0.004, 0.039, 0.048],
        ),
        Species("fat_one_peak", [-MAIN_FAT_PPM]),
        _triglyceride("adipose_fat", ADIPOSE_DOUBLE_BONDS, shifts=IN_VIVO_PPM),
        _triglyceride("peanut_oil", 3.48, 1.01, 17.97),
        Species("silicone", [-4.9]),
    )
}

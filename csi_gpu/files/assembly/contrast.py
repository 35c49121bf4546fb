"""Recognise scans that fit the model, but whose signal is not that of the protons' density."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

SPIN_ECHO = "spin echo"
SELECTIVE = "selective"

SPIN_ECHO_TRAIN = (
    "The scan is a spin-echo train, which refocuses water and fat at every echo and decays with "
    "T2, so neither PDFF nor R2* is valid. Use the study's gradient-echo scan."
)
SUPPRESSED = (
    "The scan suppresses fat or water, as fat saturation and water excitation do, so its PDFF is "
    "not valid. Use a scan without that."
)
# What each of those notes disowns.
SPOILT_MAPS = {SPIN_ECHO_TRAIN: ("pdff", "r2star"), SUPPRESSED: ("pdff",)}

# Fat saturation, with Siemens' and Philips' words for it; water's saturation and its excitation.
_SELECTIVE_OPTIONS = {"FS", "SFS", "SPIR", "SPAIR", "WS", "WE", "PROSET"}
_SPECTRAL_PULSES = ("SpectrallySelectedSuppression", "SpectrallySelectedExcitation")
# Seconds. Refocusing takes longer, and a Dixon scan's shifts are shorter at 1 T and above.
_SHORTEST_REFOCUSING = 0.0036


class ContrastWarning(UserWarning):
    """A scan was read, but a fit of it means less than it seems to."""


def find_traits(look_up: Callable[[str], object]) -> frozenset[str]:
    """Read them from DICOM's keywords, which sidecars share."""

    def words(*keywords: str) -> set[str]:
        text = " ".join(str(look_up(keyword) or "") for keyword in keywords)
        return set(re.findall(r"[A-Z\d]+", text.upper()))

    traits = set()
    sequence = words("ScanningSequence", "EchoPulseSequence")
    if sequence & {"SE", "SPIN"} and not sequence & {"GR", "GRADIENT"}:
        traits.add(SPIN_ECHO)
    if words("ScanOptions") & _SELECTIVE_OPTIONS or words(*_SPECTRAL_PULSES) & {"FAT", "WATER"}:
        traits.add(SELECTIVE)
    return frozenset(traits)


def describe_flaws(traits: Collection[str], echo_times: Sequence[float] | np.ndarray) -> list[str]:
    """Spin echoes that lie close together are no train, but the shifted ones of a Dixon scan."""
    flaws = []
    if SPIN_ECHO in traits and np.all(np.diff(np.sort(echo_times)) >= _SHORTEST_REFOCUSING):
        flaws.append(SPIN_ECHO_TRAIN)
    if SELECTIVE in traits:
        flaws.append(SUPPRESSED)
    return flaws

"""The simulated scans of the benchmark, and how results on them are judged."""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu import phantoms
from csi_gpu.backends.selection import Target
from csi_gpu.model.signal_model import SignalModel

PROTOCOL = SignalModel(1.2e-3 + 1e-3 * np.arange(6), 3.0)
CPU = Target("numpy", "cpu")
_SNR = 50
_FIELD_SPAN_HZ = 900
_FIELD_SPAN_PER_VOXEL_HZ = 15  # or a tiny image's field would be steeper than any body's
# Points of PDFF. Noise gives a mean error of 1, and rounding a difference of under 0.01.
_LARGEST_MEAN_ERROR = 2.0
_LARGEST_MEAN_DIFFERENCE = 0.05


class Scan(NamedTuple):
    truth: phantoms.Phantom
    echoes: np.ndarray


class Accuracy(NamedTuple):
    """Means over the tissue, in points of PDFF."""

    from_truth: float
    from_reference: float

    @property
    def holds(self) -> bool:
        is_right = self.from_truth < _LARGEST_MEAN_ERROR
        return is_right and self.from_reference < _LARGEST_MEAN_DIFFERENCE


@functools.lru_cache(maxsize=2)
def simulate(shape: tuple[int, ...]) -> Scan:
    span = min(_FIELD_SPAN_HZ, _FIELD_SPAN_PER_VOXEL_HZ * shape[-1])
    truth = phantoms.body(shape, field_span=span)
    return Scan(truth=truth, echoes=truth.echoes(PROTOCOL, snr=_SNR))


def judge_pdff(pdff: np.ndarray, reference: np.ndarray, truth: phantoms.Phantom) -> Accuracy:
    return Accuracy(
        from_truth=100 * float(np.abs(pdff - truth.pdff)[truth.mask].mean()),
        from_reference=100 * float(np.abs(pdff - reference)[truth.mask].mean()),
    )


def verdict(holds: bool) -> str:
    return "ok" if holds else "WRONG"

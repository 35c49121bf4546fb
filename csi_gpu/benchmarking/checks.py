"""Check a device's results, on small scans that take the paths which the timed calls do not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.selection import Target, place
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.scans import CPU, PROTOCOL, judge_pdff, simulate, verdict
from csi_gpu.compiler import policy
from csi_gpu.separation.separate import separate

_SHAPE = (3, 30, 35)
_CALLS = 3  # as written, while the plans are made, and replayed
_READOUT_PHASE = 0.3  # radians
_BOUND = 60.0  # Hz per voxel


def check_options(target: Target) -> Iterator[Row]:
    """The reference is the CPU, and for the CPU itself its eager kernels."""
    truth, echoes = simulate(_SHAPE)
    polarities = (-1) ** np.arange(len(echoes))[:, None, None, None]
    bipolar = (echoes * np.exp(1j * _READOUT_PHASE * polarities)).astype(echoes.dtype)
    cases: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "defaults": (echoes, {}),
        "a batch of slices": (echoes, {"spatial_dims": 2}),
        "a bipolar readout": (bipolar, {"bipolar": True}),
        "a gradient bound": (echoes, {"gradient_bound": _BOUND}),
    }
    for name, (data, options) in cases.items():
        with policy.fusion(target != CPU):
            reference = _pdff(data, options)
        placed = place(data, target.backend, target.device)
        each = [judge_pdff(_pdff(placed, options), reference, truth) for _ in range(_CALLS)]
        yield {
            "separate with": name,
            "PDFF from the truth, points": max(x.from_truth for x in each),
            "from the reference": max(x.from_reference for x in each),
            "reference": "the CPU, eagerly" if target == CPU else "the CPU",
            "check": verdict(all(x.holds for x in each)),
        }


def _pdff(echoes: Any, options: dict[str, Any]) -> np.ndarray:
    return to_host(separate(echoes, PROTOCOL.echo_times, 3.0, **options).pdff)

"""Run mri-fatwater, the graph-cut tool that we compare with, if it is installed.

Version 1.2.2 asks for Python 3.14. On 3.11, install it with `--ignore-requires-python --no-deps`,
add joblib, pyyaml, scikit-image and thinqpbo, and delete the one `print` with nested quotes in its
`fatwater.py`.
"""

import contextlib
import importlib.util
import io
import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

MISSING = "mri-fatwater is not installed; see benchmarks/peer.py"


class Outcome(NamedTuple):
    water: np.ndarray
    fat: np.ndarray
    pdff: np.ndarray
    seconds: float


def is_installed() -> bool:
    return importlib.util.find_spec("mri_fatwater") is not None


def separate(echoes: np.ndarray, echo_times, field_strength: float, voxel_size) -> Outcome | None:
    """Its defaults, on one thread. None for uneven echo times, which it refuses."""
    from mri_fatwater import fatwater

    gaps = np.diff(echo_times)
    if gaps.max() > 1.1 * gaps.min():
        return None
    volume = echoes.reshape(len(echoes), -1, *echoes.shape[-2:]).transpose(0, 3, 2, 1).copy()
    scan = {"t": tuple(echo_times), "B0": field_strength, "voxelsize": tuple(voxel_size[::-1])}
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        maps = fatwater.separate(volume, scan, {"algorithm": "QPBO"})
        seconds = time.perf_counter() - start
    water, fat, percent = (maps[name].T.reshape(echoes.shape[1:]) for name in ("wat", "fat", "ff"))
    return Outcome(water, fat, percent / 100, seconds)

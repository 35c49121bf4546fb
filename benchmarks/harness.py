"""What the suites share, beyond the harness in `csi_gpu.benchmarking`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import profiling
from csi_gpu.backends.selection import place
from csi_gpu.benchmarking.report import Row

Tables = dict[str, list[Row]]


@dataclass(frozen=True)
class Bench:
    backend: str | None
    device: str | None
    sizes: Sequence[tuple[int, ...]] | None
    repeats: int
    data: Path | None
    in_vitro: Path | None
    output: Path
    commit: str
    jobs: Sequence[str] | None

    def put(self, array: np.ndarray) -> Any:
        return place(array, self.backend, self.device)

    def sample(self, name: str) -> Path | None:
        path = self.data and self.data / name
        return path if path and path.exists() else None


def peak_megabytes(function: Callable[[], Any], like: Any) -> float | None:
    peak = profiling.peak_memory(function, like)
    return None if peak is None else peak / 1e6


def skipped(reason: str) -> list[Row]:
    return [{"skipped": reason}]

"""Timing, the machine's description and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import csi_gpu
from benchmarks import profiling
from csi_gpu.backends.devices import synchronize
from csi_gpu.backends.selection import place
from csi_gpu.compiler import policy

Row = dict[str, Any]
Tables = dict[str, list[Row]]

PROTOCOL = csi_gpu.SignalModel(1.2e-3 + 1e-3 * np.arange(6), 3.0)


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


@dataclass(frozen=True)
class Timing:
    seconds: float  # the median of the warm runs
    compile_seconds: float  # in the first run: compiling, or loading from the cache
    engine: str
    value: Any


def measure(function: Callable[[], Any], like: Any, repeats: int) -> Timing:
    """Warm up once, then time `function` until the device of `like` has finished."""
    times = []
    with policy.job(policy.SMALL_JOB + 1) as job:
        value = function()
        for _ in range(repeats):
            del value
            synchronize(like)
            start = time.perf_counter()
            value = function()
            synchronize(like)
            times.append(time.perf_counter() - start)
    return Timing(statistics.median(times), job.compile_seconds, job.engine, value)


def peak_megabytes(function: Callable[[], Any], like: Any) -> float | None:
    peak = profiling.peak_memory(function, like)
    return None if peak is None else peak / 1e6


def skipped(reason: str) -> list[Row]:
    return [{"skipped": reason}]


def size_name(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape[::-1]))


def hardware(bench: Bench) -> Row:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    like = bench.put(np.zeros(1, np.float32))
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    return {
        "cpu": next(names, platform.processor()),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "backend": type(like).__module__.split(".")[0],
        "device": profiling.device_name(like),
        "python": platform.python_version(),
        "csi_gpu": csi_gpu.__version__,
        **{
            n: v
            for n, v in sorted(installed.items())
            if n in ("numpy", "llvmlite", "torch") or n.startswith("cupy")
        },
    }


def markdown(title: str, rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, line, widths)) for line in cells)
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return "" if value is None else str(value)

"""Compare this checkout with any commit: two processes on one thread, taking turns."""

import contextlib
import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import Bench, Tables, skipped
from csi_gpu.benchmarking.report import Row

ROOT = Path(__file__).parents[1]
_ONE_THREAD = ("CSI_GPU_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def run(bench: Bench) -> Tables:
    return _compared(bench, f"Against {bench.commit}, one thread", "jobs.py")


def host_time(bench: Bench) -> Tables:
    title = f"Host time of a call on CUDA arrays against {bench.commit}, without any GPU"
    if not (importlib.util.find_spec("cupy") and shutil.which("gcc")):
        return {title: skipped("needs the extras cupy12 and nvrtc, PyTorch and gcc")}
    return _compared(bench, title, "host_jobs.py")


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path | None]:
    """Give a folder with the package as it was at that commit; None if git cannot find it."""
    archive = subprocess.run(["git", "archive", commit, "csi_gpu"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def _compared(bench: Bench, title: str, script: str) -> Tables:
    with checked_out(bench.commit) as tree:
        if tree is None:
            return {title: skipped(f"git cannot find {bench.commit}")}
        with _worker(tree, bench, script) as theirs, _worker(ROOT, bench, script) as ours:
            names = bench.jobs or ours("names")
            return {title: [_row(name, theirs, ours, bench.repeats) for name in names]}


def _row(name: str, theirs: Callable, ours: Callable, repeats: int) -> Row:
    """The first turn of each warms it up."""
    _, *turns = [(theirs(name), ours(name)) for _ in range(repeats + 1)]
    before, now = zip(*turns, strict=True)
    return {
        "job": name,
        "then, s": statistics.median(turn["seconds"] for turn in before),
        "now, s": statistics.median(turn["seconds"] for turn in now),
        "x as fast": statistics.median(a["seconds"] / b["seconds"] for a, b in turns),
        "measure": now[0]["measure"],
        "then": before[0]["quality"],
        "now": now[0]["quality"],
    }


@contextlib.contextmanager
def _worker(tree: Path, bench: Bench, script: str) -> Iterator[Callable]:
    """A function that has the package in `tree` do one job."""
    settings = {"PYTHONPATH": str(tree), **dict.fromkeys(_ONE_THREAD, "1")}
    command = [sys.executable, "-P", Path(__file__).with_name(script), str(bench.data or "")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | settings, text=True, **pipes) as process:

        def ask(name: str):
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask

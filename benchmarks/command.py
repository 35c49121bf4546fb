"""The whole command, from an export to its files, against any commit. The two take turns."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import csi_gpu
from benchmarks import against, exports
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.scenarios import SIX
from csi_gpu.benchmarking.report import Row

_SIZES = ((64, 256, 256), (4, 96, 96))
_WRITERS = {"DICOM": exports.write_dicom, "NIfTI": exports.write_nifti}
# A process inherits its parent's peak, so a small one starts the command and reports on it.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


class _Run(NamedTuple):
    seconds: float
    peak_bytes: int


def run(bench: Bench) -> Tables:
    title = f"The whole command against {bench.commit}, on all threads"
    with against.checked_out(bench.commit) as tree:
        if tree is None:
            return {title: skipped(f"git cannot find {bench.commit}")}
        sizes = bench.sizes or _SIZES
        return {title: [_compare(tree, x, kind, bench.repeats) for x in sizes for kind in _WRITERS]}


def _compare(tree: Path, shape: tuple[int, ...], kind: str, repeats: int) -> Row:
    truth = csi_gpu.phantoms.body((1, *shape)[-3:], field_span=600)
    echoes = truth.echoes(csi_gpu.SignalModel(SIX, 3.0), snr=50)
    with tempfile.TemporaryDirectory() as scratch:
        scan, then, now = (Path(scratch, name) for name in ("scan", "then", "now"))
        _WRITERS[kind](scan, echoes, SIX)
        turns = [
            (_separate(tree, scan, then), _separate(against.ROOT, scan, now))
            for _ in range(repeats + 1)
        ]
        errors = [np.abs(csi_gpu.load_result(x).pdff - truth.pdff)[truth.mask] for x in (then, now)]
        has_all_files = set(os.listdir(then)) <= set(os.listdir(now))  # noqa: PTH208
    before, after = zip(*turns[1:], strict=True)  # the first turn fills the caches
    return {
        "export": f"{kind} {'x'.join(map(str, shape[::-1]))}",
        "then, s": statistics.median(x.seconds for x in before),
        "now, s": statistics.median(x.seconds for x in after),
        "x as fast": statistics.median(a.seconds / b.seconds for a, b in turns[1:]),
        "peak over echoes, then": max(x.peak_bytes for x in before) / echoes.nbytes,
        "peak, now": max(x.peak_bytes for x in after) / echoes.nbytes,
        "PDFF error, then": 100 * float(errors[0].mean()),
        "error, now": 100 * float(errors[1].mean()),
        "all its files": has_all_files,
    }


def _separate(tree: Path, scan: Path, output: Path) -> _Run:
    shutil.rmtree(output, ignore_errors=True)
    command = [sys.executable, "-P", "-m", "csi_gpu", "separate", scan, "-o", output, "--quiet"]
    settings = os.environ | {"PYTHONPATH": str(tree), "CSI_GPU_FUSION": "1"}
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-Sc", _MEASURE, *command], env=settings)
    return _Run(time.perf_counter() - start, int(peak) * _BYTES_PER_UNIT)

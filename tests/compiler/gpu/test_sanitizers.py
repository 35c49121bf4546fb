"""The CUDA source of every sweep and reduction, on real threads under g++'s sanitizers."""

import ast
import contextlib
import dataclasses
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import csi_gpu
from benchmarks import faults, scenarios
from csi_gpu.compiler import runner, trial
from csi_gpu.compiler.base import operations, references
from csi_gpu.compiler.base.routines import COLUMNS
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.gpu import cuda
from tests.sanitized.queue import Finding, SanitizedQueue
from tests.support import MODEL, close, require, separate, small_body

pytestmark = pytest.mark.slow
both_sanitizers = pytest.mark.parametrize("sanitizer", ["thread", "address"])

SHAPE = (3, 11, 35)  # leaves partly filled blocks, and two tiles along x


@pytest.fixture
def queue(sanitizer, request):
    require(sys.platform == "linux" and shutil.which("g++"), "g++ for Linux is not installed")
    return SanitizedQueue(sanitizer, request.config.cache.mkdir("sanitized"))


@pytest.fixture
def sanitized(queue, monkeypatch):
    """Also run each sweep or sum that the CPU runs as CUDA, once in each direction. Names them."""
    names, seen, run = set(), set(), runner.Kernel.run

    def build(record, launch, only_if_cached):
        if not (record.carries or any(record.summed)):
            raise NotWanted
        return cuda.build(record, launch, only_if_cached)

    engine = types.ModuleType("sanitized")
    vars(engine).update(vars(cuda), build=build, queue_for=lambda _: queue)

    def run_both(kernel, arguments, axis, reverse):
        if (kernel.function, axis, reverse) not in seen:
            seen.add((kernel.function, axis, reverse))
            twin = dataclasses.replace(kernel, select_engine=lambda _: engine, variants={})
            with contextlib.suppress(NotWanted):
                run(twin, arguments, axis, reverse)
                names.add(kernel.function.__name__)
        return run(kernel, arguments, axis, reverse)

    monkeypatch.setattr(runner.Kernel, "run", run_both)
    monkeypatch.setattr(trial, "trust_in_plans", lambda *_: trial.Trust(False, False, "no plans"))
    return names


class NotWanted(BaseException):
    """The threads of this kernel share nothing that they write."""


def sweeps_and_sums():
    """Name them all, by reading the source."""
    for path in (Path(csi_gpu.__file__).parent / "kernels").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            kinds = set(map(ast.unparse, getattr(node, "decorator_list", [])))
            is_sum = "kernel" in kinds and "partial_sums(" in ast.unparse(node)
            if is_sum or kinds & {"sweep", "revision"}:
                yield node.name


@both_sanitizers
@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_every_sweep_and_sum(sanitized):
    truth, echoes = small_body(SHAPE, 15.0)
    batch = np.stack([echoes, 0 * echoes], axis=1)[:, :, :2]  # the second item is switched off
    separate(batch)
    separate(scenarios.with_readout_error(echoes), bipolar=True, gradient_bound=50.0)
    separate(echoes, mask=truth.mask, initial_fieldmap=truth.fieldmap)
    separate(faults.with_errors(echoes, faults.ECHO_ERRORS["two shots"]) + 0.3)
    csi_gpu.separate(echoes[:4], [1.2e-3, 2.2e-3, 3.3e-3, 4.3e-3], 3.0)  # even, but for rounding
    csi_gpu.separate(echoes[:3], [1.2e-3, 2.2e-3, 3.57e-3], 3.0)
    csi_gpu.separate_magnitudes(abs(echoes), MODEL.echo_times, 3.0)
    csi_gpu.reconstruct(echoes[:, 0], (np.copy, np.copy), MODEL.echo_times, 3.0)
    assert set(sweeps_and_sums()) - sanitized == set()


@both_sanitizers
def test_every_routine_that_reduces(queue):
    random = np.random.default_rng(0)
    rows = random.standard_normal((2, 9001)).astype(np.float32)
    parts = random.integers(0, 5, (2, 700)).astype(np.float32)
    calls = {
        "row_sums": (rows,),
        "row_maxima": (rows,),
        "row_quantiles": (rows[:, :700], 0.5),
        "row_products": (rows[:, :30], Table(random.standard_normal((30, COLUMNS)))),
        "part_means": (rows[:, :700], [parts], [5], 2),
    }
    for name, arguments in calls.items():
        found = getattr(operations, name)(queue, *arguments)
        close(found, getattr(references, name)(*arguments), 1e-3)


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "report"),
    [
        ("thread", "}\n__syncthreads();\nfor (int cell", "}\nfor (int cell", "data race"),
        (
            "thread",
            "if (threadIdx.x == 0) out0[blockIdx.x]",
            "if (threadIdx.x == 0) out0[0]",
            "data race",
        ),
        ("address", "if (thread >= n0 * n2) return;", "", "heap-buffer-overflow"),
    ],
    ids=["a missing barrier", "a race between blocks", "a missing check of the end"],
)
def test_a_planted_fault_is_caught(sanitized, monkeypatch, old, new, report):
    source = cuda.source
    monkeypatch.setattr(cuda, "source", lambda *arguments: source(*arguments).replace(old, new))
    with pytest.raises(Finding, match=report):
        separate(small_body(SHAPE, 15.0)[1])

"""Whole jobs against other software: mri-fatwater, and the paper's descent with CVXPY."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import csi_gpu
from benchmarks import datasets, peer, references
from benchmarks.datasets import CHALLENGE, CHALLENGE_VOXEL, TABLE_1
from benchmarks.harness import Bench, Tables, skipped
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.timing import measure
from csi_gpu.compiler.base import threads

NO_DATA = "needs the public scans; see docs/accuracy.md"
_PAPER_STEP = 1000.0
_PAPER_STEPS = 2500
_TIMED_STEPS = 4


def run(bench: Bench) -> Tables:
    with threadpool_limits(1), threads.at_most(1):
        challenge = _challenge(bench)
        descent = _paper_descent(bench)
    peer_seconds = {row.get("case"): row.get("peer s") for row in challenge}
    return {
        "Challenge cases, one thread": challenge,
        "The paper's experiment, one thread": descent,
        "Waiting": _waiting(bench, peer_seconds),
    }


def _challenge(bench: Bench) -> list[Row]:
    if not all(map(bench.sample, CHALLENGE.values())):
        return skipped(NO_DATA)
    rows = [
        {"case": name, **_case(bench, datasets.challenge_case(bench.sample(file)))}
        for name, file in CHALLENGE.items()
    ]
    total: Row = {"case": "all", "ours s": sum(row["ours s"] for row in rows)}
    if not peer.is_installed():
        return [*rows, total, *skipped(peer.MISSING)]
    total["peer s"] = sum(row["peer s"] for row in rows)
    return [row | {"x peer": row["peer s"] / row["ours s"]} for row in (*rows, total)]


def _case(bench: Bench, case: datasets.Case) -> Row:
    echoes = bench.put(case.echoes)
    protocol = (case.echo_times, case.field_strength)
    ours = measure(
        lambda: csi_gpu.separate(echoes, *protocol, voxel_size=CHALLENGE_VOXEL),
        echoes,
        2 * bench.repeats,
    )
    row = {"ours s": ours.seconds, "our score": case.score(ours.value.water, ours.value.fat)}
    if peer.is_installed():
        theirs = peer.separate(case.echoes, *protocol, CHALLENGE_VOXEL)
        row |= {"peer s": theirs.seconds, "peer score": case.score(theirs.water, theirs.fat)}
    return row


def _paper_descent(bench: Bench) -> list[Row]:
    """The baseline is timed over a few steps, and scaled to the steps that each row names."""
    if not (path := bench.sample(datasets.PAPER_PHANTOM)):
        return skipped(NO_DATA)
    phantom = datasets.paper_phantom(path)
    echoes = bench.put(phantom.echoes.astype(np.complex64))
    bound = bench.put(phantom.bound.astype(np.float32))

    def solve(**options):
        return csi_gpu.solve(echoes, phantom.model, 1.0, bound, **options)

    def worst(result) -> float:
        return max(abs(error / TABLE_1[name] - 1) for name, error in phantom.errors(result).items())

    def fewest_steps(**options) -> int:
        return next(
            n for n in range(1, _PAPER_STEPS) if worst(solve(max_iterations=n, **options)) < 0.05
        )

    per_step = _conic_step_seconds(phantom)
    needed = fewest_steps(step=_PAPER_STEP)
    runs = {
        "default step, to Table 1 within 5%": {"max_iterations": fewest_steps()},
        "default step, to convergence": {},
        "fixed step, to Table 1 within 5%": {"step": _PAPER_STEP, "max_iterations": needed},
    }
    rows = []
    for name, options in runs.items():
        timing = measure(lambda options=options: solve(**options), echoes, bench.repeats)
        rows.append(
            {
                "run": name,
                "steps": timing.value.iterations,
                "seconds": timing.seconds,
                "% from Table 1": 100 * worst(timing.value),
                "CVXPY s/step": per_step,
                f"x CVXPY, {needed} steps to Table 1": needed * per_step / timing.seconds,
                f"x CVXPY, the authors' {_PAPER_STEPS} steps": _PAPER_STEPS
                * per_step
                / timing.seconds,
            }
        )
    return rows


def _conic_step_seconds(phantom: datasets.PaperPhantom) -> float:
    project = references.conic_projection(phantom.bound)
    fieldmap = np.ones(phantom.bound.shape)
    r2star = np.zeros(phantom.bound.shape)
    start = time.perf_counter()
    for _ in range(_TIMED_STEPS):
        step = (
            _PAPER_STEP
            / 2
            * references.complex_expansion(phantom.echoes, phantom.model, fieldmap, r2star)[1]
        )
        fieldmap = project(fieldmap - step.real)
        r2star = np.maximum(r2star - 2 * np.pi * step.imag, 0)
    return (time.perf_counter() - start) / _TIMED_STEPS


def _waiting(bench: Bench, peer_seconds: dict) -> list[Row]:
    """Whole processes, on one thread, starting with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"CSI_GPU_CACHE_DIR": f"{folder}/cache", "CSI_GPU_THREADS": "1"}

        def seconds(*arguments: str) -> float:
            start = time.perf_counter()
            command = [sys.executable, "-m", "csi_gpu", *arguments]
            subprocess.run(command, env=environment, check=True, capture_output=True)
            return time.perf_counter() - start

        rows = [
            {"command": "csi-gpu --help", "seconds": seconds("--help")},
            {"command": "csi-gpu demo", "seconds": seconds("demo", "-o", f"{folder}/demo")},
        ]
        for name, file in CHALLENGE.items():
            if scan := bench.sample(file):
                job = ("separate", str(scan), "-o", f"{folder}/maps", "--overwrite")
                first, *warm = (seconds(*job) for _ in range(4))
                rows.append(
                    {
                        "command": f"csi-gpu separate, case {name}",
                        "seconds": float(np.median(warm)),
                        "first time, s": first,
                        "the peer's call alone, s": peer_seconds.get(name),
                    }
                )
    return rows

"""Where the time of `separate` goes."""

import time
from collections import Counter
from unittest import mock

import csi_gpu
from benchmarks.harness import Bench, Tables
from csi_gpu import phantoms
from csi_gpu.backends.devices import synchronize
from csi_gpu.benchmarking.scans import PROTOCOL
from csi_gpu.benchmarking.timing import measure, size_name
from csi_gpu.compiler import replay, runner
from csi_gpu.compiler.base import threads

_STAGES = {
    "search": "search for candidates",
    "pyramid": "search for candidates",
    "messages": "message passing and confidence",
    "confidence": "message passing and confidence",
    "pooling": "pooling",
    "pooled_fit": "pooling",
    "weak_signal": "pooling",
    "unwrapping": "unwrapping",
    "steps": "Gauss-Newton steps",
    "projection": "projection",
    "noise": "noise map and checks",
    "differences": "noise map and checks",
    "model_check": "noise map and checks",
    "echo_errors": "noise map and checks",
    "validity": "noise map and checks",
    "in_phase": "noise map and checks",
}


def run(bench: Bench) -> Tables:
    shape = (bench.sizes or [(64, 256, 256)])[-1]
    echoes = bench.put(phantoms.body(shape, field_span=900).echoes(PROTOCOL, snr=50))
    seconds: Counter[str] = Counter()
    launch = runner.Kernel.run

    def timed(kernel, *arguments):
        synchronize(echoes)
        start = time.perf_counter()
        result = launch(kernel, *arguments)
        synchronize(echoes)
        stage = _STAGES.get(kernel.function.__module__.rpartition(".")[2], "other kernels")
        seconds[stage] += time.perf_counter() - start
        return result

    def separate():
        csi_gpu.separate(echoes, PROTOCOL.echo_times, PROTOCOL.field_strength)

    with threads.at_most(1):
        measure(separate, echoes, 1)
        with (
            mock.patch.object(runner.Kernel, "run", timed),
            mock.patch.dict(replay.plans, clear=True),
        ):
            start = time.perf_counter()
            separate()
            whole = time.perf_counter() - start
    seconds["outside the kernels"] = whole - seconds.total()
    rows = [
        {"stage": stage, "% of time": 100 * spent / whole} for stage, spent in seconds.most_common()
    ]
    return {f"Where the time goes, {size_name(shape)}, one thread": rows}

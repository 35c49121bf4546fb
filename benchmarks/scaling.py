"""Time and memory against size, and the work that a GPU would be handed."""

import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile

from matplotlib.figure import Figure

import csi_gpu
from benchmarks import profiling
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.speed import whole_solve
from csi_gpu import phantoms
from csi_gpu.backends.devices import to_host
from csi_gpu.backends.selection import place
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.scans import PROTOCOL
from csi_gpu.benchmarking.timing import Timing, measure, size_name

SIZES = tuple((slices, 256, 256) for slices in (1, 6, 24, 64, 120, 240))
_BUDGET = 2.0  # times the input
_ECHO_COUNTS = (6, 12, 24, 48, 96)
_FIRST_CALL = """
import sys, time, numpy, csi_gpu, csi_gpu.phantoms
times = 1.2e-3 + 1e-3 * numpy.arange(int(sys.argv[1]))
echoes = csi_gpu.phantoms.body((4, 32, 32)).echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
start = time.perf_counter()
csi_gpu.separate(echoes, times, 3.0, backend=sys.argv[2] or None, device=sys.argv[3] or None)
print(time.perf_counter() - start)
"""


def run(bench: Bench) -> Tables:
    rows = []
    voxels = []
    for shape in bench.sizes or SIZES:
        truth = phantoms.body(shape, field_span=900)
        echoes = truth.echoes(PROTOCOL, snr=50)
        rows.append({"size": size_name(shape), **whole_solve(bench, truth, echoes)})
        voxels.append(truth.labels.size)
    _plot(bench, voxels, [row["seconds"] for row in rows])
    try:
        budgeted = whole_solve(bench, truth, echoes, memory_budget=_BUDGET * echoes.nbytes)
    except MemoryError as refusal:
        budgeted = {"engine": str(refusal)}
    return {
        "Scale": [*rows, {"size": f"{size_name(shape)}, budget {_BUDGET:g} x input", **budgeted}]
    }


def compiling(bench: Bench) -> Tables:
    """The first call of a new process on a tiny volume, with an empty cache."""
    rows = []
    for count in _ECHO_COUNTS:
        with tempfile.TemporaryDirectory() as cache:
            words = [str(count), bench.backend or "", bench.device or ""]
            seconds = subprocess.check_output(
                [sys.executable, "-c", _FIRST_CALL, *words],
                env=os.environ | {"CSI_GPU_CACHE_DIR": cache, "CSI_GPU_FUSION": "1"},
            )
        rows.append({"echoes": count, "seconds": float(seconds)})
    return {"Compiling": rows}


def batch(bench: Bench) -> Tables:
    """The slices of a volume as the items of a batch."""
    rows = []
    for shape in bench.sizes or ((64, 128, 128), (64, 256, 256)):
        truth = phantoms.body(shape, field_span=900)
        echoes = bench.put(truth.echoes(PROTOCOL, snr=50))
        turns = [[_timed(x) for x in (echoes, echoes[:, :, None])] for _ in range(bench.repeats)]
        volume, items = turns[-1]
        alone = _timed(echoes[:, len(truth.labels) // 2]).value
        together = to_host(items.value)[len(truth.labels) // 2, 0]
        rows.append(
            {
                "size": size_name(shape),
                "volume, s": volume.seconds,
                "batch, s": items.seconds,
                "ratio": statistics.median(b.seconds / a.seconds for a, b in turns),
                "PDFF from that of one item alone": float(abs(together - to_host(alone)).max()),
            }
        )
    return {"A batch of slices": rows}


def _timed(echoes) -> Timing:
    protocol = PROTOCOL.echo_times, PROTOCOL.field_strength
    return measure(lambda: csi_gpu.separate(echoes, *protocol).pdff, echoes, 1)


def counts(bench: Bench) -> Tables:
    """Counted on tensors, where each fused kernel is one launch, as it is on a GPU."""
    if importlib.util.find_spec("torch") is None:
        return {"Work for a GPU": skipped("needs PyTorch")}
    shape = (bench.sizes or [(64, 256, 256)])[-1]
    echoes = place(
        phantoms.body(shape, field_span=900).echoes(PROTOCOL, snr=50), "torch", bench.device
    )
    options = ({}, {"bipolar": True}, {"gradient_bound": 30.0})
    rows = [{"size": size_name(shape), **_count(echoes, each)} for each in options]
    if len(shape) == 3:
        forms = {"one slice": echoes[:, shape[0] // 2], "a batch of all": echoes[:, :, None]}
        rows += [{"size": name, **_count(x, {})} for name, x in forms.items()]
    return {"Work for a GPU": rows}


def _count(echoes, options: dict) -> Row:
    def call():
        csi_gpu.separate(echoes, PROTOCOL.echo_times, PROTOCOL.field_strength, **options)

    call()
    call()  # makes the plans
    with profiling.counting() as counted:
        call()
    return {
        "options": ", ".join(f"{key}={value}" for key, value in options.items()) or "defaults",
        "launches in plans": counted.planned_launches,
        "plans": counted.plans,
        "single launches": counted.single_launches,
        "library operations": counted.operations,
        "host synchronisations": counted.waits,
    }


def _plot(bench: Bench, voxels: list[int], seconds: list[float]) -> None:
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(
        voxels,
        [seconds[-1] * n / voxels[-1] for n in voxels],
        "--",
        color="0.6",
        label="proportional",
    )
    axes.loglog(voxels, seconds, "o-", label="separate, six echoes")
    axes.set(xlabel="Voxels", ylabel="Seconds")
    axes.legend()
    figure.savefig(bench.output / "time-against-size.png", dpi=100)

"""Run benchmark suites, print their tables, and write each as it ends."""

import argparse
import os
import sys
import warnings
from pathlib import Path

import csi_gpu
from benchmarks import (
    accuracy,
    against,
    command,
    few_echoes,
    layers,
    measures,
    paper,
    reconstruction,
    rivals,
    robustness,
    scaling,
    speed,
    stages,
    validation,
    validity,
)
from benchmarks.harness import Bench
from csi_gpu.backends.selection import resolve
from csi_gpu.benchmarking.machine import describe_machine
from csi_gpu.benchmarking.report import FAILURES, Report, markdown
from csi_gpu.cli import values
from csi_gpu.files.writing.staging import unused_folder

SUITES = {
    "speed": speed.run,
    "rivals": rivals.run,
    "scale": scaling.run,
    "batch": scaling.batch,
    "compiling": scaling.compiling,
    "against": against.run,
    "command": command.run,
    "host": against.host_time,
    "layers": layers.run,
    "counts": scaling.counts,
    "stages": stages.run,
    "accuracy": accuracy.run,
    "few-echoes": few_echoes.run,
    "validation": validation.run,
    "validity": validity.run,
    "measures": measures.run,
    "robustness": robustness.run,
    "reconstruction": reconstruction.run,
    "paper": paper.run,
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"from {', '.join(SUITES)}, or all (default: speed)",
    )
    parser.add_argument("--backend", choices=("numpy", "cupy", "torch"))
    parser.add_argument("--device", help="cpu (default), cuda, cuda:1, mps or auto")
    parser.add_argument("--sizes", nargs="+", type=values.shape, help="such as 256x256 256x256x64")
    parser.add_argument(
        "--repeats", type=int, default=5, help="warm runs, of which the median counts"
    )
    parser.add_argument("--eager", action="store_true", help="time the unfused reference")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("CSI_GPU_DATA"), help="the public scans"
    )
    parser.add_argument(
        "--in-vitro", type=Path, help="phantom_shortest.h5, for the paper's Table 2"
    )
    parser.add_argument("--commit", default="95998ef", help="to compare with; 0.3.0")
    parser.add_argument("--jobs", nargs="+", help="for `against`, such as 16x16 volume")
    parser.add_argument("-o", "--output", type=Path, help="default: a new folder benchmark-results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args(argv)
    names = list(SUITES) if "all" in options.suites else options.suites or ["speed"]
    if not set(names) <= set(SUITES) or options.repeats < 1:
        parser.error(f"choose suites from {', '.join(SUITES)}, and at least one repeat")
    options.output = options.output or unused_folder("benchmark-results")
    try:
        target = resolve(options.backend, options.device)
        report = Report(options.output, "results", options.overwrite)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    bench = Bench(**{name: getattr(options, name) for name in Bench.__dataclass_fields__})

    def add(title: str, rows: list) -> None:
        report.add(title, rows)
        print(markdown(title, rows), flush=True)

    add("Machine", describe_machine(target))
    for name in names:
        with report.part(name), csi_gpu.fusion(not options.eager):
            warnings.simplefilter("ignore", csi_gpu.SeparationWarning)
            for title, rows in SUITES[name](bench).items():
                add(title, rows)
    report.finish()
    if failures := report.tables.get(FAILURES):
        print(markdown(FAILURES, failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

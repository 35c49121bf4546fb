"""Run benchmark suites, print their tables, and write them with the hardware as JSON."""

import argparse
import json
import os
import warnings
from pathlib import Path

import csi_gpu
from benchmarks import (
    accuracy,
    against,
    layers,
    measures,
    paper,
    rivals,
    robustness,
    scaling,
    speed,
    stages,
    validation,
    validity,
)
from benchmarks.harness import Bench, hardware, markdown
from csi_gpu.backends.selection import resolve

SUITES = {
    "speed": speed.run,
    "rivals": rivals.run,
    "scale": scaling.run,
    "batch": scaling.batch,
    "compiling": scaling.compiling,
    "against": against.run,
    "host": against.host_time,
    "layers": layers.run,
    "counts": scaling.counts,
    "stages": stages.run,
    "accuracy": accuracy.run,
    "validation": validation.run,
    "validity": validity.run,
    "measures": measures.run,
    "robustness": robustness.run,
    "paper": paper.run,
}


def size(text: str) -> tuple[int, ...]:
    """256x256x64 is x, y, z, so the array's shape is (64, 256, 256)."""
    shape = tuple(int(n) for n in text.lower().split("x"))[::-1]
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise ValueError(text)
    return shape * 2 if len(shape) == 1 else shape


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"from {', '.join(SUITES)}, or all (default: speed)",
    )
    parser.add_argument("--backend", choices=("numpy", "cupy", "torch"))
    parser.add_argument("--device", help="cpu (default), cuda, cuda:1, mps or auto")
    parser.add_argument("--sizes", nargs="+", type=size, help="such as 256x256 256x256x64")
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
    parser.add_argument("--commit", default="95998ef", help="for `against` and `host`; 0.3.0")
    parser.add_argument("--jobs", nargs="+", help="for `against`, such as 16x16 volume")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args(argv)
    names = list(SUITES) if "all" in options.suites else options.suites or ["speed"]
    if not set(names) <= set(SUITES) or options.repeats < 1:
        parser.error(f"choose suites from {', '.join(SUITES)}, and at least one repeat")
    try:
        resolve(options.backend, options.device)
    except ValueError as error:
        parser.error(str(error))
    options.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(*(getattr(options, name) for name in Bench.__dataclass_fields__))

    tables = {"Hardware": [hardware(bench)]}
    print(markdown("Hardware", tables["Hardware"]))
    with csi_gpu.fusion(not options.eager), warnings.catch_warnings():
        warnings.simplefilter("ignore", csi_gpu.SeparationWarning)
        for name in names:
            for title, rows in SUITES[name](bench).items():
                tables[title] = rows
                print(markdown(title, rows), flush=True)
    report = "\n".join(markdown(title, rows) for title, rows in tables.items())
    (options.output / "results.md").write_text(report, encoding="utf-8")
    (options.output / "results.json").write_text(json.dumps(tables, indent=2, default=float))


if __name__ == "__main__":
    main()

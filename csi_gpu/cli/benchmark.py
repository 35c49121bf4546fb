"""`csi-gpu benchmark`: find out whether the package works on a device, and how fast."""

import argparse
import functools
from collections.abc import Callable, Iterable

from csi_gpu.backends.selection import resolve
from csi_gpu.benchmarking import checks, speed
from csi_gpu.benchmarking.machine import describe_machine
from csi_gpu.benchmarking.report import FAILURES, FALLBACKS, Report, Row, markdown
from csi_gpu.benchmarking.scans import verdict
from csi_gpu.cli.console import say
from csi_gpu.compiler import policy
from csi_gpu.files.writing.staging import unused_folder


def run(options: argparse.Namespace) -> int:
    target = resolve(options.backend, options.device)
    report = Report(options.output or unused_folder("csi-benchmark"), "report", options.overwrite)
    setup = speed.Setup(target=target, sizes=options.sizes, report=report)
    # `separate` comes before the checks, so that its first call is the process's own.
    parts: dict[str, Callable[[], Iterable[Row]]] = {
        "Machine": functools.partial(describe_machine, target),
        "Copy rates": functools.partial(speed.time_copies, setup),
        "The whole of separate": functools.partial(speed.time_separate, setup),
        "Checks": functools.partial(checks.check_options, target),
        "The paper's hot loop": functools.partial(speed.time_hot_loop, setup),
    }
    for title, measure in parts.items():
        with report.part(title), policy.fusion(not options.eager):
            report.add(title, measure())
        _show(report, title)

    rows = [row for table in report.tables.values() for row in table]
    counts = {
        "wrong results": sum(row.get("check") == verdict(False) for row in rows),
        "failed parts": len(report.tables.get(FAILURES, [])),
        "fallbacks": len(report.tables.get(FALLBACKS, [])),
    }
    works = not (counts["wrong results"] or counts["failed parts"])
    report.add("Verdict", [{"works": "yes" if works else "NO", **counts}])
    report.finish()
    for title in (FALLBACKS, FAILURES, "Verdict"):
        _show(report, title)
    say([f"Wrote {report.folder / report.names[0]} and {report.names[1]}."])
    return 0 if works else 1


def _show(report: Report, title: str) -> None:
    if title in report.tables:
        say([*markdown(title, report.tables[title]).splitlines(), ""])

"""`csi-gpu batch`: separate a cohort."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from csi_gpu.backends.selection import resolve_untried
from csi_gpu.cli import cluster, cohort, naming, report, separate, summary, tables
from csi_gpu.cli.console import say, warn
from csi_gpu.cli.naming import REPORT, Entry
from csi_gpu.cli.summary import Row
from csi_gpu.files.writing import staging


def run(options: argparse.Namespace) -> int:
    separate.check(options)
    if options.scheduler is None:
        resolve_untried(options.backend, options.device)
    if options.workers is not None and options.workers < 1:
        raise ValueError(f"--workers is {options.workers}; pass 1 or more.")
    if options.echo_times_ms and Path(options.echo_times_ms[0]).exists():
        options.echo_times_ms = [str(Path(options.echo_times_ms[0]).absolute())]
    output = options.output.absolute()
    staging.require_free(output, (), overwrite=False)
    _earlier_table(output, options.overwrite)  # refuses another file before the work starts
    entries = naming.plan(
        [path for path in options.inputs if path.resolve() != output.resolve()], output
    )
    known = {entry: cohort.objection(entry, options) for entry in entries}
    rows: list[Row] = []
    added = 0  # by sources that hold several stations
    try:
        for row in _outcomes(known, options):
            if row["status"] == cohort.STATIONS:
                added += len(row["series"]) - 1
                continue
            rows.append(row)
            if row["message"] and row["status"] != "skipped":
                verdict = " failed" if row["status"] == "failed" else ""
                warn([f"{row['name']}{verdict}: {row['message']}"])
            if not options.quiet:
                say([f"[{len(rows)}/{len(entries) + added}] {row['name']}: {row['status']}"])
    finally:
        if rows:
            _write_tables(output, rows, options.overwrite)
    if "dicom" in options.format:
        warn([separate.NAMES_PATIENT])
    counts = {
        status: sum(row["status"] == status for row in rows)
        for status in ("done", "skipped", "failed")
    }
    if counts["done"] and (output / tables.REGIONS).exists():
        warn([f"{tables.REGIONS} lacks the new results; renew it with `csi-gpu measure`."])
    if not options.quiet:
        say(
            [
                f"{', '.join(f'{n} {status}' for status, n in counts.items())}. See "
                f"{output / REPORT} and {summary.SUMMARY}."
            ]
        )
    return 1 if counts["failed"] else 0


def _earlier_table(output: Path, overwrite: bool) -> summary.Table:
    try:
        return summary.read(output)
    except FileExistsError:
        if not overwrite:
            raise
        return summary.Table()


def _write_tables(output: Path, rows: list[Row], overwrite: bool) -> None:
    """The summary is read again, since someone may have saved it meanwhile."""
    table = _earlier_table(output, overwrite)
    table.update(rows)
    with staging.staged(output, overwrite=True) as scratch:
        (scratch / summary.SUMMARY).write_bytes(table.encoded())
    report.write(output, table, overwrite)


def _outcomes(known: dict[Entry, Row | None], options: argparse.Namespace) -> Iterator[Row]:
    yield from filter(None, known.values())
    if waiting := [entry for entry, row in known.items() if row is None]:
        yield from cluster.outcomes(waiting, options)

"""`csi-gpu batch`: separate a cohort."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from csi_gpu.backends.selection import resolve_untried
from csi_gpu.cli import cluster, cohort, report, separate, summary
from csi_gpu.cli.cohort import Entry
from csi_gpu.cli.console import say, warn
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
    entries = cohort.plan(
        [path for path in options.inputs if path.resolve() != output.resolve()], output
    )
    known = {entry: cohort.objection(entry, options) for entry in entries}
    rows: list[Row] = []
    try:
        for row in _outcomes(known, options):
            rows.append(row)
            if row["message"] and row["status"] != "skipped":
                warn([f"{row['name']}{' failed' * (row['status'] == 'failed')}: {row['message']}"])
            if not options.quiet:
                say([f"[{len(rows)}/{len(entries)}] {row['name']}: {row['status']}"])
    finally:
        if rows:
            _write_tables(output, rows, options.overwrite)
    if "dicom" in options.format:
        warn([separate.NAMES_PATIENT])
    counts = {
        status: sum(row["status"] == status for row in rows)
        for status in ("done", "skipped", "failed")
    }
    if not options.quiet:
        say(
            [
                f"{', '.join(f'{n} {status}' for status, n in counts.items())}. See "
                f"{output / report.REPORT} and {summary.SUMMARY}."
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
    is_taken = report.is_foreign(output / report.REPORT) and not overwrite
    with staging.staged(output, overwrite=True) as scratch:
        (scratch / summary.SUMMARY).write_bytes(table.encoded())
        if not is_taken:
            (scratch / report.REPORT).write_bytes(report.page(table.records(), output))
    if is_taken:
        warn([f"{output / report.REPORT} is not a batch's; move it to get a report."])


def _outcomes(known: dict[Entry, Row | None], options: argparse.Namespace) -> Iterator[Row]:
    yield from filter(None, known.values())
    if waiting := [entry for entry, row in known.items() if row is None]:
        yield from cluster.outcomes(waiting, options)

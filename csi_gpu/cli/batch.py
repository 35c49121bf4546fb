"""`csi-gpu batch`: separate a cohort."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from csi_gpu.cli import cluster, cohort, separate
from csi_gpu.cli.cohort import Entry, Row
from csi_gpu.cli.console import say, warn
from csi_gpu.files.writing import staging


def run(options: argparse.Namespace) -> int:
    separate.check(options, device_is_here=options.scheduler is None)
    if options.workers is not None and options.workers < 1:
        raise ValueError(f"--workers is {options.workers}; pass 1 or more.")
    if options.echo_times_ms and Path(options.echo_times_ms[0]).exists():
        options.echo_times_ms = [str(Path(options.echo_times_ms[0]).absolute())]
    output = options.output.absolute()
    staging.require_free(output, (), overwrite=False)
    try:
        earlier = cohort.earlier_rows(output)
    except FileExistsError:
        if not options.overwrite:
            raise
        earlier = []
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
            cohort.write_summary(output, [*earlier, *rows])
    warn([separate.NAMES_PATIENT] * ("dicom" in options.format))
    counts = {
        status: sum(row["status"] == status for row in rows)
        for status in ("done", "skipped", "failed")
    }
    if not options.quiet:
        say(
            [
                f"{', '.join(f'{n} {status}' for status, n in counts.items())}. See "
                f"{output / cohort.SUMMARY}."
            ]
        )
    return 1 if counts["failed"] else 0


def _outcomes(known: dict[Entry, Row | None], options: argparse.Namespace) -> Iterator[Row]:
    yield from filter(None, known.values())
    if waiting := [entry for entry, row in known.items() if row is None]:
        yield from cluster.outcomes(waiting, options)

"""`csi-gpu batch`: separate a cohort on a Dask cluster."""

import argparse
import contextlib
import logging
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from csi_gpu.backends.selection import resolve, usable_devices
from csi_gpu.cli import cohort, separate
from csi_gpu.cli.cohort import Entry, Row
from csi_gpu.cli.console import explain, say, warn
from csi_gpu.compiler.cpu import threads
from csi_gpu.files.writing import staging

_LOOPBACK = "127.0.0.1"
_PATIENCE = 30  # seconds to wait for a scheduler and its first worker
_one_scan_at_a_time = threading.Lock()  # a worker has one device, however many threads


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
    known = {entry: cohort.finished(entry, options) for entry in entries}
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
    waiting = [entry for entry, row in known.items() if row is None]
    if not waiting:
        return
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            'batch needs Dask; install it with `pip install "distributed>=2025.1"`.'
        ) from error
    with connect(options, len(waiting)) as client:
        futures = {
            client.submit(_on_worker, entry, options, pure=False): entry for entry in waiting
        }
        for future in distributed.as_completed(futures):
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield futures[future].row(
                    "failed",
                    "Its worker died each time, perhaps out of memory. Try --memory-budget.",
                )
            except Exception as error:
                yield futures[future].row("failed", explain(error))


@contextlib.contextmanager
def connect(options: argparse.Namespace, scans: int) -> Iterator[Any]:
    """A client of the given scheduler, or of a new cluster that listens on loopback only."""
    import dask
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if options.scheduler:
            try:
                client = stack.enter_context(Client(options.scheduler, timeout=_PATIENCE))
                client.wait_for_workers(1, timeout=_PATIENCE)
            except OSError as error:
                raise ConnectionError(
                    f"No scheduler with workers answered at {options.scheduler}. Start "
                    "`dask scheduler` "
                    "and `dask worker` there, or leave out --scheduler."
                ) from error
        else:
            target = resolve(options.backend, options.device)
            devices = threads.cores() if target.device == "cpu" else len(usable_devices(target))
            stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
            cluster = LocalCluster(
                n_workers=min(options.workers or devices, scans),
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,  # `separate` plans its own memory
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        yield client


def _on_worker(entry: Entry, options: argparse.Namespace) -> Row:
    from distributed import get_client, get_worker

    worker = get_worker()
    everyone = get_client().scheduler_info(n_workers=-1)["workers"]
    host = everyone[worker.address]["host"]
    neighbours = sorted(str(info["name"]) for info in everyone.values() if info["host"] == host)
    with _one_scan_at_a_time, threads.at_most(max(1, threads.cores() // len(neighbours))):
        target = resolve(options.backend, options.device)
        device = device_for(str(worker.name), neighbours, usable_devices(target))
        return cohort.work(
            entry,
            argparse.Namespace(**vars(options) | {"backend": target.backend, "device": device}),
        )


def device_for(worker: str, neighbours: Sequence[str], devices: Sequence[str]) -> str:
    """The workers of one host take its devices in turn."""
    return devices[neighbours.index(worker) % len(devices)]

"""Run the scans of a batch on a Dask cluster, and blame only the scan that kills its worker.

Dask counts a worker's death against every task that it was given, started or not. So each scan
counts its own starts, and one that Dask gives up on is handed in again.
"""

import argparse
import contextlib
import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from csi_gpu.backends import limits
from csi_gpu.backends.selection import present_devices, resolve_untried
from csi_gpu.cli import cohort
from csi_gpu.cli.cohort import Entry
from csi_gpu.cli.console import explain
from csi_gpu.cli.shares import find_share
from csi_gpu.cli.summary import Row
from csi_gpu.compiler.base import threads

_LOOPBACK = "127.0.0.1"
_PATIENCE = 30  # seconds to wait for a scheduler, and for a worker when there is none
_MOST_STARTS = 2  # one death may be chance
_KILLER = "Its worker died each time, perhaps out of memory. Try --memory-budget."
_STRANDED = "It was not run, because no worker is left. Start workers and run the batch again."
_one_scan_at_a_time = threading.Lock()  # a worker has one device, however many threads


@dataclass(frozen=True)
class _Run:
    name: str
    options: argparse.Namespace
    most_threads: int | None  # that the user allows a local worker


def outcomes(entries: Sequence[Entry], options: argparse.Namespace) -> Iterator[Row]:
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            'batch needs Dask; install it with `pip install "distributed>=2025.1"`.'
        ) from error
    # This comes before a local cluster, which changes the environment's number of threads.
    most_threads = None if options.scheduler else threads.available()
    run = _Run(name=f"csi_gpu {uuid.uuid4().hex}", options=options, most_threads=most_threads)
    blamed = Counter[Entry]()
    with connect(options, len(entries)) as client:

        def submit(entry: Entry) -> tuple[Any, Entry]:
            return client.submit(_on_worker, entry, run, pure=False), entry

        pending = dict(map(submit, entries))
        while pending and (done := _next_done(client, list(pending))):
            for future, entry in [(future, pending.pop(future)) for future in done]:
                try:
                    yield future.result()
                except distributed.KilledWorker:
                    blamed[entry] += 1  # no more often than the scans can have killed workers
                    if blamed[entry] > _MOST_STARTS * len(entries):
                        yield entry.row("failed", _KILLER)
                    else:
                        pending.update([submit(entry)])
                except Exception as error:
                    yield entry.row("failed", explain(error))
        client.cancel(list(pending))
        yield from (entry.row("failed", _STRANDED) for entry in pending.values())


def _next_done(client: Any, futures: Sequence[Any]) -> list[Any]:
    """Return nothing once there has been no worker for a while."""
    import distributed

    last_seen = time.monotonic()
    while time.monotonic() - last_seen < _PATIENCE:
        with contextlib.suppress(TimeoutError):
            return list(distributed.wait(futures, 1, "FIRST_COMPLETED").done)
        last_seen = time.monotonic() if client.nthreads() else last_seen
    return []


@contextlib.contextmanager
def connect(options: argparse.Namespace, scans: int) -> Iterator[Any]:
    """Give a client of the given scheduler, or of a new cluster that listens on loopback only."""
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
            target = resolve_untried(options.backend, options.device)
            devices = limits.cores() if target.device == "cpu" else len(present_devices(target))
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


def _on_worker(entry: Entry, run: _Run) -> Row:
    from distributed import get_client, get_worker

    client = get_client()
    key = [run.name, entry.folder.name]
    with _one_scan_at_a_time:
        starts, row = client.get_metadata(key, (0, None))
        if row or starts >= _MOST_STARTS:  # an answer dies with its worker, if not yet fetched
            return row or entry.row("failed", _KILLER)
        client.set_metadata(key, (starts + 1, None))
        target = resolve_untried(run.options.backend, run.options.device)
        share = find_share(client, get_worker().address, target)
        own = {"backend": target.backend, "device": share.device}
        with (
            threads.ignoring_openmp(),
            threads.at_most(min(share.threads, run.most_threads or share.threads)),
            limits.shared_among(share.sharers),
        ):
            row = cohort.work(entry, argparse.Namespace(**vars(run.options) | own))
        if starts and row["status"] == "skipped":
            row = row | {"status": "done"}
        client.set_metadata(key, (starts + 1, row))
        return row

"""Run the scans of a batch on a Dask cluster, and blame only the scan that kills its worker.

Dask counts a worker's death against every task that it was given, started or not. So each scan
counts its own starts, and one that Dask gives up on is handed in again.
"""

import argparse
import contextlib
import logging
import os
import pkgutil
import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csi_gpu.backends import limits
from csi_gpu.backends.selection import present_devices, resolve_untried
from csi_gpu.cli import cohort
from csi_gpu.cli.console import explain
from csi_gpu.cli.naming import Entry, split_into_stations
from csi_gpu.cli.shares import find_share
from csi_gpu.cli.summary import Row
from csi_gpu.compiler.base import threads
from csi_gpu.version import __version__

_LOOPBACK = "127.0.0.1"
_PATIENCE = 30  # seconds to wait for a scheduler, and for a worker when there is none
_PATIENCE_FOR_RESTART = 600  # of a local worker, whose imports take long on a busy machine
_MOST_STARTS = 2  # one death may be chance
_KILLER = "Its worker died each time, perhaps out of memory. Try --memory-budget."
_STRANDED = "It was not run, because no worker is left. Start workers and run the batch again."
_CUT_OFF = "The scheduler was lost before its answer came. Run the batch again."
_one_scan_at_a_time = threading.Lock()  # a worker has one device, however many threads


@dataclass(frozen=True)
class _Run:
    """What goes with every scan."""

    token: Path  # a file that a worker sees only if it shares the output folder
    version: str
    options: argparse.Namespace  # without the list of all inputs
    most_threads: int | None  # that the user allows a local worker


def outcomes(entries: Sequence[Entry], options: argparse.Namespace) -> Iterator[Row]:
    """Yield a row for each scan, whatever becomes of the cluster."""
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'batch needs Dask; install it with `pip install "distributed>=2025.1"`.'
        ) from error
    # This comes before a local cluster, which changes the environment's number of threads.
    most_threads = None if options.scheduler else threads.available()
    with (
        _without_logs(),
        connect(options, len(entries)) as client,
        _leaving_token(entries[0].folder.parent) as token,
    ):
        slim = argparse.Namespace(**vars(options) | {"inputs": None})
        run = _Run(token=token, version=__version__, options=slim, most_threads=most_threads)
        _require_fit_workers(client, run)
        yield from _run_all(client, entries, run)


def _run_all(client: Any, entries: Sequence[Entry], run: _Run) -> Iterator[Row]:
    from distributed import KilledWorker

    waiting = deque(entries)
    pending: dict[Any, Entry] = {}
    finished: queue.Queue[Any] = queue.Queue()  # Dask's own `wait` leaks a task for each future
    blamed = Counter[Entry]()
    while waiting or pending:
        try:
            while waiting:
                future = client.submit(_on_worker, waiting[0], run, pure=False)
                pending[future] = waiting.popleft()
                future.add_done_callback(finished.put)
            done = _next_done(client, finished)
        except Exception:
            if client.status == "running":
                raise
            done = None
        if done is None or client.status != "running":
            break
        entry = pending.pop(done)
        try:
            row = done.result()
        except KilledWorker:
            blamed[entry] += 1  # no more often than the scans can have killed workers
            if blamed[entry] <= _MOST_STARTS * len(entries):
                waiting.append(entry)
                continue
            row = entry.row("failed", _KILLER)
        except Exception as error:
            row = entry.row("failed", explain(error) if client.status == "running" else _CUT_OFF)
        if row["status"] == cohort.STATIONS:
            waiting += split_into_stations(entry, row["series"])
        yield row
    cause = _STRANDED if client.status == "running" else _CUT_OFF
    yield from (entry.row("failed", cause) for entry in (*pending.values(), *waiting))


def _next_done(client: Any, finished: queue.Queue[Any]) -> Any:
    """Return the next future, or None once there has been no worker for a while."""
    is_local = client.cluster is not None and bool(client.cluster.workers)
    patience = _PATIENCE_FOR_RESTART if is_local else _PATIENCE
    last_seen = time.monotonic()
    while time.monotonic() - last_seen < patience and client.status == "running":
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=1)
        last_seen = time.monotonic() if client.nthreads() else last_seen
    return None


def _require_fit_workers(client: Any, run: _Run) -> None:
    """Ask with functions that any release has. A worker that joins later checks itself."""
    versions = client.run(pkgutil.resolve_name, "csi_gpu:__version__", on_error="return")
    sightings = client.run(Path.exists, run.token, on_error="return")
    for address, version in versions.items():
        known = version if isinstance(version, str) else None
        if fault := _find_fault(run, known, sees_token=sightings.get(address, True) is True):
            raise ConnectionError(f"The worker at {address} {fault}")


def _find_fault(run: _Run, version: str | None, sees_token: bool) -> str | None:
    if version != run.version:
        present = f"csi_gpu {version}" if version else "no csi_gpu"
        return f"has {present}. Install {run.version} there, as it is here."
    if not sees_token:
        return f"does not see this {run.token.parent}. Mount the same share there, at that path."
    return None


@contextlib.contextmanager
def _leaving_token(output: Path) -> Iterator[Path]:
    output.mkdir(parents=True, exist_ok=True)
    token = output / f".batch-{uuid.uuid4().hex}"
    token.touch()
    try:
        yield token
    finally:
        token.unlink(missing_ok=True)


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each trouble that the rows explain."""
    if not os.environ.get("CSI_GPU_DEBUG"):
        logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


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

    if fault := _find_fault(run, __version__, sees_token=run.token.exists()):
        return entry.row("failed", f"The worker at {get_worker().address} {fault}")
    client = get_client()
    key = [run.token.name, entry.identity]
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

"""Share work among CPU threads.

The helpers are our own: the standard library's pools refuse work once the main thread has ended.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from queue import SimpleQueue
from typing import Any

from csi_gpu import forks
from csi_gpu.backends.limits import cores

_SETTINGS = ("CSI_GPU_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")  # the first one set counts
_WORK_PER_THREAD = 4_000_000  # voxels × operations; less takes no longer than waking a thread
_WORK_PER_PIECE = 30_000_000
_MOST_PIECES = 16  # several pieces a thread let a quick one do more

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_settings: ContextVar[tuple[str, ...]] = ContextVar("thread_settings", default=_SETTINGS)
_idle: list[SimpleQueue[Any]] = []  # the inbox of each helper that has no work
forks.in_child(_idle.clear)


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Limit the threads of every kernel launched inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@contextlib.contextmanager
def ignoring_openmp() -> Iterator[None]:
    """Disregard OMP_NUM_THREADS inside the block. Dask sets it to 1 in all its workers."""
    token = _settings.set(_SETTINGS[:-1])
    try:
        yield
    finally:
        _settings.reset(token)


def available() -> int:
    """Count the threads to use: all cores, but no more than the environment and `at_most` allow."""
    values = (os.environ.get(name, "").strip() for name in _settings.get())
    setting = next((int(value) for value in values if value.isdecimal() and int(value)), None)
    return min(limit for limit in (cores(), setting, _limit.get()) if limit)


def may_share(work: int) -> bool:
    return work >= 2 * _WORK_PER_THREAD


def share(run: Callable[[int, int], None], tasks: int, work: int) -> None:
    """Run tasks 0 to `tasks`, over as many threads as the work repays.

    `run` must keep its arrays alive, since an interrupt may leave a helper at work.
    """
    if not may_share(work) or (count := min(work // _WORK_PER_THREAD, tasks, available())) < 2:
        run(0, tasks)
        return
    pieces = min(tasks, count * max(1, min(_MOST_PIECES, work // (count * _WORK_PER_PIECE))))
    each(lambda i: run(tasks * i // pieces, tasks * (i + 1) // pieces), pieces, count)


def each(work: Callable[[int], Any], pieces: int, threads: int) -> None:
    """Call `work` for 0 to `pieces`. After a failure no more are begun, and the first is raised."""
    waiting = iter(range(pieces))
    failures = dict[int, BaseException]()

    def work_through() -> None:
        while not failures and (piece := next(waiting, None)) is not None:
            try:
                work(piece)
            except BaseException as error:
                failures[piece] = error

    done: SimpleQueue[None] = SimpleQueue()
    helpers = [inbox for _ in range(min(threads, pieces) - 1) if (inbox := _helper())]
    for inbox in helpers:
        inbox.put((work_through, done))
    try:
        work_through()
    except BaseException as interrupt:
        failures[-1] = interrupt
    for _ in helpers:
        done.get()
    if failures:
        raise failures[min(failures)]


def _helper() -> SimpleQueue[Any] | None:
    """Return None if the system allows no more threads."""
    with contextlib.suppress(IndexError):
        return _idle.pop()
    inbox: SimpleQueue[Any] = SimpleQueue()
    try:
        threading.Thread(target=_serve, args=[inbox], name="csi_gpu", daemon=True).start()
    except RuntimeError:
        return None
    return inbox


def _serve(inbox: SimpleQueue[Any]) -> None:
    while True:
        work, done = inbox.get()
        try:
            work()
            _idle.append(inbox)
        finally:
            del work
            done.put(None)

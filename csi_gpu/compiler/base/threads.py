"""Share a kernel's tasks among CPU threads."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar

_SETTINGS = ("CSI_GPU_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")  # the first one set counts
_WORK_PER_THREAD = 4_000_000  # voxels × operations; less takes no longer than waking a thread
_WORK_PER_PIECE, _MOST_PIECES = 30_000_000, 16  # several pieces a thread let a quick one do more

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Limit the threads of every kernel launched inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """The threads to use: all cores, but no more than the environment and `at_most` allow."""
    values = (os.environ.get(name, "").strip() for name in _SETTINGS)
    setting = next((int(value) for value in values if value.isdecimal() and int(value)), None)
    return min(limit for limit in (cores(), setting, _limit.get()) if limit)


def share(run: Callable[[bytes, int, int], None], block: bytes, tasks: int, work: int) -> None:
    """Run tasks 0 to `tasks`, over as many threads as the work repays."""
    count = work // _WORK_PER_THREAD
    if count < 2 or (count := min(count, tasks, available())) < 2:
        run(block, 0, tasks)
        return
    pieces = min(tasks, count * max(1, min(_MOST_PIECES, work // (count * _WORK_PER_PIECE))))
    waiting = iter([(tasks * i // pieces, tasks * (i + 1) // pieces) for i in range(pieces)])

    def work_through() -> None:
        for start, stop in waiting:
            run(block, start, stop)

    others = [_pool(os.getpid()).submit(work_through) for _ in range(count - 1)]
    try:
        work_through()
        for other in others:
            other.result()
    finally:  # the arrays must outlive every thread, even after an interrupt
        wait(others)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="csi_gpu")

"""How many CPU threads fused kernels may use."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Limit the threads of every kernel launched inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def limit(available: int) -> int:
    """The threads to use: `at_most`, else NUMBA_NUM_THREADS, else OMP_NUM_THREADS, else all."""
    asked = _limit.get()
    if asked is None and "NUMBA_NUM_THREADS" not in os.environ:
        setting = os.environ.get("OMP_NUM_THREADS", "")
        asked = int(setting) if setting.isdigit() else None
    return min(available, asked or available)


def wait_for(futures: list[Future[None]]) -> None:
    """Wait for all of `futures`; an interrupt is raised only once they have ended."""
    if futures:
        try:
            for future in futures:
                future.result()
        finally:
            wait(futures)

"""Make a fork wait while another thread imports or compiles for this package.

The child would inherit that thread's locks without the thread, and wait for them for ever.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

_gate = threading.Condition()
_busy: list[int] = []  # threads, once for each block that they are in


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """No other thread forks inside the block. Any number of threads may be in one."""
    with _gate:
        _busy.append(threading.get_ident())
    try:
        yield
    finally:
        with _gate:
            _busy.remove(threading.get_ident())
            _gate.notify_all()


def in_child(reset: Callable[[], None]) -> None:
    """Have a forked child forget what belonged to the parent's other threads."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def _wait() -> None:
    _gate.acquire()
    _gate.wait_for(lambda: set(_busy) <= {threading.get_ident()})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait, after_in_parent=_gate.release, after_in_child=_gate.release)

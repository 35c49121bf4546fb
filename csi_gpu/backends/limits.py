"""The memory and the cores that this process may use, in a container or a batch job too.

psutil sees the whole machine, and Dask and joblib only the root of the control groups. A Slurm
job's limit stands in its own group, or in any above it.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")
_UNLIMITED = 1 << 60  # bytes; version 1 writes no limit as a number above this
_sharers = ContextVar("sharers", default=1)
_UNREADABLE = (OSError, ValueError, IndexError)  # "max", for no limit, is no number either


class _Account(NamedTuple):
    """The names under which a version of control groups keeps its memory."""

    limit: str
    usage: str
    cached: tuple[str, ...]  # in memory.stat: the files that the system would drop to make room


_ACCOUNTS = (
    _Account("memory.max", "memory.current", ("active_file", "inactive_file")),
    # Above this one a job is not killed, but throttled until it all but stands still.
    _Account("memory.high", "memory.current", ("active_file", "inactive_file")),
    _Account(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def free_memory() -> int | None:
    """Return bytes that can still be allocated, if that is known."""
    amounts = []
    with contextlib.suppress(*_UNREADABLE):
        amounts.append(1024 * _entry((_PROC / "meminfo").read_text(), "MemAvailable:"))
    with contextlib.suppress(AttributeError, *_UNREADABLE):
        amounts.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder, account, limit in _memory_limits(os.getpid()):
        amounts.append(max(limit - _in_use(folder, account), 0))
    return min(amounts, default=None)


@contextlib.contextmanager
def shared_among(processes: int) -> Iterator[None]:
    """Tell the jobs inside the block how many processes plan with the same free memory."""
    token = _sharers.set(processes)
    try:
        yield
    finally:
        _sharers.reset(token)


def sharers() -> int:
    return _sharers.get()


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas(os.getpid())])


@functools.cache
def _memory_limits(process: int) -> list[tuple[Path, _Account, int]]:
    found = []
    for folder in _groups("memory"):
        for account in _ACCOUNTS:
            with contextlib.suppress(*_UNREADABLE):
                if (limit := int((folder / account.limit).read_text())) < _UNLIMITED:
                    found.append((folder, account, limit))
    return found


def _in_use(folder: Path, account: _Account) -> int:
    usage = 0
    with contextlib.suppress(*_UNREADABLE):
        usage = int((folder / account.usage).read_text())
        statistics = (folder / "memory.stat").read_text()
        usage -= sum(_entry(statistics, name) for name in account.cached)
    return max(usage, 0)


@functools.cache
def _quotas(process: int) -> list[int]:
    """Return them in cores, rounded up."""
    found = []
    for folder in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(*_UNREADABLE):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    found.append(math.ceil(quota / period))
    return found


def _groups(controller: str) -> Iterator[Path]:
    """Return the process's own groups, and all above them. A container sees its own as the root."""
    with contextlib.suppress(*_UNREADABLE):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                root = _CGROUP / controller if controllers else _CGROUP
                yield from (root / folder for folder in (own, *own.parents))


def _entry(text: str, name: str) -> int:
    words = text.split()
    return int(words[words.index(name) + 1])

"""Recycled host memory for kernel outputs.

Fresh pages cost more than most kernels do, since the system must map and zero them.
"""

import atexit
import contextlib
import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_ALIGNMENT = 64  # a cache line, and the widest vector
_PAGE = 4096
_SMALLEST = 1 << 16  # bytes; the allocator recycles smaller arrays by itself
_WIDEST = 16  # bytes in a number
_KEPT_WHEN_IDLE = 1 << 27  # bytes

_returned: deque[np.ndarray] = deque()  # finalizers may run anywhere, so they take no lock
_lent: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}
_free: list[np.ndarray] = []
_lock = threading.Lock()
atexit.register(_lent.clear)  # no callback may run while the interpreter shuts down
_made = 0
_recycling = ContextVar("recycling", default=True)
_users: list[None] = []  # one entry for each job in progress


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`. The memory comes back here once the array and its views are gone."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST or not _recycling.get():
        return np.empty(shape, dtype)
    memory = _take(size)
    array = np.frombuffer(memory.data, dtype)
    reference = weakref.ref(array, _give_back)
    _lent[id(reference)] = (reference, memory)
    return array.reshape(shape)


def several(shape: tuple[int, ...], dtypes: list[np.dtype]) -> list[np.ndarray]:
    make = np.empty if math.prod(shape) * _WIDEST < _SMALLEST else empty
    return [make(shape, dtype) for dtype in dtypes]


def trim(keep: int = _KEPT_WHEN_IDLE) -> None:
    """Release all but `keep` bytes of the unused memory."""
    with _lock:
        _collect()
        _release(sum(memory.size for memory in _free) - keep)


@contextlib.contextmanager
def retained() -> Iterator[None]:
    """Keep all returned memory until the block ends."""
    _users.append(None)
    try:
        yield
    finally:
        _users.pop()
        if not _users:
            trim()


@contextlib.contextmanager
def not_recycled() -> Iterator[None]:
    """Hold no spare memory inside the block, for a job that is short of it."""
    trim(0)
    token = _recycling.set(False)
    try:
        yield
    finally:
        _recycling.reset(token)


def _give_back(reference: weakref.ref[np.ndarray]) -> None:
    _returned.append(_lent.pop(id(reference))[1])
    if not _users and _lock.acquire(blocking=False):
        try:
            _collect()
            _release(sum(memory.size for memory in _free) - _KEPT_WHEN_IDLE)
        finally:
            _lock.release()


def _take(size: int) -> np.ndarray:
    global _made
    with _lock:
        _collect()
        for i in reversed(range(len(_free))):  # the latest is the likeliest to be in cache
            if _free[i].size == size:
                return _free.pop(i)
        _release(size)  # so that recycling never raises the peak
        _made += 1
    raw = np.empty(size + _PAGE, np.uint8)
    # Arrays that start at the same place in a page would compete for the same cache sets.
    start = (5 * _ALIGNMENT * _made - raw.ctypes.data) % _PAGE
    return raw[start : start + size]


def _collect() -> None:
    while _returned:
        _free.append(_returned.popleft())


def _release(size: int) -> None:
    while size > 0 and _free:
        size -= _free.pop(0).size

"""Recycled host memory for kernel outputs.

Fresh pages cost more than most kernels do, since the system must map and zero them.
"""

import contextlib
import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.types import Array, is_torch_array

_ALIGNMENT = 64  # a cache line, and the widest vector
_PAGE = 4096
_SMALLEST = 1 << 16  # bytes; the allocator recycles smaller arrays by itself
_KEPT_WHEN_IDLE = 1 << 27  # bytes

# A callback written in Python could swallow a Ctrl-C, so a dead array's is only this `append`.
_returned: deque[weakref.ref[np.ndarray]] = deque()
_lent: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}  # oldest first
_free: dict[int, list[np.ndarray]] = {}  # by size; no list is empty
_lock = threading.Lock()
_made = 0
_recycling = ContextVar("recycling", default=True)
_users: list[None] = []  # one entry for each job in progress


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Do as `np.empty`. The memory comes back here once the array and its views are gone."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST or not _recycling.get():
        return np.empty(shape, dtype)
    with _lock:
        memory = _take(size)
        array = np.frombuffer(memory.data, dtype, math.prod(shape))
        reference = weakref.ref(array, _returned.append)
        _lent[id(reference)] = (reference, memory)
    if not _users:
        trim()
    return array.reshape(shape)


def compact(x: Array) -> Array:
    """Have the library make `x` plain memory in C order, where no queue can."""
    return x.resolve_conj().resolve_neg().contiguous() if is_torch_array(x) else x


def tensor_addresses(tensors: Sequence[Array]) -> list[int]:
    """Give zero for those that `compact` would copy."""
    return [
        x.data_ptr() if x.is_contiguous() and not (x.is_conj() or x.is_neg()) else 0
        for x in tensors
    ]


def trim(keep: int = _KEPT_WHEN_IDLE) -> None:
    """Hold at most `keep` bytes, counting those that may yet come back."""
    with _lock:
        _collect()
        lent = sum(memory.size for _, memory in _lent.values())
        while lent > keep // 2:  # that memory is then its array's own
            lent -= _lent.pop(next(iter(_lent)))[1].size
        _release(_count_unused() + lent - keep)


def spare() -> int:
    """Return the bytes held for reuse."""
    with _lock:
        _collect()
        return _count_unused()


@contextlib.contextmanager
def retained() -> Iterator[None]:
    """Keep all returned memory until the block ends."""
    _users.append(None)
    try:
        yield
    finally:
        del _users[-1:]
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


@forks.in_child
def _start_afresh() -> None:
    global _lock
    _lock = threading.Lock()
    for held in (_lent, _free, _users):
        held.clear()


def _take(size: int) -> np.ndarray:
    """Take memory of exactly that size, since a result may keep it."""
    global _made
    _collect()
    if size in _free:
        return _pop(size)
    _release(size)  # so that recycling never raises the peak
    _made += 1
    raw = np.empty(size + _PAGE, np.uint8)
    # Arrays that start at the same place in a page would compete for the same cache sets.
    start = (5 * _ALIGNMENT * _made - raw.ctypes.data) % _PAGE
    return raw[start : start + size]


def _pop(size: int) -> np.ndarray:
    """Take the latest of that size, which is the likeliest to be in cache."""
    return _free[size].pop() if len(_free[size]) > 1 else _free.pop(size)[0]


def _collect() -> None:
    while _returned:
        if loan := _lent.pop(id(_returned.popleft()), None):
            _free.setdefault(loan[1].size, []).append(loan[1])


def _count_unused() -> int:
    return sum(size * len(alike) for size, alike in _free.items())


def _release(size: int) -> None:
    """The sizes that have waited longest go first."""
    while size > 0 and _free:
        size -= _pop(next(iter(_free))).size

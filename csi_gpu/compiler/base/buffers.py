"""Recycled host memory for kernel outputs.

Fresh pages cost more than most kernels do, since the system must map and zero them.
"""

import atexit
import contextlib
import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import numpy as np

from csi_gpu.backends.types import Array, array_namespace

_ALIGNMENT = 64  # a cache line, and the widest vector
_PAGE = 4096
_SMALLEST = 1 << 16  # bytes; the allocator recycles smaller arrays by itself
_WIDEST = 16  # bytes in a number
_WASTE = 16  # so that the samples of a batch can use the memory of its maps
_KEPT_WHEN_IDLE = 1 << 27  # bytes

_returned: deque[np.ndarray] = deque()  # finalizers may run anywhere, so they take no lock
_lent: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}
_free: dict[int, list[np.ndarray]] = {}  # by size; no list is empty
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
    array = np.frombuffer(memory.data, dtype, math.prod(shape))
    reference = weakref.ref(array, _give_back)
    _lent[id(reference)] = (reference, memory)
    return array.reshape(shape)


def compact(x: Array) -> Array:
    """`x` in C order. A NumPy array is copied to recycled memory."""
    if not isinstance(x, np.ndarray):
        xp = array_namespace(x)
        return xp.reshape(xp.reshape(x, (-1,)), x.shape)
    if x.flags.c_contiguous:
        return x
    copy = empty(x.shape, x.dtype)
    copy[...] = x
    return copy


def allocator_for(voxels: int) -> Callable[[tuple[int, ...], np.dtype], np.ndarray]:
    return np.empty if voxels * _WIDEST < _SMALLEST else empty


def trim(keep: int = _KEPT_WHEN_IDLE) -> None:
    """Release all but `keep` bytes of the unused memory."""
    with _lock:
        _collect()
        _release(_unused() - keep)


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
            _release(_unused() - _KEPT_WHEN_IDLE)
        finally:
            _lock.release()


def _take(size: int) -> np.ndarray:
    global _made
    with _lock:
        _collect()
        if size in _free:
            return _pop(size)
        if fitting := [other for other in _free if size < other <= _WASTE * size]:
            return _pop(min(fitting))
        _release(size)  # so that recycling never raises the peak
        _made += 1
    raw = np.empty(size + _PAGE, np.uint8)
    # Arrays that start at the same place in a page would compete for the same cache sets.
    start = (5 * _ALIGNMENT * _made - raw.ctypes.data) % _PAGE
    return raw[start : start + size]


def _pop(size: int) -> np.ndarray:
    """The latest of that size, which is the likeliest to be in cache."""
    return _free[size].pop() if len(_free[size]) > 1 else _free.pop(size)[0]


def _collect() -> None:
    while _returned:
        memory = _returned.popleft()
        _free.setdefault(memory.size, []).append(memory)


def _unused() -> int:
    return sum(size * len(alike) for size, alike in _free.items())


def _release(size: int) -> None:
    """The sizes that have waited longest go first."""
    while size > 0 and _free:
        size -= _pop(next(iter(_free))).size

"""Small arrays that the host will want, so that it can wait once for several."""

import math
import threading
import weakref

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace


class _Pending(threading.local):
    def __init__(self) -> None:
        self.references: list[weakref.ref[Later]] = []


_pending = _Pending()


class Later:
    """A real array. Asking for one fetches all like it that this thread has not asked for yet."""

    def __init__(self, array: Array) -> None:
        self._array, self.is_here = array, type(array) is np.ndarray
        if not self.is_here:
            _pending.references.append(weakref.ref(self))

    def get(self) -> np.ndarray:
        """In double precision."""
        if not self.is_here:
            _fetch(self._array)
        return self._array.astype(float)


def _fetch(like: Array) -> None:
    def kind(x: Array) -> tuple[object, ...]:
        return type(x), x.dtype, x.device

    alive = [x for reference in _pending.references if (x := reference()) is not None]
    own, xp = [x for x in alive if kind(x._array) == kind(like)], array_namespace(like)
    flat = [xp.reshape(x._array, (-1,)) for x in own]
    values, start = to_host(flat[0] if len(flat) == 1 else xp.concat(flat)), 0
    for x in own:
        part = slice(start, start := start + math.prod(x._array.shape))
        x._array, x.is_here = values[part].reshape(x._array.shape), True
    _pending.references = [weakref.ref(x) for x in alive if not x.is_here]

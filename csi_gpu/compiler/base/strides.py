"""Where the numbers of an array lie in memory, and what a copy between two arrays loops over."""

import functools
import math
from typing import NamedTuple

from csi_gpu.backends.types import Array, is_cupy_array, is_torch_array

AXES = 6  # of one copy: enough for (echo, item, coil, z, y, x)


class Strided(NamedTuple):
    address: int  # of the first number
    strides: tuple[int, ...]  # in bytes
    signs: tuple[float, float] = (1.0, 1.0)  # which PyTorch has yet to give the two parts

    def is_dense(self, shape: tuple[int, ...], itemsize: int) -> bool:
        """Tell whether an array of that shape is plain memory in C order."""
        axes = zip(shape, self.strides, c_strides(shape, itemsize), strict=True)
        return min(self.signs) > 0 and all(size == 1 or own == usual for size, own, usual in axes)


class Loop(NamedTuple):
    """Over one axis of a copy. The steps are in bytes."""

    size: int
    source_step: int
    target_step: int


def strided(x: Array) -> Strided:
    """Describe a NumPy array, a CuPy array or a tensor."""
    if is_torch_array(x):
        strides = tuple(x.element_size() * step for step in x.stride())
        real_sign = -1.0 if x.is_neg() else 1.0
        imaginary_sign = -real_sign if x.is_conj() else real_sign
        return Strided(x.data_ptr(), strides, (real_sign, imaginary_sign))
    return Strided(x.data.ptr if is_cupy_array(x) else x.ctypes.data, x.strides)


@functools.lru_cache(maxsize=256)
def c_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def loops_of(shape: tuple[int, ...], source: Strided, target: Strided) -> list[Loop]:
    """Merge the axes that follow one another in both arrays, and pad the rest to `AXES`."""
    loops: list[Loop] = []
    for loop in map(Loop, shape, source.strides, target.strides):
        if loop.size == 1:
            continue
        if loops and _continues(loops[-1], loop):
            loop = loop._replace(size=loops.pop().size * loop.size)
        loops.append(loop)
    padding = [Loop(size=1, source_step=0, target_step=0)] * (AXES - len(loops))
    return padding + loops


def _continues(outer: Loop, inner: Loop) -> bool:
    return (
        outer.source_step == inner.size * inner.source_step
        and outer.target_step == inner.size * inner.target_step
    )

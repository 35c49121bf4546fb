"""Run a stage on placeholders, and write down what it would launch."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.launch import Engine
from csi_gpu.compiler.base.queue import Command, Queue, Spec
from csi_gpu.compiler.base.trees import Constants

# A placeholder's address is a mark, its buffer's number and an offset. Read as a number of either
# precision, the mark is a NaN that no arithmetic makes, so it shows where a block has addresses.
MARK, MARK_SHIFT, BUFFER_SHIFT = 0x7FFA, 48, 36
MOST_BUFFERS = 1 << (MARK_SHIFT - BUFFER_SHIFT)


class Placeholder:
    """An array, or a view of one, that exists only when a plan is played."""

    def __init__(
        self,
        trace: "Trace",
        buffer: int,
        spec: Spec,
        strides: Sequence[int] | None,  # in numbers; None if they are unknown
        offset: int = 0,
        recipe: tuple[Callable[[Array], Array], ...] = (),  # makes this view of the buffer
    ) -> None:
        self.trace, self.buffer, (self.shape, self.dtype) = trace, buffer, spec
        self.ndim, self.strides, self.offset, self.recipe = len(spec[0]), strides, offset, recipe

    @property
    def address(self) -> int:
        """Zero unless it is in C order."""
        pairs = zip(self.shape, self.strides or (), _c_strides(self.shape), strict=False)
        if self.strides is None or any(n > 1 and own != usual for n, own, usual in pairs):
            return 0
        return MARK << MARK_SHIFT | self.buffer << BUFFER_SHIFT | self.offset * self.dtype.itemsize

    def __getitem__(self, key: Any) -> "Placeholder":
        """By whole numbers, slices and an ellipsis, which is all that makes a view."""
        parts = list(key) if isinstance(key, tuple) else [key]
        rest = parts.index(...) if ... in parts else len(parts)
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - len(parts) + (... in parts))
        shape, strides, offset = [], [], self.offset
        for part, size, stride in zip(parts, self.shape, self.strides or self.shape, strict=True):
            if isinstance(picked := range(size)[part], range):
                shape.append(len(picked))
                strides.append(stride * picked.step)
            offset += stride * (picked.start if isinstance(picked, range) else picked)
        if tuple(shape) == self.shape and strides == list(self.strides or self.shape):
            return self
        return self._view(shape, self.strides and strides, offset, operator.itemgetter(key))

    def reshape(self, shape: tuple[int, ...]) -> "Placeholder":
        (dense,), _ = self.trace.located([self])
        size = math.prod(self.shape) // abs(math.prod(shape))
        shape = tuple(size if n < 0 else n for n in shape)
        step = operator.methodcaller("reshape", shape)
        return dense._view(shape, _c_strides(shape), dense.offset, step)

    def _view(self, shape: Sequence[int], strides: Any, offset: int, step: Any) -> "Placeholder":
        spec, recipe = (tuple(shape), self.dtype), (*self.recipe, step)
        return Placeholder(self.trace, self.buffer, spec, strides, offset, recipe)

    def __bool__(self) -> bool:
        raise TypeError("A placeholder has no values.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("A placeholder has no values.")

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _NAMESPACE


_NAMESPACE = ModuleType("placeholders")
vars(_NAMESPACE).update(
    reshape=Placeholder.reshape,
    **{name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")},
)


class Call(NamedTuple):
    """Work that the array library does."""

    function: Callable[..., Array]
    arguments: Sequence[Any]
    result: int  # its buffer


class Trace(Queue):
    """Takes the place of a queue."""

    def __init__(self, engine: Engine, queue: Queue) -> None:
        self.engine, self.queue = engine, queue
        self.steps: list[Command | Call] = []
        self.fresh: dict[int, Spec] = {}  # the buffers that launches are the first to write
        self.kept: list[Array] = []  # the constants whose addresses the commands hold
        self._numbers = itertools.count()

    def placeholder(self, spec: Spec, is_dense: bool = True) -> Placeholder:
        number = next(self._numbers)
        if number >= MOST_BUFFERS or math.prod(spec[0]) * spec[1].itemsize >> BUFFER_SHIFT:
            raise OverflowError("The stage has too many or too large arrays for a plan.")
        return Placeholder(self, number, spec, _c_strides(spec[0]) if is_dense else None)

    def call(self, function: Callable[..., Array], arguments: Sequence[Any]) -> Placeholder:
        """A run on zeros shows the shape of the result."""
        zeros = (
            np.broadcast_to(x.dtype.type(0), x.shape) if isinstance(x, Placeholder) else x
            for x in arguments
        )
        found = function(*zeros)
        return self._result_of(function, arguments, (found.shape, found.dtype))

    def _result_of(self, function: Any, arguments: Sequence[Any], spec: Spec) -> Placeholder:
        result = self.placeholder(spec)
        self.steps.append(Call(function, arguments, result.buffer))
        return result

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return [x.address for x in arrays]

    def compact(self, x: Array) -> Array:
        return self._result_of(self.queue.compact, [x], (x.shape, x.dtype))

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        arrays = list(map(self.placeholder, specs))
        self.fresh.update((x.buffer, spec) for x, spec in zip(arrays, specs, strict=True))
        return arrays

    def numbers(self, constants: Constants, real: np.dtype) -> tuple[Array, int, int]:
        if constants.array is not None:
            return super().numbers(constants, real)
        self.kept.append(self.queue.numbers(constants, real))
        return self.kept[-1]

    def load(self, source: str) -> Any:
        return self.queue.load(source)

    def submit(self, command: Command, kept: Any) -> None:
        self.steps.append(command)


@functools.lru_cache(maxsize=256)
def _c_strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))

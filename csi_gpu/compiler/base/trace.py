"""Run a stage on placeholders, and write down what it would launch."""

import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base import routines
from csi_gpu.compiler.base.launch import Engine
from csi_gpu.compiler.base.queue import Command, Queue, Spec
from csi_gpu.compiler.base.strides import Strided, c_strides
from csi_gpu.compiler.base.trees import Constants

# A placeholder's address lies above a mark. Read as a number of either precision, the mark is a
# NaN that no arithmetic makes, so it shows where a launch's arguments are addresses.
MARK = 0x7FFA
MARK_SHIFT = 48


class Untraceable(AttributeError):
    """A stage does something that needs real arrays."""


class Buffer(NamedTuple):
    """The memory behind a placeholder and its views."""

    number: int
    spec: Spec
    start: int  # the lowest address that belongs to it
    address: int  # of its first number; reversed views of an input reach below that
    is_dense: bool  # whether it is plain memory in C order


def _refusal(action: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise Untraceable(f"it {action}")

    return refuse


class Placeholder:
    """An array, or a view of one, that exists only when a plan is played."""

    def __init__(
        self,
        trace: "Trace",
        buffer: Buffer,
        shape: tuple[int, ...],
        place: Strided,
        recipe: tuple[Callable[[Array], Array], ...] = (),  # makes this view of the buffer
    ) -> None:
        self.trace = trace
        self.buffer = buffer
        self.shape = shape
        self.ndim = len(shape)
        self.dtype = buffer.spec[1]
        self.place = place
        self.recipe = recipe

    @property
    def address(self) -> int:
        """Zero unless it is plain memory in C order."""
        return self.place.address if self.place.is_dense(self.shape, self.dtype.itemsize) else 0

    def __getitem__(self, key: Any) -> "Placeholder":
        """Index by whole numbers, slices and an ellipsis, which is all that makes a view."""
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(part is ... or isinstance(part, int | np.integer | slice) for part in parts):
            raise Untraceable("it indexes by more than whole numbers and slices")
        rest = parts.index(...) if ... in parts else len(parts)
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - len(parts) + (... in parts))
        shape = []
        strides = []
        address = self.place.address
        for part, size, stride in zip(parts, self.shape, self.place.strides, strict=True):
            if isinstance(picked := range(size)[part], range):
                shape.append(len(picked))
                strides.append(stride * picked.step)
            address += stride * (picked.start if isinstance(picked, range) else picked)
        place = self.place._replace(address=address, strides=tuple(strides))
        return self._view(tuple(shape), place, operator.itemgetter(key))

    def reshape(self, shape: tuple[int, ...]) -> "Placeholder":
        (dense,), (address,) = self.trace.located([self])
        size = math.prod(self.shape) // abs(math.prod(shape))
        shape = tuple(size if n < 0 else n for n in shape)
        place = Strided(address, c_strides(shape, self.dtype.itemsize))
        return dense._view(shape, place, operator.methodcaller("reshape", shape))

    def moved_to(self, buffer: Buffer) -> "Placeholder":
        """Return the same view of a copy of its buffer."""
        address = self.place.address - self.buffer.address + buffer.address
        place = self.place._replace(address=address)
        return Placeholder(self.trace, buffer, self.shape, place, self.recipe)

    def _view(self, shape: tuple[int, ...], place: Strided, step: Any) -> "Placeholder":
        if shape == self.shape and place == self.place:
            return self
        return Placeholder(self.trace, self.buffer, shape, place, (*self.recipe, step))

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _NAMESPACE

    def __getattr__(self, name: str) -> NoReturn:
        raise Untraceable(f"it asks an array for its `{name}`")

    __bool__ = __float__ = __int__ = __array__ = _refusal("reads the values of an array")
    __setitem__ = _refusal("writes to an array by index")
    __add__ = __sub__ = __mul__ = __truediv__ = __neg__ = _refusal("computes outside a kernel")
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __add__
    __lt__ = __le__ = __gt__ = __ge__ = __and__ = __or__ = __invert__ = __add__


class _Namespace(ModuleType):
    reshape = staticmethod(Placeholder.reshape)
    float32 = np.dtype("float32")
    float64 = np.dtype("float64")
    complex64 = np.dtype("complex64")
    complex128 = np.dtype("complex128")

    def __getattr__(self, name: str) -> NoReturn:
        raise Untraceable(f"it calls the array library's `{name}`")


_NAMESPACE = _Namespace("placeholders")


class Trace(Queue):
    """Takes the place of a queue."""

    def __init__(self, engine: Engine, queue: Queue) -> None:
        self.engine = engine
        self.queue = queue
        self.commands: list[Command] = []
        self.buffers: list[Buffer] = []  # in order of their addresses; the inputs come first
        self.kept: list[Array] = []  # the constants whose addresses the commands hold
        self._unused = MARK << MARK_SHIFT

    def placeholder(self, spec: Spec, like: Strided | None = None) -> Placeholder:
        """Make a new buffer, in C order or with the strides and signs of `like`."""
        shape, dtype = spec
        like = like or Strided(0, c_strides(shape, dtype.itemsize))
        reach = dtype.itemsize + sum(abs(n * s) for n, s in zip(shape, like.strides, strict=True))
        address = self._unused + reach
        buffer = Buffer(
            number=len(self.buffers),
            spec=spec,
            start=self._unused,
            address=address,
            is_dense=like.is_dense(shape, dtype.itemsize),
        )
        self.buffers.append(buffer)
        self._unused = address + reach
        if self._unused >> MARK_SHIFT != MARK:
            raise Untraceable("its arrays are too large")
        return Placeholder(self, buffer, shape, like._replace(address=address))

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return [x.address for x in arrays]

    def strided(self, x: Array) -> Strided:
        return x.place

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return list(map(self.placeholder, specs))

    def numbers(self, constants: Constants, real: np.dtype) -> tuple[Array, int, int]:
        if constants.array is not None:
            return super().numbers(constants, real)
        self.kept.append(self.queue.numbers(constants, real))
        return self.kept[-1]

    def load(self, source: str) -> Any:
        return self.queue.load(source)

    def command(
        self, arguments: routines.Arguments, dtype: np.dtype, rows: int, length: int
    ) -> Command:
        return self.queue.command(arguments, dtype, rows, length)

    def submit(self, command: Command, kept: Any) -> None:
        self.commands.append(command)

"""Where compiled kernels are sent: the memory of one library on one device, and one stream."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.devices import numpy_dtype
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base import routines
from csi_gpu.compiler.base.strides import AXES, Strided, loops_of, strided
from csi_gpu.compiler.base.trees import Constants

Spec = tuple[tuple[int, ...], np.dtype]  # of an array
_ZERO = Constants(0.0)


def bytes_of(spec: Spec) -> int:
    shape, dtype = spec
    return math.prod(shape) * dtype.itemsize


def untyped(size: int) -> Spec:
    """Describe an array of at least that many bytes, which only launches will see."""
    return (max(math.ceil(size / 4), 1),), np.dtype("float32")


class Command(NamedTuple):
    """One launch, ready to be sent."""

    function: Any  # as its queue has loaded it
    block: bytes  # the arguments, in 64-bit words
    tasks: int  # on a GPU, blocks of threads
    work: int  # on a CPU, roughly the operations; on a GPU, the threads of a block


class Script(NamedTuple):
    """Several commands. `send` takes `words` with other addresses in them, and what must live."""

    words: np.ndarray
    send: Callable[[np.ndarray, Any], None]


class Relocation(NamedTuple):
    """Words with an offset in place of each address."""

    offsets: np.ndarray
    slots: np.ndarray  # for each word, the array that its offset is into; −1 for no address

    def apply(self, bases: np.ndarray) -> np.ndarray:
        """`bases` has the address of the array in each slot, and then a zero."""
        return self.offsets + bases.take(self.slots)


Play = Callable[[list[int], Any], None]  # sends a plan, given those bases and what must live


class Queue:
    """Engines subclass this for each library."""

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        """Give zero for an array that is not plain memory in C order."""
        raise NotImplementedError

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        raise NotImplementedError

    def starts(self, made: Sequence[Array]) -> list[int]:
        """Do as `addresses`, for arrays that come straight from `empty`."""
        return self.addresses(made)

    def upload(self, values: np.ndarray) -> Array:
        raise NotImplementedError

    def script(self, commands: Sequence[Command]) -> Script:
        raise NotImplementedError

    def graph(self, commands: Sequence[Command], relocations: Sequence[Relocation]) -> Play:
        """Prepare commands to be sent as one graph, each with the relocation of its block."""
        raise NotImplementedError

    def graph_scratch(self, size: int) -> Array:
        """Return memory that stays in place. Graphs run one at a time, and so can share it."""
        raise NotImplementedError

    def command(
        self, arguments: routines.Arguments, dtype: np.dtype, rows: int, length: int
    ) -> Command:
        """Prepare the launch of the routine that takes these arguments."""
        raise NotImplementedError

    def strided(self, x: Array) -> Strided:
        return strided(x)

    def load(self, source: str) -> Any:
        """Return the function of a command, where it depends on the device."""
        raise NotImplementedError

    def current(self) -> contextlib.AbstractContextManager[Any]:
        """All other methods but `addresses` are called inside this block."""
        return contextlib.nullcontext()

    def submit(self, command: Command, kept: Any) -> None:
        words, send = self.script([command])
        send(words, kept)

    def copy(self, target: Array, source: Array) -> None:
        """Copy between arrays of one shape and type, each with any strides."""
        self._copy(target, self.strided(source), kept=source)

    def clear(self, target: Array) -> None:
        """Fill a real array with zeros."""
        zero, address, _ = self.numbers(_ZERO, numpy_dtype(target))
        self._copy(target, Strided(address, strides=(0,) * target.ndim), kept=zero)

    def _copy(self, target: Array, read: Strided, kept: Any) -> None:
        shape = tuple(target.shape)
        written = self.strided(target)
        loops = loops_of(shape, read, written)
        if 0 in shape:
            return
        if len(loops) > AXES:
            for index in range(shape[0]):
                start = read.address + index * read.strides[0]
                self._copy(
                    target[index], read._replace(address=start, strides=read.strides[1:]), kept
                )
            return
        sizes, source_steps, target_steps = zip(*loops, strict=True)
        arguments = routines.Copy(
            source=read.address,
            target=written.address,
            real_sign=read.signs[0],
            imaginary_sign=read.signs[1],
            sizes=sizes,
            source_steps=source_steps,
            target_steps=target_steps,
        )
        command = self.command(arguments, numpy_dtype(target), math.prod(sizes[:-1]), sizes[-1])
        self.submit(command, (kept, target))

    def compact(self, x: Array) -> Array:
        """Copy `x` to plain memory in C order."""
        (copy,) = self.empty([(tuple(x.shape), numpy_dtype(x))])
        self.copy(copy, x)
        return copy

    def located(self, arrays: list[Array]) -> tuple[list[Array], list[int]]:
        """Return the arrays in C order, and their addresses."""
        addresses = self.addresses(arrays)
        if 0 in addresses:
            arrays = [x if at else self.compact(x) for x, at in zip(arrays, addresses, strict=True)]
            addresses = self.addresses(arrays)
        return arrays, addresses

    def numbers(self, constants: Constants, real: np.dtype) -> tuple[Array, int, int]:
        """Return an array that holds them, its address, and their count."""
        if constants.array is not None:
            (array,), (address,) = self.located([constants.array])
            return array, address, math.prod(array.shape)
        if found := constants.copies.get((self, real)):
            return found
        values = constants.values
        array = self.upload(values.astype(real) if values.size else np.zeros(1, real))
        found = (array, *self.addresses([array]), values.size)
        return constants.copies.setdefault((self, real), found)

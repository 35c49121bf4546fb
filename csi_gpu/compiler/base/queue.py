"""Where compiled kernels are sent: the memory of one library on one device, and one stream."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import Constants

Spec = tuple[tuple[int, ...], np.dtype]  # of an array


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


class Queue:
    """Engines subclass this for each library."""

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        """Zero for an array that is not plain memory in C order."""
        raise NotImplementedError

    def compact(self, x: Array) -> Array:
        raise NotImplementedError

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        raise NotImplementedError

    def upload(self, values: np.ndarray) -> Array:
        raise NotImplementedError

    def script(self, commands: Sequence[Command]) -> Script:
        raise NotImplementedError

    def load(self, source: str) -> Any:
        """The function of a command, where it depends on the device."""
        raise NotImplementedError

    def current(self) -> contextlib.AbstractContextManager[Any]:
        """All other methods but `addresses` are called inside this block."""
        return contextlib.nullcontext()

    def submit(self, command: Command, kept: Any) -> None:
        words, send = self.script([command])
        send(words, kept)

    def located(self, arrays: list[Array]) -> tuple[list[Array], list[int]]:
        """The arrays in C order, and their addresses."""
        addresses = self.addresses(arrays)
        if 0 in addresses:
            arrays = [x if at else self.compact(x) for x, at in zip(arrays, addresses, strict=True)]
            addresses = self.addresses(arrays)
        return arrays, addresses

    def numbers(self, constants: Constants, real: np.dtype) -> tuple[Array, int, int]:
        """An array that holds them, its address, and their count."""
        if constants.array is not None:
            (array,), (address,) = self.located([constants.array])
            return array, address, array.shape[0] * array.shape[1]
        if found := constants.copies.get((self, real)):
            return found
        values = constants.values
        array = self.upload(values.astype(real) if values.size else np.zeros(1, real))
        found = (array, *self.addresses([array]), values.size)
        return constants.copies.setdefault((self, real), found)

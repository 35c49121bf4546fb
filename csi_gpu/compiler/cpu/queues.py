"""The CPU's queues, for NumPy arrays and for tensors."""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base import buffers, routines, threads
from csi_gpu.compiler.base.launch import compiling, failure_as_unfused
from csi_gpu.compiler.base.queue import Command, Queue, Script, Spec
from csi_gpu.compiler.cpu import machine

_start_of = ctypes.c_char.from_buffer  # several times quicker than `array.ctypes`
_OPERATIONS_PER_NUMBER = 16  # in a routine, which has few vectors; a guess, for sharing the work


class _Arrays(Queue):
    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        try:
            return list(map(ctypes.addressof, map(_start_of, arrays)))
        except (TypeError, ValueError, BufferError):  # some are strided or read-only
            return [x.ctypes.data if x.flags.c_contiguous else 0 for x in arrays]

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return list(itertools.starmap(buffers.empty, specs))

    def upload(self, values: np.ndarray) -> Array:
        return values

    def command(
        self, arguments: routines.Arguments, dtype: np.dtype, rows: int, length: int
    ) -> Command:
        kind: type = type(arguments)
        function = _routine(kind, dtype)
        work = rows * length * _OPERATIONS_PER_NUMBER
        return Command(function, routines.pack(arguments), tasks=rows, work=work)

    def submit(self, command: Command, kept: Any) -> None:
        _share(*command, kept)

    def script(self, commands: Sequence[Command]) -> Script:
        """Launches too small to share among threads run in one compiled loop, over a table."""
        starts = itertools.accumulate((len(c.block) for c in commands), initial=24 * len(commands))
        table = [
            (ctypes.cast(command.function, ctypes.c_void_p).value, start, command.tasks)
            for command, start in zip(commands, starts, strict=False)
        ]
        parts: list[Callable[[int, Any], None]] = []
        by_size = itertools.groupby(enumerate(commands), lambda x: threads.may_share(x[1].work))
        for is_large, group in by_size:
            rows = [row for row, _ in group]
            if is_large:
                parts += [_shared(commands[row], table[row][1]) for row in rows]
            else:
                parts.append(_in_turn(rows[0], rows[-1] + 1))

        on_one_thread = [_in_turn(0, len(commands))]
        may_share = any(threads.may_share(command.work) for command in commands)

        def send(words: np.ndarray, kept: Any) -> None:
            address = ctypes.addressof(_start_of(words.data))
            for part in on_one_thread if may_share and threads.available() == 1 else parts:
                part(address, (words, kept))

        text = b"".join([np.array(table, np.int64).tobytes(), *(c.block for c in commands)])
        return Script(np.frombuffer(text, np.int64), send)


class _Tensors(_Arrays):
    def __init__(self) -> None:
        import torch

        self._tensor = torch.from_numpy

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return buffers.tensor_addresses(arrays)

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return list(map(self._tensor, super().empty(specs)))

    def upload(self, values: np.ndarray) -> Array:
        return self._tensor(values)


ARRAYS = _Arrays()
tensors = functools.cache(_Tensors)


@functools.cache
def _routine(kind: type, dtype: np.dtype) -> machine.Compiled:
    with forks.postponed(), compiling, failure_as_unfused("llvm"):
        return machine.compile_routine(kind, dtype)


def _in_turn(first: int, stop: int) -> Callable[[int, Any], None]:
    play = machine.player()
    return lambda address, _: play(address, first, stop)


def _shared(command: Command, start: int) -> Callable[[int, Any], None]:
    function, _, tasks, work = command
    return lambda address, kept: _share(function, address + start, tasks, work, kept)


def _share(function: machine.Compiled, block: Any, tasks: int, work: int, kept: Any) -> None:
    threads.share(lambda start, stop, _=kept: function(block, start, stop), tasks, work)  # type: ignore[misc]

"""A trace made ready to be played: its launches packed into scripts, and its memory assigned.

A plan holds no image memory and never changes. Each play takes arrays from the library, as the
launches would have, and puts their addresses into a copy of each script's words.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.queue import Command, Queue, Spec
from csi_gpu.compiler.base.trace import (
    BUFFER_SHIFT,
    MARK,
    MARK_SHIFT,
    MOST_BUFFERS,
    Call,
    Placeholder,
    Trace,
)

# Bytes. A larger array is worth ending a script for, so that it can be freed. Making a smaller one
# takes about as long as filling it.
_LARGE = 1 << 18
_ALIGNMENT = 64

# A step is given the array and the address in each slot. The last address is always zero.
Step = Callable[[list[Array], np.ndarray], None]
Places = dict[int, tuple[int, int]]  # each buffer's slot, and its offset there


class Plan(NamedTuple):
    steps: Sequence[tuple[Step, Sequence[int]]]  # with the slots that each uses last
    results: Sequence[Callable[[list[Array]], Array]]
    slots: int  # the inputs are the first
    launches: int
    kept: Any

    def play(self, arrays: list[Array], addresses: Sequence[int]) -> list[Array]:
        """The list of inputs is used up, so that each can be freed after its last use."""
        arrays += [None] * self.slots
        bases = np.zeros(self.slots + 1, np.int64)
        bases[: len(addresses)] = addresses
        for step, finished in self.steps:
            step(arrays, bases)
            for slot in finished:
                arrays[slot] = None
        return [result(arrays) for result in self.results]


def planned(trace: Trace, inputs: int, results: Sequence[Placeholder]) -> Plan:
    uses = list(map(_buffers_of, trace.steps))
    last_use = {buffer: number for number, own in enumerate(uses) for buffer in own}
    last_use |= {x.buffer: len(uses) for x in results}
    calls = (own for own, step in zip(uses, trace.steps, strict=True) if isinstance(step, Call))
    seen = {*itertools.chain(*calls), *(x.buffer for x in results)}
    hidden = {b for b, spec in trace.fresh.items() if _bytes(spec) < _LARGE and b not in seen}
    planner = _Planner(trace, inputs, hidden)
    for number, (step, own) in enumerate(zip(trace.steps, uses, strict=True)):
        planner.add(step, own)
        planner.retire(buffer for buffer in own if last_use[buffer] == number)
    planner.end_script()
    views = [_viewing(x, planner.places) for x in results]
    launches = sum(isinstance(step, Command) for step in trace.steps)
    size = planner.scratch.size
    steps: Any = [(_making(trace.queue, inputs, size), [])] if size else []
    return Plan([*steps, *planner.steps], views, planner.slots, launches, trace.kept)


class _Scratch:
    """Places in one array, each of which takes the lowest gap that is large enough."""

    def __init__(self) -> None:
        self.size = 0
        self._ends: dict[int, int] = {}  # of the places in use, by their starts

    def take(self, size: int) -> int:
        # An odd count of cache lines keeps neighbours from competing for the same cache sets.
        size = (math.ceil(size / _ALIGNMENT) | 1) * _ALIGNMENT
        start = 0
        for other, end in sorted(self._ends.items()):
            if other - start >= size:
                break
            start = end
        self._ends[start] = start + size
        self.size = max(self.size, start + size)
        return start

    def free(self, start: int) -> None:
        del self._ends[start]


class _Planner:
    """A buffer takes the place of an earlier one like it, once that is of no further use.

    Small ones that only launches see lie in one scratch array, in the slot after the inputs.
    """

    def __init__(self, trace: Trace, inputs: int, hidden: set[int]) -> None:
        self.trace, self.inputs, self.hidden = trace, inputs, hidden
        self.places: Places = {buffer: (buffer, 0) for buffer in range(inputs)}
        self.slots = inputs + 1
        self.scratch = _Scratch()
        self.steps: list[tuple[Step, list[int]]] = []
        self._spare: dict[Spec, list[tuple[int, int]]] = {}
        # Of the script in the making:
        self._commands: list[Command] = []
        self._fresh: dict[int, Spec] = {}
        self._finished: list[int] = []

    def add(self, step: Command | Call, buffers: Sequence[int]) -> None:
        if isinstance(step, Call):
            self.end_script()
            self.places[step.result] = self._new_slot(), 0
            self.steps.append((_calling(self.trace.queue, step, self.places), []))
            return
        new = [b for b in buffers if b not in self.places and not self._takes_a_spare(b)]
        if any(_bytes(self.trace.fresh[buffer]) >= _LARGE for buffer in new):
            self._make_room()
        for buffer in new:
            spec = self.trace.fresh[buffer]
            if buffer in self.hidden:
                self.places[buffer] = self.inputs, self.scratch.take(_bytes(spec))
            else:
                self.places[buffer] = (slot := self._new_slot()), 0
                self._fresh[slot] = spec
        self._commands.append(step)

    def retire(self, buffers: Iterable[int]) -> None:
        for buffer in buffers:
            if buffer in self.hidden:
                self.scratch.free(self.places[buffer][1])
            elif buffer in self.trace.fresh:
                self._spares_like(buffer).append(self.places[buffer])
            else:
                self._finished.append(self.places[buffer][0])

    def end_script(self) -> None:
        if self._commands:
            step = _sending(self.trace.queue, self._commands, self._fresh, self.places)
            self.steps.append((step, []))
        if self.steps:
            self.steps[-1][1].extend(self._finished)
        self._commands, self._fresh, self._finished = [], {}, []

    def _new_slot(self) -> int:
        self.slots += 1
        return self.slots - 1

    def _spares_like(self, buffer: int) -> list[tuple[int, int]]:
        return self._spare.setdefault(self.trace.fresh[buffer], [])

    def _takes_a_spare(self, buffer: int) -> bool:
        if buffer not in self.hidden and (spares := self._spares_like(buffer)):
            self.places[buffer] = spares.pop()
        return buffer in self.places

    def _make_room(self) -> None:
        for key in [key for key in self._spare if _bytes(key) >= _LARGE]:
            self._finished += [slot for slot, _ in self._spare.pop(key)]
        if self._finished:
            self.end_script()


def _bytes(spec: Spec) -> int:
    return math.prod(spec[0]) * spec[1].itemsize


def _marked(words: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Where the words are placeholders' addresses, and in which buffers."""
    places = np.flatnonzero(words >> MARK_SHIFT == MARK)
    return places, ((words[places] >> BUFFER_SHIFT) % MOST_BUFFERS).tolist()


def _buffers_of(step: Command | Call) -> list[int]:
    if isinstance(step, Call):
        found = [*(x.buffer for x in step.arguments if isinstance(x, Placeholder)), step.result]
    else:
        found = _marked(np.frombuffer(step.block, np.int64))[1]
    return list(dict.fromkeys(found))


def _making(queue: Queue, slot: int, size: int) -> Step:
    specs = [((size // 4,), np.dtype("float32"))]

    def step(arrays: list[Array], bases: np.ndarray) -> None:
        (arrays[slot],) = made = queue.empty(specs)
        (bases[slot],) = queue.addresses(made)

    return step


def _sending(
    queue: Queue, commands: Sequence[Command], fresh: dict[int, Spec], places: Places
) -> Step:
    words, send = queue.script(commands)
    offsets, which, (marked, buffers) = words.copy(), np.full(len(words), -1), _marked(words)
    which[marked], starts = np.transpose([places[buffer] for buffer in buffers])
    offsets[marked] = words[marked] % (1 << BUFFER_SHIFT) + starts
    new, specs = slice(min(fresh, default=0), max(fresh, default=-1) + 1), list(fresh.values())

    def step(arrays: list[Array], bases: np.ndarray) -> None:
        if specs:
            arrays[new] = made = queue.empty(specs)
            bases[new] = queue.addresses(made)
        send(offsets + bases[which], arrays)

    return step


def _calling(queue: Queue, call: Call, places: Places) -> Step:
    function, slot = call.function, places[call.result][0]
    arguments = [_viewing(x, places) for x in call.arguments]

    def step(arrays: list[Array], bases: np.ndarray) -> None:
        found = function(*[argument(arrays) for argument in arguments])
        (arrays[slot],), (bases[slot],) = queue.located([found])

    return step


def _viewing(x: Any, places: Places) -> Callable[[list[Array]], Any]:
    if not isinstance(x, Placeholder):
        return lambda _: x
    slot, recipe = places[x.buffer][0], x.recipe

    def view(arrays: list[Array]) -> Array:
        array = arrays[slot]
        for step in recipe:
            array = step(array)
        return array

    return view if recipe else operator.itemgetter(slot)

"""A trace made ready to be played: its launches in one script or graph, and its memory assigned.

A plan holds no image memory and never changes. Each play takes new arrays from the library, and
puts their addresses into the launches' arguments.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.devices import numpy_dtype
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.launch import compiling
from csi_gpu.compiler.base.packing import Life, Place, pack
from csi_gpu.compiler.base.queue import Play, Queue, Relocation, Spec, untyped
from csi_gpu.compiler.base.staging import copy_in, copy_out
from csi_gpu.compiler.base.trace import MARK, MARK_SHIFT, Placeholder, Trace

View = Callable[[list[Array]], Array]  # finds a result, given the array in each slot


class Plan(NamedTuple):
    queue: Queue
    made: Sequence[Spec]  # the arrays of each play, whose slots follow those of the inputs
    graph_scratch: int | None  # for a graph, the bytes of the last slot, which is the queue's own
    send: Play
    results: Sequence[View]
    launches: int
    kept: Any

    def play(self, inputs: list[Array], addresses: Sequence[int]) -> list[Array]:
        made = self.queue.empty(self.made)
        if self.graph_scratch is not None:
            made.append(self.queue.graph_scratch(self.graph_scratch))
        arrays = inputs + made
        self.send([*addresses, *self.queue.starts(made), 0], arrays)
        return [result(arrays) for result in self.results]


class Stage(Protocol):
    def __call__(self, inputs: list[Placeholder]) -> tuple[list[Placeholder], list[Placeholder]]:
        """Launch everything. Return the results, and the inputs that may be overwritten."""


def make_plan(trace: Trace, examples: Sequence[Array], stage: Stage, as_graph: bool) -> Plan:
    """Trace a stage for inputs with the shapes, types and strides of the `examples`."""
    queue = trace.queue
    inputs = [
        trace.placeholder((tuple(x.shape), numpy_dtype(x)), like=queue.strided(x)) for x in examples
    ]
    results, spare = stage(copy_in(trace, inputs) if as_graph else inputs)
    if as_graph:
        results = copy_out(trace, results)

    returned = {x.buffer.number for x in results}
    handed_over = {x.buffer.number for x in spare if x.buffer.number < len(inputs) and x.address}
    lives = _lives(trace, len(inputs), returned)
    specs = [buffer.spec for buffer in trace.buffers]
    places, made, scratch_bytes = pack(specs, lives, len(inputs), handed_over, returned)

    prepare = _prepare_graph if as_graph else _prepare_script
    with forks.postponed(), compiling:
        send = prepare(trace, places) if trace.commands else _send_nothing
    return Plan(
        queue=queue,
        made=made if as_graph else [*made, untyped(scratch_bytes)],
        graph_scratch=scratch_bytes if as_graph else None,
        send=send,
        results=[_view_of(x, places[x.buffer.number]) for x in results],
        launches=len(trace.commands),
        kept=trace.kept,
    )


def _send_nothing(bases: list[int], kept: Any) -> None:
    """Play a stage that only passes on its inputs."""


def _prepare_script(trace: Trace, places: dict[int, Place]) -> Play:
    script = trace.queue.script(trace.commands)
    relocation = _relocate(script.words, trace, places)
    return lambda bases, kept: script.send(relocation.apply(np.array(bases)), kept)


def _prepare_graph(trace: Trace, places: dict[int, Place]) -> Play:
    whole = _relocate(_words_of(trace), trace, places)
    ends = np.cumsum([len(command.block) // 8 for command in trace.commands])[:-1]
    relocations = map(Relocation, np.split(whole.offsets, ends), np.split(whole.slots, ends))
    return trace.queue.graph(trace.commands, list(relocations))


def _relocate(words: np.ndarray, trace: Trace, places: dict[int, Place]) -> Relocation:
    offsets = words.copy()
    slots = np.full(len(words), -1)
    is_address, owners = _addresses_in(words, trace)
    slots[is_address] = [places[owner].slot for owner in owners]
    moves = [places[owner].offset - trace.buffers[owner].address for owner in owners]
    offsets[is_address] += np.array(moves, np.int64)
    return Relocation(offsets=offsets, slots=slots)


def _words_of(trace: Trace) -> np.ndarray:
    return np.frombuffer(b"".join(command.block for command in trace.commands), np.int64)


def _lives(trace: Trace, inputs: int, returned: set[int]) -> dict[int, Life]:
    lengths = [len(command.block) // 8 for command in trace.commands]
    launch_of_word = np.repeat(np.arange(len(lengths)), lengths)
    is_address, owners = _addresses_in(_words_of(trace), trace)
    first = dict.fromkeys(range(inputs), -1)
    last = first.copy()
    for launch, buffer in zip(launch_of_word[is_address].tolist(), owners, strict=True):
        first.setdefault(buffer, launch)
        last[buffer] = launch
    last |= dict.fromkeys(returned, len(lengths))
    return {buffer: Life(first.get(buffer, 0), last[buffer]) for buffer in last}


def _addresses_in(words: np.ndarray, trace: Trace) -> tuple[np.ndarray, list[int]]:
    """Tell which words are placeholders' addresses, and in which buffers those lie."""
    is_address = words >> MARK_SHIFT == MARK
    starts = np.array([buffer.start for buffer in trace.buffers], np.int64)
    return is_address, (np.searchsorted(starts, words[is_address], "right") - 1).tolist()


def _view_of(x: Placeholder, place: Place) -> View:
    recipe = x.recipe

    def view(arrays: list[Array]) -> Array:
        array = arrays[place.slot]
        for step in recipe:
            array = step(array)
        return array

    return view if recipe else operator.itemgetter(place.slot)

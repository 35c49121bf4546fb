"""Give the buffers of a plan their memory, so that those never needed at once can share it.

All of it is taken before the first launch. To keep the peak low, a result serves as scratch until
it is written, and an input that was handed over serves after its last use.
"""

import bisect
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.compiler.base.queue import Spec, bytes_of, untyped

# Bytes. Smaller buffers lie in one array, since making one takes about as long as filling it.
# Larger ones keep arrays of their own size, which the next plan can use again.
_LARGE = 1 << 18
_LINE = 64  # bytes of a cache line
_ENDLESS = 1 << 60


class Life(NamedTuple):
    """The first and the last launch that need a buffer."""

    first: int
    last: int


class Place(NamedTuple):
    slot: int  # among the inputs, and then the arrays that are made
    offset: int = 0


class Packing(NamedTuple):
    places: dict[int, Place]  # of each buffer
    made: list[Spec]  # the arrays to make for each play
    scratch_bytes: int  # of one more array after those, for all small buffers


_ALWAYS = Life(-1, _ENDLESS)


class _Space:
    """Arrays laid end to end with walls between them, and the stretches that are taken in them."""

    def __init__(self) -> None:
        self._taken = np.array([[0, 0, *_ALWAYS]])  # start, stop, first launch and last launch
        self._starts: list[int] = []
        self._slots: list[int] = []
        self._end = 0

    def add_array(self, slot: int, size: int) -> None:
        self._starts.append(self._end)
        self._slots.append(slot)
        wall = self._end + size
        self._end = _whole_lines(wall) + _LINE
        self._mark(wall, self._end, _ALWAYS)

    def take(self, place: Place, size: int, life: Life) -> None:
        start = self._starts[self._slots.index(place.slot)] + place.offset
        self._mark(start, start + size, life)

    def first_gap(self, size: int, life: Life) -> Place | None:
        starts, stops, firsts, lasts = self._taken.T
        rivals = np.flatnonzero((firsts <= life.last) & (lasts >= life.first))
        rivals = rivals[np.argsort(starts[rivals])]
        free_from = _whole_lines(np.maximum.accumulate(stops[rivals]))[:-1]
        gaps = free_from[starts[rivals[1:]] - free_from >= size]
        if not gaps.size:
            return None
        array = bisect.bisect(self._starts, gaps[0]) - 1
        return Place(self._slots[array], int(gaps[0]) - self._starts[array])

    def _mark(self, start: int, stop: int, life: Life) -> None:
        self._taken = np.concatenate([self._taken, [[start, stop, *life]]])


def is_small(spec: Spec) -> bool:
    return bytes_of(spec) < _LARGE


def pack(
    specs: Sequence[Spec],
    lives: Mapping[int, Life],
    inputs: int,
    handed_over: Collection[int],
    results: Collection[int],
) -> Packing:
    """Place the buffers, which go by their index in `specs`. The first few are the `inputs`."""
    sizes = list(map(bytes_of, specs))
    places = {buffer: Place(buffer) for buffer in range(inputs)}
    made: list[Spec] = []
    space = _Space()

    def new_array(spec: Spec) -> Place:
        place = Place(inputs + len(made))
        made.append(spec)
        space.add_array(place.slot, bytes_of(spec))
        return place

    def settle(buffer: int, place: Place) -> None:
        places[buffer] = place
        space.take(place, sizes[buffer], lives[buffer])

    spare = [buffer for buffer in handed_over if sizes[buffer] >= _LARGE]
    for buffer in spare:
        space.add_array(buffer, sizes[buffer])
        settle(buffer, Place(buffer))

    for buffer in sorted(set(results) - set(places), key=lives.__getitem__):
        alike = (old for old in spare if specs[old] == specs[buffer])
        old = next((old for old in alike if lives[old].last < lives[buffer].first), None)
        if old is None:
            settle(buffer, new_array(specs[buffer]))
        else:
            spare.remove(old)
            settle(buffer, Place(old))

    # Late buffers choose first, since the results are of no use to them any more.
    scratch = sorted(set(lives) - set(places), key=lambda b: (-sizes[b], -lives[b].last, b))
    for buffer in (buffer for buffer in scratch if sizes[buffer] >= _LARGE):
        gap = space.first_gap(sizes[buffer], lives[buffer])
        settle(buffer, gap or new_array(untyped(sizes[buffer])))

    small = {buffer: sizes[buffer] for buffer in scratch if buffer not in places}
    offsets, scratch_bytes = _in_one_array(small, lives)
    places |= {buffer: Place(inputs + len(made), offset) for buffer, offset in offsets.items()}
    return Packing(places=places, made=made, scratch_bytes=scratch_bytes)


def _in_one_array(
    sizes: Mapping[int, int], lives: Mapping[int, Life]
) -> tuple[dict[int, int], int]:
    """Return each buffer's offset, and the size of the array."""
    space = _Space()
    space.add_array(0, _ENDLESS)
    offsets = {}
    end = 0
    for buffer, size in sizes.items():
        # An odd count of cache lines keeps neighbours from competing for the same cache sets.
        size = (math.ceil(size / _LINE) | 1) * _LINE
        place = space.first_gap(size, lives[buffer])
        assert place is not None
        space.take(place, size, lives[buffer])
        offsets[buffer] = place.offset
        end = max(end, place.offset + size)
    return offsets, end


def _whole_lines(size: Any) -> Any:
    return (size + _LINE - 1) // _LINE * _LINE

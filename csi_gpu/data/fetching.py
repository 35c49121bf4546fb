"""Bring small results to the host. Each fetch waits for the device once."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import flatten, rebuild

Record = TypeVar("Record")


@dataclass(frozen=True)
class _Contents:
    structure: Hashable
    places: tuple[slice, ...]  # of each array among the numbers
    shapes: tuple[tuple[int, ...], ...]  # that they have on the host


class Bundle(NamedTuple, Generic[Record]):
    """A record of small real arrays, copied into one."""

    numbers: Array
    contents: _Contents


def bundle(record: Record) -> Bundle[Record]:
    """Prepare a record for `fetch_record`, without waiting. A replayed stage may do this."""
    leaves: list[Array] = []
    structure = flatten(record, leaves)
    places = []
    start = 0
    for x in leaves:
        stop = start + math.prod(x.shape)
        places.append(slice(start, stop))
        start = stop
    shapes = tuple(_without_unit_axis(x.shape) for x in leaves)
    flat = [array_namespace(x).reshape(x, (-1,)) for x in leaves]
    return Bundle(arrays.concat(*flat, axis=0), _Contents(structure, tuple(places), shapes))


def fetch(x: Array) -> np.ndarray:
    """Return an array on the host, in double precision.

    The device keeps a number for each item as (..., item, 1). That last axis is dropped.
    """
    return to_host(x).astype(float).reshape(_without_unit_axis(x.shape))


def fetch_record(source: Bundle[Record]) -> Record:
    """Return the record in a bundle, with each of its arrays as `fetch` would."""
    numbers = to_host(source.numbers).astype(float)
    contents = source.contents
    places = zip(contents.places, contents.shapes, strict=True)
    return rebuild(contents.structure, (numbers[place].reshape(shape) for place, shape in places))


def _without_unit_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape[:-1] if shape[-1] == 1 else shape)

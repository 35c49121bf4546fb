"""Operations by name.

A graph can hold only tensors and plain values, and is compiled anew for each plain value. So an
operation is known by its name, and is built from a table of numbers that the graph takes as data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from csi_gpu.backends.types import Array

Outputs = list[tuple[tuple[int, ...], bool]]  # each one's shape, and whether it is complex


class Operation(Protocol):
    def check(self, arrays: Sequence[Array]) -> None:
        """Refuse arrays that do not suit it."""

    def value(self, arrays: Sequence[Array]) -> list[Array]: ...

    def adjoint(
        self, arrays: Sequence[Array], cotangents: Sequence[Array], wanted: Sequence[bool]
    ) -> list[Array]:
        """Return the gradients by the arrays that are `wanted`."""


class Maker(NamedTuple):
    """Both take the name. The outputs follow from the shapes of the table and the first array."""

    build: Callable[[str, np.ndarray], Operation]
    list_outputs: Callable[[str, Sequence[int], Sequence[int]], Outputs]


makers: dict[str, Maker] = {}


def operation_for(name: str, table: np.ndarray) -> Operation:
    return _build(name, table.tobytes(), len(table))


@functools.lru_cache(maxsize=256)
def _build(name: str, content: bytes, rows: int) -> Operation:
    return makers[name].build(name, np.frombuffer(content).reshape(rows, -1))

"""Operations by name.

A graph can hold only tensors and plain values. So an operation is known by a name and a text, from
which its maker builds it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

from csi_gpu.backends.types import Array


class Operation(Protocol):
    def value(self, arrays: Sequence[Array]) -> list[Array]: ...

    def adjoint(
        self, arrays: Sequence[Array], cotangents: Sequence[Array], wanted: Sequence[bool]
    ) -> list[Array]:
        """Return the gradients by the arrays that are `wanted`."""

    def outputs(self, arrays: Sequence[Array]) -> list[tuple[tuple[int, ...], bool]]:
        """Check the arrays, and give each output's shape and whether it is complex."""


makers: dict[str, Callable[[str, str], Operation]] = {}


@functools.lru_cache(maxsize=256)
def operation_for(name: str, text: str) -> Operation:
    return makers[name](name, text)

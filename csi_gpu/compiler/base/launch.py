"""What every engine needs to know about one call of a kernel."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.base.trees import Constants


class Unfused(Exception):
    """Why the eager path has to run."""


class Expected(Unfused):
    """A reason that the user chose, or has been told."""


class Launch(NamedTuple):
    """The data of one call. `axis` is None unless the kernel is a sweep."""

    arrays: list[Array]
    scalars: list[float]
    blocks: list[Constants]
    shape: tuple[int, ...]
    bits: int
    axis: int | None
    reverse: bool

    def dtype_name(self, kind: str) -> str:
        return {"real": f"float{self.bits}", "complex": f"complex{2 * self.bits}"}.get(kind, kind)

    def gpu_sizes(self) -> tuple[int, ...]:
        """`sizes_of` the launch, the threads that an item takes, and those of the whole launch."""
        sizes = sizes_of(self.shape, self.axis, self.reverse)
        threads = sizes[0] if self.axis is None else sizes[0] * sizes[2]
        return *sizes, max(threads // self.shape[0], 1), threads

    def gpu_outputs(
        self, record: Record, empty: Callable[[tuple[int, ...], str], Array]
    ) -> tuple[list[Array], list[Array]]:
        """The arrays to return, and their planes. Each voxel is a partial sum of its own."""
        arrays, planes = [], []
        for kind, count, _ in record.arrays:
            arrays.append(empty((*[count] * bool(count), *self.shape), self.dtype_name(kind)))
            planes += list(arrays[-1]) if count else arrays[-1:]
        return arrays, planes


def sizes_of(shape: tuple[int, ...], axis: int | None, reverse: bool) -> tuple[int, int, int, int]:
    """(voxels, z, y, x), or for a sweep (outer, length, inner, reverse)."""
    if axis is None:
        nz, ny, nx = (1, 1, 1, *shape)[-3:]
        return math.prod(shape), nz, ny, nx
    axis %= len(shape)
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]), int(reverse)


class Program(Protocol):
    """A compiled kernel."""

    def __call__(self, launch: Launch) -> list[Array]: ...


class Engine(Protocol):
    """A module that turns records into programs."""

    NAME: str

    def recorder(self, bits: int) -> Recorder: ...

    def build(self, record: Record, launch: Launch, only_if_cached: bool) -> Program | None: ...

"""What every engine needs to know about one call of a kernel."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from csi_gpu.backends.devices import is_passing
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.queue import Queue, Spec
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.base.trees import Constants, halve

compiling = threading.RLock()


class Unfused(Exception):
    """Why the eager path has to run."""


class Expected(Unfused):
    """A reason that the user chose, or has been told."""


@contextlib.contextmanager
def failure_as_unfused(engine: str) -> Iterator[None]:
    """Whatever stops a compiler or a driver inside the block, the eager path still works."""
    try:
        yield
    except Exception as error:
        if is_passing(error) or isinstance(error, Unfused):
            raise
        raise Unfused(f"{engine} failed: {error}") from error


class Launch(NamedTuple):
    """The data of one call. `axis` is None unless the kernel is a sweep."""

    arrays: list[Array]
    scalars: list[float]
    blocks: list[Constants]
    shape: tuple[int, ...]
    bits: int
    axis: int | None
    reverse: bool
    queue: Any  # a `Queue`, or None for an engine without any

    def dtype_name(self, kind: str) -> str:
        return {"real": f"float{self.bits}", "complex": f"complex{2 * self.bits}"}.get(kind, kind)

    def gpu_sizes(self, record: Record) -> tuple[int, ...]:
        """Return the launch's `sizes_of`, and then the threads of one item and of all.

        Unless it is a sweep, the first size counts the voxels that are written.
        """
        sizes = sizes_of(self.shape, self.axis, self.reverse)
        if self.axis is None:
            sizes = (math.prod(halve(self.shape, record.thinned)), *sizes[1:])
        threads = sizes[0] if self.axis is None else sizes[0] * sizes[2]
        return *sizes, max(threads // self.shape[0], 1), threads

    def gpu_outputs(
        self, record: Record, partial_sums: tuple[int, ...] | None = None
    ) -> list[Spec]:
        """`partial_sums` is the shape of a plane of those; by default each voxel is one."""
        written = halve(self.shape, record.thinned)
        specs = []
        for array in record.arrays:
            plane = partial_sums if array.is_summed and partial_sums else written
            shape = (array.planes, *plane) if array.planes else plane
            specs.append((shape, np.dtype(self.dtype_name(array.kind))))
        return specs


def sizes_of(shape: tuple[int, ...], axis: int | None, reverse: bool) -> tuple[int, int, int, int]:
    """Return (voxels, z, y, x), or for a sweep (outer, length, inner, reverse)."""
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

    def queue_for(self, like: Array) -> Queue | None:
        """Return the caller's present queue.

        Without queues, an engine's launches cannot be planned.
        """

    def build(self, record: Record, launch: Launch, only_if_cached: bool) -> Program | None: ...

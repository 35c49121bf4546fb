"""What every engine needs to know about one call of a kernel."""

import math
from typing import NamedTuple, Protocol

from csi_gpu.backends.types import Array
from csi_gpu.compiler.record import Record
from csi_gpu.compiler.symbolic import Recorder
from csi_gpu.compiler.trees import Constants


class Launch(NamedTuple):
    """The data of one call. `axis` is None unless the kernel is a sweep."""

    arrays: list[Array]
    scalars: list[float]
    blocks: list[Constants]
    shape: tuple[int, ...]
    bits: int
    axis: int | None
    reverse: bool

    def sizes(self) -> tuple[int, int, int, int]:
        """(voxels, z, y, x), or for a sweep (outer, length, inner, reverse)."""
        shape = self.shape
        if self.axis is None:
            nz, ny, nx = (1, 1, 1, *shape)[-3:]
            return math.prod(shape), nz, ny, nx
        axis = self.axis % len(shape)
        return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]), self.reverse

    def dtype_name(self, kind: str) -> str:
        return {"real": f"float{self.bits}", "complex": f"complex{2 * self.bits}"}.get(kind, kind)


class Program(Protocol):
    """A compiled kernel."""

    def __call__(self, launch: Launch) -> list[Array]: ...


class Engine(Protocol):
    """A module that turns records into programs."""

    NAME: str

    def recorder(self, bits: int) -> Recorder: ...

    def build(self, record: Record, launch: Launch, only_if_cached: bool) -> Program | None: ...

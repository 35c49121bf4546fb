"""What every engine needs to know about one call of a kernel."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from csi_gpu.backends.types import Array
from csi_gpu.compiler.record import Record
from csi_gpu.compiler.symbolic import Recorder
from csi_gpu.compiler.trees import Constants, flatten

_KINDS = {
    "float32": ("real", 32),
    "float64": ("real", 64),
    "complex64": ("complex", 32),
    "complex128": ("complex", 64),
    "bool": ("bool", 0),
}


class Unfused(Exception):
    """Why the eager path has to run."""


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


@dataclass(frozen=True, eq=False)
class Layout:
    """What all calls with arguments of one structure and type share. It is worked out once."""

    structure: Hashable
    kinds: tuple[Any, ...]  # of each leaf
    arrays: list[int]  # these three are places among the leaves
    scalars: list[int]
    blocks: list[int]
    bits: int  # zero unless all arrays are floating point of one precision, or boolean

    @staticmethod
    def of(arguments: tuple[Any, ...]) -> "Layout":
        leaves: list[Any] = []
        structure, kinds, precisions = flatten(arguments, leaves), list[Any](), set()
        places: dict[str, list[int]] = {"arrays": [], "scalars": [], "blocks": []}
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, float):
                kinds.append("scalar")
                places["scalars"].append(place)
            elif isinstance(leaf, Constants):
                kinds.append(("block", leaf.structure))
                places["blocks"].append(place)
            else:
                kind, bits = _KINDS.get(str(leaf.dtype).rpartition(".")[2], ("other", -1))
                kinds.append(kind)
                precisions.add(bits)
                places["arrays"].append(place)
        precisions.discard(0)
        bits = max(precisions.pop(), 0) if len(precisions) == 1 else 0
        return Layout(structure, tuple(kinds), bits=bits, **places)

    def launch(
        self, leaves: list[Any], arrays: list[Array], axis: int | None, reverse: bool
    ) -> Launch:
        shapes = {array.shape for array in arrays}
        shape = tuple(shapes.pop())
        if shapes or not self.bits or not shape or 0 in shape:
            raise Unfused("the arrays are empty, single numbers, or differ in shape or precision")
        scalars, blocks = [leaves[i] for i in self.scalars], [leaves[i] for i in self.blocks]
        return Launch(arrays, scalars, blocks, shape, self.bits, axis, reverse)


class Program(Protocol):
    """A compiled kernel."""

    def __call__(self, launch: Launch) -> list[Array]: ...


class Engine(Protocol):
    """A module that turns records into programs."""

    NAME: str

    def recorder(self, bits: int) -> Recorder: ...

    def build(self, record: Record, launch: Launch, only_if_cached: bool) -> Program | None: ...

"""Read a volume in overlapping slabs of slices, and join what is found in them."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from csi_gpu.backends.types import Array
from csi_gpu.compiler import arrays, policy
from csi_gpu.compiler.base.trees import Tree, map_leaves
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import Index, each_map, is_map, part
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals

Found = TypeVar("Found")


class Slab(NamedTuple):
    solved: slice
    kept: slice

    def of(self, tree: Tree) -> Tree:
        """Take this slab's part of each map in a record."""
        return each_map(lambda x: x[..., self.solved, :, :], tree)


class Piece(NamedTuple, Generic[Found]):
    """What a stage is given of one slab."""

    signals: Signals
    slab: Slab
    so_far: Found | None  # for the whole volume, and filled in for the slabs before this one


class SlabReader(NamedTuple):
    reader: EchoReader
    slabs: Sequence[Slab]
    whole: Signals | None = None  # see `load`

    def load(self) -> "SlabReader":
        """Read a volume that is one slab once and for all."""
        return self._replace(whole=self.reader.read()) if len(self.slabs) == 1 else self

    def read(self, index: Index) -> Signals:
        if self.whole is None or len(index) > 1:  # a sample is quicker to gather from the echoes
            return self.reader.read(index)
        return part(self.whole, index)

    def gather(self, solve: Callable[[Piece[Found]], Found], shows_progress: bool = True) -> Found:
        """Solve each slab in turn. Its maps are joined, and its sums for each item added up."""
        joined: Any = None
        for slab in self.slabs:
            found = solve(Piece(self.whole or self.reader.read((slab.solved,)), slab, joined))
            if shows_progress:
                policy.advance(len(self.reader.items))
            if len(self.slabs) == 1:
                return found
            joined = self._join(joined, found, slab)
            del found  # or it would lie in memory beside the next slab's
        return joined

    def _join(self, joined: Any, found: Any, slab: Slab) -> Any:
        inner = slice(slab.kept.start - slab.solved.start, slab.kept.stop - slab.solved.start)

        def join(own: Array, whole: Array | None = None) -> Array:
            if not is_map(own):
                return own if whole is None else statistics.add(whole, own)
            if whole is None:
                shape = (*own.shape[:-3], self.reader.shape[0], *own.shape[-2:])
                whole = arrays.empty_like(own, shape)
            arrays.copy_into(own[..., inner, :, :], whole, (..., slab.kept, *[slice(None)] * 2))
            return whole

        return map_leaves(join, found) if joined is None else map_leaves(join, found, joined)

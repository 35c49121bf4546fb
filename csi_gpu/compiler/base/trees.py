"""Kernel arguments as trees: nested tuples whose leaves are arrays, floats or constants."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from csi_gpu.backends.types import Array

LEAF = "*"
_BRANCHES = (tuple, list)
_STATIC = (int, str, type(None))

Tree = TypeVar("Tree")
# A number for each item of a batch: a `PerItem` on its way to a kernel, which sees one float.
EachItem: TypeAlias = Any


@functools.cache
def _token(structure: Hashable) -> object:
    """Return one object for all equal structures, which is quicker to compare than they are."""
    return object()


class Constants:
    """Host numbers that reach a kernel as data, so that new values need no new compile.

    The kernel receives `tree` itself. Its floats are data; its ints and strings are compiled in.
    """

    array: Array = None  # see PerItem

    def __init__(self, tree: Any) -> None:
        leaves: list[float] = []
        self.tree = tree
        self.structure = flatten(tree, leaves)
        self.token = _token(self.structure)
        self.values = np.array(leaves, dtype=np.float64)
        self.copies: dict[Hashable, Any] = {}  # one upload per precision and queue


def as_constants(tree: Tree) -> Tree:
    """Return `Constants` under the type that the kernel receives. Only a kernel can look inside."""
    return cast(Tree, Constants(tree))


class Table(Constants):
    """Rows of host numbers for `fold` to loop over. Their count is not compiled in."""

    def __init__(self, rows: Any) -> None:
        rows = np.asarray(rows, dtype=np.float64)
        self.tree = rows.tolist()
        self.structure = rows.shape[1]
        self.token = _token(self.structure)
        self.values = rows.ravel()
        self.copies = {}


class PerItem(Constants):
    """Numbers with one entry for each item, which is an index along the arrays' first axis.

    The kernel receives one entry: a number, or nested tuples of numbers. Either the host has the
    `values`, or the device has them in `array`. Both are (item, number).
    """

    def __init__(self, entry: tuple[int, ...], values: Any = None, array: Array = None) -> None:
        self.structure, self.token = _entry_structure(entry)
        self.entry = entry
        self.values = values
        self.array = array
        self.copies = {}

    @property
    def count(self) -> int:
        """This is the number of items."""
        return (self.values if self.array is None else self.array).shape[0]


class Coarse:
    """A plane with one value for each block of two voxels along each of `axes`.

    The kernel receives a plane of the full size, in which every voxel has its block's value.
    """

    def __init__(self, array: Array, axes: Sequence[int]) -> None:
        self.array = array
        self.axes = tuple(axes)

    def covers(self, like: Array) -> bool:
        return tuple(self.array.shape) == halve(tuple(like.shape), self.axes)


def coarse(planes: Tree, axes: Sequence[int]) -> Tree:
    """Return a tree of `Coarse` planes, under the type that the kernel receives.

    A kernel's first array must have the full size, and a sweep takes none of these.
    """
    return cast(Tree, map_leaves(lambda x: Coarse(x, axes), planes)) if axes else planes


def halve(shape: tuple[int, ...], axes: Sequence[int]) -> tuple[int, ...]:
    """Count the blocks of two voxels along `axes`. The last block may hold only one."""
    return tuple((n + 1) // 2 if i - len(shape) in axes else n for i, n in enumerate(shape))


def per_item(entries: np.ndarray) -> EachItem:
    """Take numbers from the host. A boolean becomes 0 or 1."""
    return _per_item(entries.astype(float, copy=False).tobytes(), entries.shape)


def spread(numbers: Array) -> EachItem:
    """Take numbers from an array (item, 1) on the device, in the kernel's precision."""
    return PerItem((), array=numbers)


@functools.lru_cache(maxsize=64)
def _per_item(content: bytes, shape: tuple[int, ...]) -> PerItem:
    """Values that a job uses again are uploaded only once."""
    return PerItem(shape[1:], np.frombuffer(content).reshape(shape[0], -1))


@functools.cache
def _entry_structure(shape: tuple[int, ...]) -> tuple[Hashable, object]:
    structure = flatten(np.zeros(shape).tolist(), [])
    return structure, _token(("per item", structure))


def flatten(tree: Any, leaves: list[Any]) -> Hashable:
    """Append the leaves of `tree` to `leaves` and return its structure."""
    if isinstance(tree, _BRANCHES):
        kind = type(tree)
        return tuple if kind is list else kind, tuple([flatten(branch, leaves) for branch in tree])
    if isinstance(tree, _STATIC):
        return None, tree
    leaves.append(tree)
    return LEAF


def rebuild(structure: Any, leaves: Iterator[Any]) -> Any:
    """Undo `flatten`, taking new leaves in order. Lists come back as tuples."""
    if structure is LEAF:
        return next(leaves)
    kind, content = structure
    if kind is None:
        return content
    return tuple.__new__(kind, [next(leaves) if x is LEAF else rebuild(x, leaves) for x in content])


def leaf_count(structure: Any) -> int:
    if structure is LEAF:
        return 1
    kind, content = structure
    return sum(map(leaf_count, content)) if kind else 0


def map_leaves(function: Any, tree: Any, *others: Any) -> Any:
    """Apply `function` to every leaf, and to the same leaf of any `others`."""
    if isinstance(tree, _BRANCHES):
        branches = [map_leaves(function, *own) for own in zip(tree, *others, strict=True)]
        return tuple.__new__(tuple if isinstance(tree, list) else type(tree), branches)
    return tree if isinstance(tree, _STATIC) else function(tree, *others)

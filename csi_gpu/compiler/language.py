"""What a kernel may use beyond elementwise arithmetic."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

from csi_gpu.backends.devices import as_complex
from csi_gpu.backends.types import Array, Namespace
from csi_gpu.compiler import eager
from csi_gpu.compiler.base.symbolic import Packed, Recorder, Stacked, Thinned
from csi_gpu.compiler.base.trees import Table, flatten, map_leaves, rebuild

Tree = TypeVar("Tree")


class Plane:
    """Stands for a kernel's arrays in annotations, so that no number or tuple passes for one."""

    shape: tuple[int, ...]
    dtype: Any

    def __add__(self, other: Any, /) -> Any: ...

    def __neg__(self) -> Any: ...

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__
    __lt__ = __le__ = __gt__ = __ge__ = __and__ = __or__ = __getitem__ = __add__
    __invert__ = __neg__


Planes = Sequence[Plane]


class Direction(NamedTuple):
    """Which way a sweep goes."""

    axis: int  # −1, −2 or −3
    reverse: bool


def only_where(xp: Namespace, condition: Plane, chosen: Tree, other: Any = 0.0) -> Tree:
    """Do as `where` on trees of real planes; `other` may be one number for all.

    An engine may skip the work that only `chosen` needs, in runs of voxels that all take `other`.
    """
    return choice(xp, condition, chosen, other, is_guarded=isinstance(xp, Recorder))


def needed_where(xp: Namespace, condition: Plane, outputs: Tree) -> Tree:
    """Mark outputs of a kernel that mean nothing elsewhere: an engine may leave any bits there.

    So whatever reads them must discard them there with `where`, and not with a factor of zero.
    """
    found = only_where(xp, condition, outputs)
    if isinstance(xp, Recorder):
        xp.mark_sparse()
    return found


def choice(xp: Namespace, condition: Any, chosen: Any, other: Any, is_guarded: bool = False) -> Any:
    planes: list[Any] = []
    others: list[Any] = []
    structure = flatten(chosen, planes)
    flatten([other] * len(planes) if isinstance(other, float) else other, others)
    if is_guarded:
        return rebuild(structure, iter(xp.guarded(condition, planes, others)))
    pairs = zip(planes, others, strict=True)
    return rebuild(structure, (xp.where(condition, a, b) for a, b in pairs))


def shift(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    """Return `x` at `step` voxels further along `axis` (−1, −2 or −3), and zero outside."""
    return xp.shift(x, axis, step) if isinstance(xp, Recorder) else eager.shift(xp, x, axis, step)


def position(xp: Namespace, like: Array, axis: int) -> Array:
    """Return each voxel's index along `axis` (−1, −2 or −3)."""
    if isinstance(xp, Recorder):
        return xp.apply("position", detail=axis)
    return eager.position(xp, like, axis)


def fold(xp: Namespace, step: Callable[[Any, Any], Any], initial: Any, table: Table) -> Any:
    """Pass a carry through `step(carry, row)` for each row of a `Table`."""
    rows: Any = table  # inside a kernel, a table has become its rows
    if isinstance(xp, Recorder):
        return xp.fold(step, initial, rows)
    return functools.reduce(step, rows, initial)


def pack(xp: Namespace, z: tuple[Any, Any]) -> Array:
    """Make a complex output of a kernel, from its real and imaginary parts."""
    real, imag = z
    return Packed(real, imag) if isinstance(xp, Recorder) else as_complex(real, imag)


def stack(xp: Namespace, planes: Sequence[Any]) -> Array:
    """Make an output of a kernel that holds these planes, of one kind, along a new first axis."""
    return Stacked(tuple(planes), False) if isinstance(xp, Recorder) else xp.stack(list(planes))


def thinned(xp: Namespace, outputs: Tree, axes: Sequence[int]) -> Tree:
    """Keep a kernel's whole answer, in only the voxels whose index is even along each of `axes`.

    These are the first voxels of the blocks of `coarse`; `shift` reaches the others.
    """
    if isinstance(xp, Recorder):
        return cast(Tree, Thinned(outputs, tuple(axes)))
    return cast(Tree, map_leaves(lambda x: eager.thinned(xp, x, axes), outputs))


def partial_sums(xp: Namespace, planes: Sequence[Any]) -> Array:
    """Do as `stack`, but an engine may add up any voxels of one item: (plane, item, ...)."""
    return Stacked(tuple(planes), True) if isinstance(xp, Recorder) else xp.stack(list(planes))

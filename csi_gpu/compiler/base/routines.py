"""The few jobs that no voxelwise formula expresses, and that each engine therefore writes by hand.

Each class holds the arguments of one routine, in the order in which they are passed. A routine
works on `rows`, each of `length` numbers; the engine spreads them over its threads.
"""

import struct
from typing import NamedTuple, get_type_hints

from csi_gpu.compiler.base.strides import AXES

MOST_DIGITS = 3  # one for each axis
MOST_TRANSFERS = 32
COLUMNS = 8  # of the matrix in `Products`, which fill one vector


class Copy(NamedTuple):
    """target = source, with each part of a number times its sign."""

    source: int
    target: int
    real_sign: float
    imaginary_sign: float
    sizes: tuple[int, ...]  # these three have `AXES` entries
    source_steps: tuple[int, ...]
    target_steps: tuple[int, ...]


class Sums(NamedTuple):
    """The sum of each of the `pieces` into which every row of `width` numbers is cut."""

    source: int
    target: int
    width: int
    pieces: int


class Maxima(Sums):
    """The largest number in each piece, or NaN if it has one."""


class Quantiles(NamedTuple):
    """In each row, the number at rank ⌊share·n⌋ among the n below the largest float; or zero."""

    source: int
    target: int
    scratch: int  # as large as the source
    width: int
    share: float


class Products(NamedTuple):
    """target[n] = left @ right[n], summed in double precision.

    `left` is (`height`, `width`), and each `right` is (`width`, `COLUMNS`).
    """

    left: int
    right: int
    target: int
    height: int
    width: int


class Transfers(NamedTuple):
    """Copy several stretches of memory, whose sizes are in bytes. Only graphs need this."""

    sources: tuple[int, ...]  # all three have `MOST_TRANSFERS` entries
    targets: tuple[int, ...]
    sizes: tuple[int, ...]


class PartSums(NamedTuple):
    """Add every `stride`th value of an item, and a count of 1, to the pair of its part in `table`.

    A voxel's part is Σ digit·weight. Part 0 is left out, and the table starts as zeros.
    """

    values: int
    table: int  # (item, part, 2)
    voxels: int  # of an item
    parts: int
    stride: int
    digits: tuple[int, ...]  # these two have `MOST_DIGITS` entries
    weights: tuple[int, ...]


class PartMeans(PartSums):
    """Write the mean of each voxel's part to `values`, or zero if nothing was added to it."""


Arguments = Copy | Sums | Quantiles | Products | Transfers | PartSums


class Field(NamedTuple):
    name: str
    is_real: bool  # a double; all others are whole numbers
    entries: int  # zero for a single number


def fields_of(kind: type) -> list[Field]:
    """Describe the arguments of a routine to the engines."""
    in_tuple = {Copy: AXES, Transfers: MOST_TRANSFERS}.get(kind, MOST_DIGITS)
    return [
        Field(name, is_real=hint is float, entries=0 if hint in (int, float) else in_tuple)
        for name, hint in get_type_hints(kind).items()
    ]


def pack(arguments: Arguments) -> bytes:
    """Give each number a word of 64 bits."""
    numbers = [x for entry in arguments for x in (entry if isinstance(entry, tuple) else [entry])]
    return struct.pack("".join("d" if isinstance(x, float) else "q" for x in numbers), *numbers)

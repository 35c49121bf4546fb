"""What a reader is asked, and what it finds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.files.scan import FileError

BEST_COMPRESSION = 1100  # deflate reaches 1032
MAX_BYTES = 8_000_000_000


@dataclass(frozen=True)
class Request:
    """The options of `load` that readers need."""

    echo_times: np.ndarray | None = None
    times_source: str = ""  # such as " in te.txt", for messages
    echoes: tuple[int, ...] | None = None  # those to use, counted from 1
    phase: Path | None = None
    phase_scale: str | float | None = None
    series: str | None = None
    variable: str | None = None
    echo_axis: int | None = None
    coil_axis: int | None = None
    max_bytes: float = MAX_BYTES
    has_voxel_size: bool = False
    magnitude_only: bool = False
    keep_study: bool = False
    progress: bool = False

    def count_given_times(self) -> int:
        return 0 if self.echo_times is None else len(self.echo_times)

    def choose_echoes(self, path: object, count: int) -> list[int]:
        """Return the indices of the echoes to use, among so many."""
        if self.echoes and max(self.echoes) > count:
            cause = f"it has {count} echoes, but echo {max(self.echoes)} was asked for"
            raise FileError(path, cause, f"Pass echoes (--echoes) from 1 to {count}")
        return [number - 1 for number in self.echoes or range(1, count + 1)]

    def allow(self, path: object, shape: Sequence[int], itemsize: int) -> None:
        """Refuse an array that is too large, before anything is allocated for it."""
        size = math.prod(int(n) for n in shape) * itemsize
        if min(shape, default=0) < 0:
            raise FileError(path, f"its header gives the shape {tuple(shape)}", "Export it again")
        if size > self.max_bytes:
            raise FileError(
                path,
                f"its header claims {size / 1e9:.3g} GB, beyond the size limit of "
                f"{self.max_bytes / 1e9:.3g} GB",
                "If that is right, raise max_bytes (--max-size)",
            )


def require_room(path: object, shape: Sequence[int], itemsize: int, room: int) -> None:
    """Refuse an array that the bytes of its file cannot hold, before anything is allocated."""
    if math.prod(int(n) for n in shape) * itemsize > room:
        cause = "it is truncated: its header claims more data than it holds"
        raise FileError(path, cause, "Copy or save it again")


class Acquisition(NamedTuple):
    """What a file says of the scanner's settings."""

    megahertz: float | None = None
    tesla: float | None = None
    repetition_time: float | None = None  # seconds
    flip_angle: float | None = None  # degrees
    traits: frozenset[str] = frozenset()  # of the sequence; see `assembly.contrast`


@dataclass
class Contents:
    """What a reader found. `echoes` has the axes (echo, coil, z, y, x)."""

    format: str
    echoes: np.ndarray
    echo_times: np.ndarray | None = None
    acquisition: Acquisition = field(default_factory=Acquisition)
    voxel_size: Sequence[float] | None = None
    affine: np.ndarray | None = None
    mask: np.ndarray | None = None
    sign_stated: bool = False
    study: dict[str, str] | None = None
    notes: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

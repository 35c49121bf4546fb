"""A scan as it is read from disk, and what the reader was asked."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

MAX_BYTES = 8_000_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Complex echoes, of shape (echo, z, y, x), or (echo, coil, z, y, x) if `coil_axis` is 1."""

    echoes: np.ndarray = field(repr=False)
    echo_times: np.ndarray  # seconds, in the order of the echoes
    field_strength: float  # tesla
    voxel_size: tuple[float, ...] | None  # mm along (z, y, x)
    affine: np.ndarray | None = field(repr=False)  # from (x, y, z, 1) to RAS mm, as in NIfTI
    coil_axis: int | None
    mask: np.ndarray | None = field(repr=False)  # the file's own, if it has one
    format: str
    sign_stated: bool  # whether the file says which way it precesses; that is already applied
    notes: tuple[str, ...]  # what the reader decided; free of names from the file
    skipped: tuple[str, ...]  # files and series that were left out, with the reason


@dataclass(frozen=True)
class Request:
    """The options of `load` that readers need."""

    echo_times: np.ndarray | None = None
    phase: Path | None = None
    phase_scale: str | float | None = None
    series: str | None = None
    variable: str | None = None
    echo_axis: int | None = None
    coil_axis: int | None = None
    max_bytes: float = MAX_BYTES

    def allow(self, path: Path, shape: Sequence[int], itemsize: int) -> None:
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


@dataclass
class Contents:
    """What a reader found. `echoes` has the axes (echo, coil, z, y, x)."""

    format: str
    echoes: np.ndarray
    echo_times: np.ndarray | None = None
    field_strength: float | None = None
    voxel_size: Sequence[float] | None = None
    affine: np.ndarray | None = None
    mask: np.ndarray | None = None
    sign_stated: bool = False
    notes: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


class FileError(ValueError):
    """A file cannot be used. The message names the file, the cause and the way out."""

    def __init__(self, path: object, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{path}: {cause}. {remedy}." if cause else path)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a library raises on a broken file as a fault of that file."""
    try:
        yield
    except (FileError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileError(
            path, f"it is truncated or damaged ({detail})", "Copy or export it again"
        ) from error

"""A scan as it is read from disk, and the error of a file that cannot be used."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Echoes of shape (echo, z, y, x), or (echo, coil, z, y, x) if `coil_axis` is 1.

    They are complex, unless magnitudes were asked for.
    """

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
    repetition_time: float | None = None  # seconds
    flip_angle: float | None = None  # degrees
    study: Mapping[str, str] | None = field(default=None, repr=False)  # names the patient


class FileError(ValueError):
    """A file cannot be used. The message names the file, the cause and the way out."""

    def __init__(self, path: object, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{path}: {cause}. {remedy}." if cause else path)


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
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

"""A scan as it is read from disk, and the error of a file that cannot be used."""

import contextlib
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

# How the libraries say that a file ends too soon, or fails its own checks.
_DAMAGE = re.compile(
    r"trunc|damage|corrupt|checksum|\bcrc\b|\beof\b|end of (file|data)|less than expected|"
    r"could not read|failed to read all|decompress|badzip|badgzip|isalerror|signature|"
    r"no tag to read",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """What `load` and `from_mrd` return: echoes, and what `separate` needs to know about them.

    Attributes:
        echoes: Of shape (echo, z, y, x), or (echo, coil, z, y, x). They are complex, unless
            magnitudes were asked for.
        echo_times: Seconds, in the order of the echoes.
        field_strength: Tesla; from the imaging frequency if there is one.
        voxel_size: Millimetres along (z, y, x), or None.
        affine: From (x, y, z, 1) to RAS millimetres, as in NIfTI, so it describes `map.T`; or None.
        coil_axis: 1 with coils, else None. Pass it on to `separate`.
        mask: The file's own, if it has one. It is never applied for you.
        format: What was read.
        sign_stated: Whether the file gives its sense of precession, which is then already applied.
        notes: What the reader decided, free of names from the file.
        skipped: The files and series that were left out, with the reason.
        repetition_time, flip_angle: Seconds and degrees, or None.
        study: What DICOM and MRD maps inherit, if it was asked for. It may name the patient.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022], 3.0)
        >>> echoes = csi_gpu.phantoms.body((2, 32, 32)).echoes(model)
        >>> np.savez(f"{folder.name}/scan.npz", echoes=echoes, TE_ms=[1.2, 2.2], FieldStrength=3)
        >>> scan = csi_gpu.load(f"{folder.name}/scan.npz")
        >>> scan.echo_times.tolist(), scan.field_strength, scan.coil_axis
        ([0.0012, 0.0022], 3.0, None)
        >>> folder.cleanup()
    """

    echoes: np.ndarray = field(repr=False)
    echo_times: np.ndarray
    field_strength: float
    voxel_size: tuple[float, ...] | None
    affine: np.ndarray | None = field(repr=False)
    coil_axis: int | None
    mask: np.ndarray | None = field(repr=False)
    format: str
    sign_stated: bool
    notes: tuple[str, ...]
    skipped: tuple[str, ...]
    repetition_time: float | None = None
    flip_angle: float | None = None
    study: Mapping[str, str] | None = field(default=None, repr=False)


class FileError(ValueError):
    """A file cannot be used. The message names the file, the cause and the way out."""

    def __init__(self, path: object, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{path}: {cause}. {remedy}." if cause else path)


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
    """Report whatever a library raises as a fault of that file, and as damage if it shows any."""
    try:
        yield
    except (FileError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        if isinstance(error, EOFError | struct.error) or _DAMAGE.search(repr(error)):
            cause = f"it is truncated or damaged ({detail})"
            raise FileError(path, cause, "Copy or export it again") from error
        remedy = "If other programs open it, save it from one of them in another format"
        raise FileError(path, f"it cannot be read ({detail})", remedy) from error


class SeveralStations(FileError):
    """A folder holds scans of one study that lie at different places. Each word picks one."""

    series: tuple[str, ...] = ()

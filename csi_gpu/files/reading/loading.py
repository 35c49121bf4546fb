"""Read a scan from a path, or from a pipeline's images."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.checks import host_numbers
from csi_gpu.files.assembly.phase import check_scale
from csi_gpu.files.assembly.plausibility import require_plausible_times
from csi_gpu.files.common.request import MAX_BYTES, Contents, Request
from csi_gpu.files.formats import arrays
from csi_gpu.files.formats.echo_times import read_echo_times
from csi_gpu.files.reading import formats
from csi_gpu.files.reading.completion import check_stated, complete
from csi_gpu.files.scan import FileError, Scan, reading
from csi_gpu.model.signal_model import check_echo_times

PathLike = str | os.PathLike[str]


def load(
    path: PathLike,
    *,
    echo_times: Sequence[float] | PathLike | None = None,
    field_strength: float | None = None,
    voxel_size: Sequence[float] | None = None,
    phase: PathLike | None = None,
    phase_scale: str | float | None = None,
    series: str | int | None = None,
    variable: str | None = None,
    echo_axis: int | None = None,
    coil_axis: int | None = None,
    max_bytes: float = MAX_BYTES,
    magnitude_only: bool = False,
    keep_study: bool = False,
    progress: bool = False,
    echoes: Sequence[int] | None = None,
) -> Scan:
    """Read a scan from DICOM, NIfTI, PAR/REC, ISMRMRD, MATLAB, HDF5, BART or NumPy files.

    Args:
        path: A folder, a zip of DICOM, or a file. One file of a scan stands for that scan.
        echo_times: Seconds, to supply or override the file's. Or a BART or text file of them,
            in milliseconds; the text may have a title, labels, a unit and comments.
        field_strength: Tesla.
        voxel_size: Millimetres along (z, y, x). It rescales the affine.
        phase: A NIfTI file of the phase, if `path` is one of the magnitude. Each stands for its
            series.
        phase_scale: "radians", "milliradians", "degrees", "signed4096", "unsigned4096", or the
            radians per unit, for a phase whose scale cannot be recognised.
        series: Where there are several: its number, part of its name, or a place such as "@2" from
            a refusal's list. Several joined by plus signs, as in "5+7", are taken as one scan.
        variable: The images or their struct in a MATLAB, HDF5 or .npz file, such as "img" or
            "scans.2.images".
        echo_axis, coil_axis: Their places in an array that is not in its format's usual order.
        max_bytes: The largest array that a header may claim, and the most that a zip may unpack to.
        magnitude_only: Return real magnitudes, for `separate_magnitudes`. No phase is needed.
        keep_study: Keep in `study` what DICOM and MRD maps inherit. From DICOM, that names the
            patient.
        progress: Show a progress bar if reading takes a while.
        echoes: The numbers of those to use, counted from 1 as scanners do. Any `echo_times` are
            still those of all.

    Returns:
        The `Scan`, with NumPy echoes of shape (echo, z, y, x), or (echo, coil, z, y, x).

    Raises:
        ValueError: The scan is incomplete, ambiguous or damaged. The message names the file.
        FileNotFoundError: There is no such path.

    Warns:
        UserWarning: The scan is a spin-echo train or suppresses fat, so its PDFF means nothing.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022], 3.0)
        >>> echoes = csi_gpu.phantoms.body((2, 32, 32)).echoes(model)
        >>> np.savez(f"{folder.name}/scan.npz", echoes=echoes, TE_ms=[1.2, 2.2], FieldStrength=3)
        >>> scan = csi_gpu.load(f"{folder.name}/scan.npz")
        >>> scan.echoes.shape
        (2, 2, 32, 32)
        >>> folder.cleanup()
    """
    path = _existing(path)
    request = Request(
        echo_times=None if echo_times is None else _given_times(echo_times),
        times_source=f" in {echo_times}" if isinstance(echo_times, str | os.PathLike) else "",
        echoes=None if echoes is None else _check_numbers(echoes),
        phase=None if phase is None else _existing(phase),
        phase_scale=check_scale(phase_scale),
        series=None if series is None else str(series),
        variable=variable,
        echo_axis=echo_axis,
        coil_axis=coil_axis,
        max_bytes=max_bytes,
        has_voxel_size=voxel_size is not None,
        magnitude_only=magnitude_only,
        keep_study=keep_study,
        progress=progress,
    )
    return complete(path, formats.read, request, field_strength, voxel_size)


def from_mrd(
    images: Iterable[Any],
    header: Any = None,
    *,
    echo_times: Sequence[float] | None = None,
    field_strength: float | None = None,
    series: str | int | None = None,
    phase_scale: str | float | None = None,
    magnitude_only: bool = False,
) -> Scan:
    """Assemble a pipeline's ISMRMRD images into a scan, as `load` does those of a file.

    Args:
        images: `ismrmrd.Image` objects, in any order. They are not changed.
        header: The XML header, as text or as `ismrmrd.xsd` parses it. Without one, pass
            `field_strength`, and `echo_times` unless each image has the attribute EchoTime.
        echo_times, field_strength, series, phase_scale, magnitude_only: As for `load`.

    Returns:
        The `Scan`, with the `affine` and the `study` that `to_mrd` needs.

    Raises:
        ValueError: The scan is incomplete or ambiguous.

    Example:
        >>> import csi_gpu
        >>> import ismrmrd
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> images = [
        ...     ismrmrd.Image.from_array(echo, transpose=False, contrast=number)
        ...     for number, echo in enumerate(echoes)
        ... ]
        >>> scan = csi_gpu.from_mrd(images, echo_times=times, field_strength=3.0)
        >>> scan.echoes.shape
        (6, 1, 64, 64)
    """
    with forks.postponed():
        from csi_gpu.files.formats import mrd, mrd_images

    dataset = mrd_images.in_memory(images, header)
    request = Request(
        echo_times=None if echo_times is None else _given_times(echo_times),
        phase_scale=check_scale(phase_scale),
        series=None if series is None else str(series),
        magnitude_only=magnitude_only,
        keep_study=True,
    )

    def read(path: Path, request: Request) -> Contents:
        with reading(path):
            return formats.assemble(mrd.find_mrd(path, [dataset], request), path, request)

    return complete(Path("images"), read, request, field_strength)


def _existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    found = path if path.exists() else arrays.bart_file(path, ".cfl")
    if found is None:
        raise FileNotFoundError(f"{path}: there is no such file or folder. Check the path.")
    return found


def _check_numbers(echoes: Any) -> tuple[int, ...]:
    numbers = np.ravel(host_numbers(echoes, "echoes", "counts from 1")).tolist()
    if len(set(numbers)) < max(len(numbers), 2) or not all(n >= 1 and n % 1 == 0 for n in numbers):
        raise ValueError(
            f"echoes (--echoes) is {echoes!r}; pass two or more numbers, each once, from 1 up."
        )
    return tuple(sorted(map(int, numbers)))


def _check_given(echo_times: Any) -> np.ndarray:
    """Negative times pass here, since their echoes may be left out."""
    times = np.atleast_1d(np.squeeze(host_numbers(echo_times, "echo_times", "seconds")))
    check_echo_times(times - min(times.min(initial=0), 0))
    return times


def _given_times(echo_times: Any) -> np.ndarray:
    if not isinstance(echo_times, str | os.PathLike):
        return _check_given(echo_times)
    path = _existing(echo_times)
    is_bart = path.suffix.lower() in (".cfl", ".hdr")
    times = arrays.cfl_echo_times(path, Request()) if is_bart else read_echo_times(path)
    require_plausible_times(path, times)
    if times.max() >= 0.5:
        cause = f"its echo times reach {1000 * times.max():g} ms, as if they were microseconds"
        raise FileError(path, cause, "Write milliseconds there")
    return check_stated(path, times, _check_given, "echo times", "the times as numbers")

"""Read a path, and complete what it lacks from the options."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.checks import host_numbers
from csi_gpu.files.assembly.contrast import ContrastWarning, describe_flaws
from csi_gpu.files.assembly.phase import check_scale
from csi_gpu.files.assembly.plausibility import require_plausible, require_plausible_times
from csi_gpu.files.assembly.series import MAGNITUDE_ONLY
from csi_gpu.files.common.request import MAX_BYTES, Acquisition, Contents, Request
from csi_gpu.files.formats import arrays
from csi_gpu.files.formats.echo_times import read_echo_times
from csi_gpu.files.reading import formats
from csi_gpu.files.scan import FileError, Scan, reading
from csi_gpu.model.relaxation import LONGEST_REPETITION
from csi_gpu.model.signal_model import BEFORE_SPIN_ECHO, check_echo_times, check_field_strength
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA

PathLike = str | os.PathLike[str]
_TIMES_OPTION = "echo_times (--echo-times-ms)"
_FIELD_OPTION = "field_strength (--field-strength)"
_NOMINAL = 0.1  # the share by which a nominal field may miss the true one
NO_THICKNESS = (
    "The slice's thickness is unknown, so it is stored as 1 mm and regions get no volume."
)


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
    return _complete(path, formats.read, request, field_strength, voxel_size)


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

    return _complete(Path("images"), read, request, field_strength)


def _complete(
    path: Path,
    read: Callable[[Path, Request], Contents],
    request: Request,
    field_strength: float | None,
    voxel_size: Sequence[float] | None = None,
) -> Scan:
    tesla = None if field_strength is None else check_field_strength(field_strength)
    with warnings.catch_warnings():  # scanners bend the standards in ways that do not matter here
        warnings.simplefilter("ignore")
        contents = read(path, request)
        _require_options_apply(path, contents, request)
        echoes = _check_echoes(path, contents.echoes, request)
    times = _choose_times(path, contents, request)
    repetition = contents.acquisition.repetition_time
    if repetition and not times.max() < repetition <= LONGEST_REPETITION:
        repetition = None
    flip = contents.acquisition.flip_angle
    sizes, affine = _geometry(path, contents, voxel_size)
    stated = contents.voxel_size if voxel_size is None else voxel_size
    notes = list(contents.notes)
    if affine is None and sizes is not None and np.size(np.array(stated)) == 2:
        notes.append(NO_THICKNESS)
    if request.echoes:
        numbers = ", ".join(map(str, request.echoes))
        notes.append(f"Of {len(contents.echoes)} echoes, these are used: {numbers}.")
    for flaw in describe_flaws(contents.acquisition.traits, times):
        notes.append(flaw)
        warnings.warn(flaw, ContrastWarning, stacklevel=3)
    has_coils = echoes.shape[1] > 1
    return Scan(
        echoes=echoes if has_coils else echoes[:, 0],
        echo_times=times,
        field_strength=tesla or _field_strength(path, contents.acquisition),
        voxel_size=sizes,
        affine=affine,
        coil_axis=1 if has_coils else None,
        mask=contents.mask,
        format=contents.format,
        sign_stated=contents.sign_stated,
        notes=tuple(notes),
        skipped=tuple(contents.skipped),
        repetition_time=repetition or None,
        flip_angle=flip if flip and 0 < flip <= 180 else None,
        study=contents.study,
    )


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


def _choose_times(path: Path, contents: Contents, request: Request) -> np.ndarray:
    count = len(contents.echoes)
    times = contents.echo_times if request.echo_times is None else request.echo_times
    if times is None:
        raise FileError(path, "it does not give the echo times", f"Pass {_TIMES_OPTION}")
    if len(times) != count:
        cause = f"it has {count} echoes for {len(times)} echo times{request.times_source}"
        raise FileError(path, cause, "Pass one time for each echo, used or not")
    times = times[request.choose_echoes(path, count)]
    if times.min() < 0:
        cause = f"an echo time is {1000 * times.min():.3g} ms: {BEFORE_SPIN_ECHO}"
        raise FileError(path, cause, "Name the other echoes with echoes (--echoes)")
    times = _stated(path, times, check_echo_times, "echo times", _TIMES_OPTION)
    if request.echo_times is None:
        require_plausible_times(path, times)
    return times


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
    return _stated(path, times, _check_given, "echo times", "the times as numbers")


def _require_options_apply(path: Path, contents: Contents, request: Request) -> None:
    by_format: dict[str, tuple[str, ...]] = {
        "NIfTI": ("variable",),
        "BART": ("phase", "phase_scale", "series", "variable", "coil_axis"),
        **dict.fromkeys(
            ("DICOM", "PAR/REC", "ISMRMRD"), ("phase", "variable", "echo_axis", "coil_axis")
        ),
    }
    foreign = by_format.get(contents.format, ("phase", "series"))
    if contents.format not in by_format and not _has_scaled_phase(contents):
        foreign += ("phase_scale",)
    for option in foreign:
        if getattr(request, option) is not None:
            cause = f"it is {contents.format}, to which the option {option} does not apply"
            raise FileError(path, cause, "Leave the option out")


def _has_scaled_phase(contents: Contents) -> bool:
    return any(note.startswith("Phase scale") for note in contents.notes)


def _check_echoes(path: Path, echoes: np.ndarray, request: Request) -> np.ndarray:
    magnitude_only = request.magnitude_only
    is_double = echoes.real.dtype.itemsize > 4
    has_phase = echoes.dtype.kind == "c" and any(echo.imag.any() for echo in echoes)
    if not (has_phase or magnitude_only) and echoes.any():
        cause = "its phase is zero everywhere, so the scan is magnitude-only"
        raise FileError(path, cause, f"Export the phase too, {MAGNITUDE_ONLY}")
    require_plausible(path, echoes, request)
    if request.echoes:
        echoes = echoes[request.choose_echoes(path, len(echoes))]
    if magnitude_only:
        return np.ascontiguousarray(np.abs(echoes), np.float64 if is_double else np.float32)
    return np.ascontiguousarray(echoes, np.complex128 if is_double else np.complex64)


def _field_strength(path: Path, acquisition: Acquisition) -> float:
    """The frequency is exact where the nominal field is not: a "3 T" magnet may be 2.894 T."""
    exact = (acquisition.megahertz or 0) / HZ_PER_PPM_AND_TESLA
    nominal = acquisition.tesla
    if (
        exact
        and nominal
        and not any(abs(nominal / unit - exact) <= _NOMINAL * exact for unit in (1, 1e4))
    ):
        cause = f"its frequency means {exact:.4g} T, but it gives a field strength of {nominal:g}"
        raise FileError(path, cause, f"Pass {_FIELD_OPTION}")
    return _stated(
        path, exact or nominal or None, check_field_strength, "field strength", _FIELD_OPTION
    )


def _stated(path: Path, value: Any, check: Any, name: str, option: str) -> Any:
    if value is None:
        raise FileError(path, f"it does not give the {name}", f"Pass {option}")
    try:
        return check(value)
    except ValueError as error:
        raise FileError(
            path,
            f"its {str(error).split(';')[0].rstrip('.')}",
            f"Correct the file, or pass {option}",
        ) from error


def _geometry(
    path: Path, contents: Contents, asked: Any
) -> tuple[tuple[float, ...] | None, np.ndarray | None]:
    """Return the voxel size along (z, y, x), and an affine that agrees with it."""
    affine = contents.affine
    sizes = contents.voxel_size if asked is None else asked
    own = None
    if affine is not None:
        if (
            affine.shape != (4, 4)
            or not np.isfinite(affine).all()
            or not np.linalg.det(affine[:3, :3])
        ):
            raise FileError(
                path,
                "its affine is not an invertible 4×4 matrix",
                "Repair the geometry in its header",
            )
        own = np.linalg.norm(affine[:3, :3], axis=0)[::-1]
    if sizes is None:
        return None if own is None else tuple(own.tolist()), affine
    sizes = np.ravel(host_numbers(sizes, "voxel_size", "mm"))
    if len(sizes) == 2 and contents.echoes.shape[2] == 1:
        sizes = np.array([1.0 if own is None else own[0], *sizes])
    if len(sizes) != 3 or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise FileError(
            path,
            f"the voxel size is {sizes.tolist()}",
            "Pass voxel_size (--voxel-size) as three sizes in mm, along z, y and x",
        )
    if affine is not None and own is not None:
        affine = affine * [*(sizes / own)[::-1], 1]
    return tuple(sizes.tolist()), affine

"""Make a `Scan` of what a reader found, and of what the options add."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends.checks import host_numbers
from csi_gpu.files.assembly.contrast import ContrastWarning, describe_flaws
from csi_gpu.files.assembly.plausibility import require_plausible, require_plausible_times
from csi_gpu.files.assembly.series import MAGNITUDE_ONLY
from csi_gpu.files.common.request import Acquisition, Contents, Request
from csi_gpu.files.scan import FileError, Scan
from csi_gpu.model.relaxation import LONGEST_REPETITION
from csi_gpu.model.signal_model import BEFORE_SPIN_ECHO, check_echo_times, check_field_strength
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA

_TIMES_OPTION = "echo_times (--echo-times-ms)"
_FIELD_OPTION = "field_strength (--field-strength)"
_NOMINAL = 0.1  # the share by which a nominal field may miss the true one
NO_THICKNESS = (
    "The slice's thickness is unknown, so it is stored as 1 mm and regions get no volume."
)


def complete(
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
    times = check_stated(path, times, check_echo_times, "echo times", _TIMES_OPTION)
    if request.echo_times is None:
        require_plausible_times(path, times)
    return times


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
    return check_stated(
        path, exact or nominal or None, check_field_strength, "field strength", _FIELD_OPTION
    )


def check_stated(path: Path, value: Any, check: Any, name: str, option: str) -> Any:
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

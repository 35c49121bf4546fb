"""Recognise a path, read it, and complete what it lacks from the options."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends.checks import host_numbers
from csi_gpu.files.reading import arrays, matlab
from csi_gpu.files.reading.phase import checked_scale
from csi_gpu.files.reading.request import MAX_BYTES, Contents, Request
from csi_gpu.files.scan import FileError, Scan
from csi_gpu.files.text import parse_numbers, read_text
from csi_gpu.model.signal_model import checked_echo_times, checked_field_strength

PathLike = str | os.PathLike[str]
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SINGLE_FILES = (".mat", ".h5", ".hdf5", ".npy", ".npz", ".cfl")
_FORMATS = "a DICOM or NIfTI folder, or a .nii, .mat, .h5, .cfl, .npy or .npz file"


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
) -> Scan:
    """Read a scan from DICOM, NIfTI, MATLAB, HDF5, BART or NumPy files.

    Args:
        path: A folder, or a file. One file of a DICOM or NIfTI scan stands for that scan.
        echo_times: Seconds, to supply or override the file's. Or a BART or text file of them,
            in milliseconds.
        field_strength: Tesla.
        voxel_size: Millimetres along (z, y, x).
        phase: The phase file that goes with a 4D NIfTI magnitude at `path`.
        phase_scale: "radians", "milliradians", "degrees", "signed4096", "unsigned4096", or the
            radians per unit, for a phase whose scale cannot be recognised.
        series: The number or name of the series, where a folder holds several.
        variable: The name of the images in a MATLAB, HDF5 or .npz file.
        echo_axis, coil_axis: Their places in an array that is not in its format's usual order.
        max_bytes: The largest array that a header may claim.

    Raises:
        ValueError: The scan is incomplete, ambiguous or damaged. The message names the file.
    """
    path = _existing(path)
    request = Request(
        echo_times=None if echo_times is None else _given_times(echo_times),
        phase=None if phase is None else _existing(phase),
        phase_scale=checked_scale(phase_scale),
        series=None if series is None else str(series),
        variable=variable,
        echo_axis=echo_axis,
        coil_axis=coil_axis,
        max_bytes=max_bytes,
    )
    tesla = None if field_strength is None else checked_field_strength(field_strength)
    contents = _read(path, request)
    _require_options_apply(path, contents.format, request)
    echoes = _checked_echoes(path, contents.echoes)
    times = request.echo_times
    if times is None:
        times = _stated(
            path,
            contents.echo_times,
            checked_echo_times,
            "echo times",
            "echo_times (--echo-times-ms)",
        )
    if len(times) != len(echoes):
        raise FileError(
            path,
            f"it has {len(echoes)} echoes, but there are {len(times)} echo times",
            "Pass one time for each echo",
        )
    if tesla is None:
        tesla = _stated(
            path,
            contents.field_strength,
            checked_field_strength,
            "field strength",
            "field_strength (--field-strength)",
        )
    sizes, affine = _geometry(path, contents, voxel_size)
    has_coils = echoes.shape[1] > 1
    return Scan(
        echoes=echoes if has_coils else echoes[:, 0],
        echo_times=times,
        field_strength=tesla,
        voxel_size=sizes,
        affine=affine,
        coil_axis=1 if has_coils else None,
        mask=contents.mask,
        format=contents.format,
        sign_stated=contents.sign_stated,
        notes=tuple(contents.notes),
        skipped=tuple(contents.skipped),
    )


def _existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    found = path if path.exists() else arrays.bart_file(path, ".cfl")
    if found is None:
        raise FileNotFoundError(f"{path}: there is no such file or folder. Check the path.")
    return found


def _given_times(echo_times: Any) -> np.ndarray:
    if not isinstance(echo_times, str | os.PathLike):
        return checked_echo_times(echo_times)
    path = _existing(echo_times)
    if path.suffix.lower() in (".cfl", ".hdr"):
        return checked_echo_times(arrays.cfl_echo_times(path, Request()))
    return checked_echo_times(np.array(parse_numbers([read_text(path)])) / 1000)


def _read(path: Path, request: Request) -> Contents:
    if path.is_dir():
        return _read_folder(path, _files_in(path, recursive=True), request)
    if not path.is_file():
        raise FileError(path, "it is not a regular file", f"Pass {_FORMATS}")
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if suffix in (".cfl", ".hdr"):
        return arrays.read_cfl(path, request)
    if _HDF5 in (start[:8], start[512:]):
        return matlab.read_hdf5(
            path, request, is_matlab=start.startswith(b"MATLAB") or suffix == ".mat"
        )
    if start.startswith(b"MATLAB") or (suffix == ".mat" and start[126:128] in (b"IM", b"MI")):
        return matlab.read_matlab(path, request)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, request)
    if start.startswith(b"PK") and suffix == ".npz":
        return arrays.read_npz(path, request)
    if suffix in _SINGLE_FILES:
        raise FileError(
            path, f"it is empty, damaged or not really a {suffix} file", "Copy or save it again"
        )
    return _read_folder(path, _files_in(path.parent, recursive=False), request)


def _read_folder(path: Path, files: list[Path], request: Request) -> Contents:
    """Scans that span many files. DICOM wins over NIfTI, which is usually converted from it."""
    from csi_gpu.files.reading import dicom, nifti

    leads = files if path.is_dir() else [path]
    if any(not nifti.is_nifti(file) and dicom.is_dicom(file) for file in leads):
        return dicom.read_dicom(path, files, request)
    if any(map(nifti.is_nifti, leads)):
        if request.phase is not None:
            files += _files_in(request.phase.parent, recursive=False)
        return nifti.read_nifti(path, files, request)
    singles = [file for file in leads if file.suffix.lower() in _SINGLE_FILES]
    if len(singles) == 1:
        return _read(singles[0], request)
    if singles:
        raise FileError(
            path, f"it holds {len(singles)} array files", f"Name one, such as {singles[0].name}"
        )
    raise FileError(
        path, "it holds no scan in a known format", f"Pass {_FORMATS}; unpack archives first"
    )


def _files_in(folder: Path, recursive: bool) -> list[Path]:
    """Readable regular files, but for hidden ones such as the copies that macOS leaves."""
    found = folder.rglob("*") if recursive else folder.iterdir()
    visible = (
        f for f in found if not any(part.startswith(".") for part in f.relative_to(folder).parts)
    )
    return sorted(file for file in visible if file.is_file() and os.access(file, os.R_OK))


def _require_options_apply(path: Path, kind: str, request: Request) -> None:
    foreign = {
        "DICOM": ("phase", "variable", "echo_axis", "coil_axis"),
        "NIfTI": ("variable", "echo_axis", "coil_axis"),
        "BART": ("phase", "phase_scale", "series", "variable", "coil_axis"),
    }.get(kind, ("phase", "phase_scale", "series"))
    for option in foreign:
        if getattr(request, option) is not None:
            raise FileError(
                path,
                f"it is {kind}, to which the option {option} does not apply",
                "Leave the option out",
            )


def _checked_echoes(path: Path, echoes: np.ndarray) -> np.ndarray:
    if echoes.size == 0:
        raise FileError(path, "its images are empty", "Export the scan again")
    echoes = np.ascontiguousarray(
        echoes, np.complex64 if echoes.dtype.itemsize <= 8 else np.complex128
    )
    if not echoes.imag.any() and echoes.real.any():
        raise FileError(
            path,
            "its phase is zero everywhere, so the scan is magnitude-only",
            "Export the phase too",
        )
    return echoes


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
    """The voxel size along (z, y, x), and an affine that agrees with it."""
    affine, sizes = contents.affine, contents.voxel_size if asked is None else asked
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

"""Save a result with its sidecar, and load it again."""

import contextlib
import dataclasses
import functools
import json
import platform
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.files.common.text import read_json
from csi_gpu.files.reading.loading import PathLike
from csi_gpu.files.scan import FileError, Scan, reading
from csi_gpu.files.writing import result_formats as formats_of
from csi_gpu.files.writing.dicom import write_dicom
from csi_gpu.files.writing.mrd import mrd_images, write_mrd
from csi_gpu.files.writing.result_formats import (
    LEFT_OUT,
    MAT,
    NPZ,
    STORED_MAPS,
    Arrays,
    Sidecar,
    list_images,
)
from csi_gpu.files.writing.staging import staged
from csi_gpu.model.species import Species
from csi_gpu.separation.declarations import BOOLEAN
from csi_gpu.separation.result import DERIVED_MAPS, FORMAT_VERSION, MAPS, Result
from csi_gpu.version import __version__

SIDECAR = "result.json"
# These are made from a result, but are no part of it: they neither complete it nor go with it.
MEASUREMENTS = ("regions.csv", "regions_by_slice.csv", "regions.png")
_FORMAT = "csi_gpu result"
_FORMATS = ("nifti", "npz", "mat", "dicom", "mrd")
_FOR_VIEWERS = {"dicom", "mrd"}
_ARRAYS = ("objective", "noise_std", "echo_errors", "conjugated")  # among the details
_SCALAR_UNITS = {
    "echo_times": "s",
    "field_strength": "T",
    "voxel_size": "mm",
    "noise_std": "arbitrary",
}


class Saved(NamedTuple):
    result: Result
    sidecar: Sidecar


def save_result(
    result: Result,
    folder: PathLike,
    *,
    formats: Sequence[str] = ("nifti",),
    affine: np.ndarray | None = None,
    overwrite: bool = False,
    study: Mapping[str, str] | None = None,
) -> None:
    """Write the maps and `result.json` into a folder, all at once or not at all.

    Args:
        result: Its maps may be on any device.
        folder: It is made if it is missing.
        formats: Any of "nifti", "npz", "mat", "dicom" and "mrd". The last two hold only some maps,
            so "npz" is added if they stand alone.
        affine: The scan's 4 × 4 `affine`, for maps that overlay its other images.
        overwrite: Replace an earlier result, with all of its files.
        study: That of `load(keep_study=True)`. DICOM files then join that study and name its
            patient, and MRD images join its measurement.

    Raises:
        FileExistsError: A file is in the way, and `overwrite` is false.
        ValueError: A format is unknown, or cannot hold these maps.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> csi_gpu.save_result(csi_gpu.separate(echoes, times, 3.0), folder.name, formats=["npz"])
        >>> np.load(f"{folder.name}/result.npz")["pdff"].shape
        (64, 64)
        >>> folder.cleanup()
    """
    with replacing(Path(folder), overwrite) as scratch:
        write_result(scratch, result, formats, affine=affine, extra={}, study=study)


def to_mrd(result: Result, scan: Scan) -> list[Any]:
    """Return the maps as `ismrmrd.Image` objects, to hand back to a pipeline.

    Args:
        result: Of one slice or volume.
        scan: Its source, from `from_mrd` or `load`, which gives the place and the measurement.

    Returns:
        Single-precision images, with a series for each map. Their attributes SeriesDescription and
        Units say which; PDFF is in percent.

    Raises:
        ValueError: The maps are not on the scan's grid.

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
        >>> maps = csi_gpu.to_mrd(csi_gpu.separate(scan.echoes, times, 3.0), scan)
        >>> [image.meta["ImageType"][-1] for image in maps[:2]]
        ['WATER', 'FAT']
    """
    arrays, sidecar = _describe(result, [], scan.affine)
    if [1, *sidecar["shape"]][-3:] != list(scan.echoes.shape[-3:]):
        raise ValueError(
            f"The maps have the shape {tuple(sidecar['shape'])}, but the scan's images "
            f"{scan.echoes.shape[-3:]}; pass the scan that they were made from."
        )
    return list(mrd_images(arrays, sidecar, scan.study or {}))


@contextlib.contextmanager
def replacing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Give a scratch folder for a result.

    Files of the one that it replaces would pass for its own.
    """
    earlier = _list_files(folder) if overwrite else []
    with staged(folder, overwrite, last=SIDECAR) as scratch:
        yield scratch
        stale = [path for path in earlier if not (scratch / path.name).exists()]
    for path in stale:
        path.unlink(missing_ok=True)


def own_files(sidecar: Sidecar) -> set[str]:
    return set(sidecar.get("files", ())) - set(MEASUREMENTS)


def _list_files(folder: Path) -> list[Path]:
    try:
        sidecar = read_json(folder / SIDECAR)
        names = own_files(sidecar) if sidecar["format"] == _FORMAT else set()
        return [path for path in folder.iterdir() if path.name in names and path.is_file()]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_result(
    folder: Path,
    result: Result,
    formats: Sequence[str],
    affine: np.ndarray | None,
    extra: Mapping[str, Any],
    study: Mapping[str, str] | None = None,
    progress: bool = False,
    maps: Collection[str] | None = None,
) -> None:
    """`extra` goes into the sidecar, which lists every file that `folder` then holds.

    Only the `maps` that are named are written, in the formats that have an image for each.
    """
    formats = [formats] if isinstance(formats, str) else list(formats)
    if not formats or not set(formats) <= set(_FORMATS):
        raise ValueError(f"formats is {formats!r}; choose from {', '.join(_FORMATS)}.")
    formats = formats if maps else with_whole_copy(formats)
    arrays, sidecar = _describe(result, formats, affine)
    sidecar |= extra
    if maps:
        sidecar[LEFT_OUT] = [name for name in list_images(arrays, sidecar) if name not in maps]
    writers: dict[str, Callable[[Path, Arrays, Sidecar], None]] = {
        "nifti": functools.partial(formats_of.write_nifti, progress=progress),
        "npz": formats_of.write_npz,
        "mat": formats_of.write_mat,
        "dicom": functools.partial(write_dicom, study=study),
        "mrd": functools.partial(write_mrd, study=study),
    }
    for name in formats:
        writers[name](folder, arrays, sidecar)
    sidecar["files"] = sorted(path.name for path in folder.iterdir())
    (folder / SIDECAR).write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _describe(
    result: Result, formats: Sequence[str], affine: np.ndarray | None
) -> tuple[Arrays, dict[str, Any]]:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    arrays = {name: to_host(x) for name in STORED_MAPS if (x := getattr(result, name)) is not None}
    details = {name: value for name, value in fields.items() if name not in MAPS}
    return arrays, {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "formats": formats,
        "shape": list(arrays["r2star"].shape),
        "affine": None if affine is None else np.asarray(affine, float).reshape(4, 4).tolist(),
        "units": {name: STORED_MAPS[name].unit for name in arrays} | _SCALAR_UNITS,
        "warnings": details.pop("warnings"),
        "result": {name: _plain(value) for name, value in details.items()},
        "versions": _versions(),
    }


def _plain(value: Any) -> Any:
    """Convert it so that JSON can hold it."""
    if isinstance(value, Species):
        return dataclasses.asdict(value)
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _restore(value: Any) -> Any:
    """Undo `_plain`, but for arrays."""
    if isinstance(value, dict):
        return Species(**value)
    return tuple(map(_restore, value)) if isinstance(value, list) else value


def with_whole_copy(formats: Sequence[str]) -> list[str]:
    """DICOM and MRD hold only some maps, so they never stand alone."""
    return [*formats, "npz"] if set(formats) <= _FOR_VIEWERS else list(formats)


def load_result(path: PathLike) -> Result:
    """Read a result that this or any earlier release saved.

    Args:
        path: Its folder, or its .npz or .mat file alone.

    Returns:
        The `Result`, with NumPy maps, and None for those that its release did not make.

    Raises:
        ValueError: It is no result, is damaged, lacks maps, or comes from a later release.
        FileNotFoundError: There is no such path.

    Example:
        >>> import csi_gpu
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> csi_gpu.save_result(csi_gpu.separate(echoes, times, 3.0), folder.name)
        >>> csi_gpu.load_result(folder.name).pdff.shape
        (64, 64)
        >>> folder.cleanup()
    """
    return load_saved(path).result


def load_saved(path: PathLike) -> Saved:
    path = Path(path)
    if path.suffix.lower() in (".npz", ".mat") and not path.is_dir():
        read = formats_of.read_npz if path.suffix.lower() == ".npz" else formats_of.read_mat
        arrays, sidecar = read(path)
        _require_known(path, sidecar)
    else:
        folder = path.parent if path.is_file() else path
        if not (folder / SIDECAR).is_file():
            raise FileNotFoundError(
                f"{folder} has no {SIDECAR}. Pass the folder of a saved result."
            )
        sidecar = read_json(folder / SIDECAR)
        _require_known(folder / SIDECAR, sidecar)
        _require_whole(folder, sidecar)
        if "npz" in sidecar["formats"]:
            arrays = formats_of.read_npz(folder / NPZ)[0]
        elif "mat" in sidecar["formats"]:
            arrays = formats_of.read_mat(folder / MAT)[0]
        else:
            arrays = formats_of.read_nifti(folder, sidecar)
    with reading(path):
        return Saved(_rebuild(arrays, sidecar), sidecar)


def _require_known(path: Path, sidecar: Sidecar) -> None:
    version = sidecar.get("format_version")
    if sidecar.get("format") != _FORMAT or not isinstance(version, int):
        raise FileError(
            path, "it is not a csi_gpu result", "Pass what save_result or `csi-gpu separate` wrote"
        )
    if version > FORMAT_VERSION:
        raise FileError(
            path, f"it has format version {version}, newer than {FORMAT_VERSION}", "Upgrade csi_gpu"
        )


def _require_whole(folder: Path, sidecar: Sidecar) -> None:
    lacking = [name for name in sidecar.get(LEFT_OUT, ()) if name not in DERIVED_MAPS]
    if lacking or set(sidecar["formats"]) <= _FOR_VIEWERS:
        cause = f"it was written with --maps, and lacks {', '.join(lacking) or 'a whole copy'}"
        remedy = "Open its maps in a viewer or with NiBabel, or separate again without --maps"
        raise FileError(folder, cause, remedy)


def _rebuild(arrays: Mapping[str, np.ndarray], sidecar: Sidecar) -> Result:
    shape = sidecar["shape"]
    fields: dict[str, Any] = {
        "pdff": None,
        "fieldmap": None,
        "warnings": tuple(sidecar["warnings"]),
    }
    for name in arrays.keys() & MAPS.keys():
        info = MAPS[name]
        values = np.array(arrays[name], bool if info.unit == BOOLEAN else None, order="C")
        fields[name] = values.reshape([-1, *shape] if info.is_stack else shape)
    for name, value in sidecar["result"].items():
        is_array = name in _ARRAYS and isinstance(value, list)
        fields[name] = np.array(value) if is_array else _restore(value)
    return Result(**fields)


def _versions() -> dict[str, str]:
    versions = {"csi_gpu": __version__, "python": platform.python_version()}
    for name in ("numpy", "llvmlite", "torch", "cupy-cuda12x", "cupy-cuda13x"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions

"""Recognise what a path holds, and send it to its reader."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

from csi_gpu import forks
from csi_gpu.files.assembly import series
from csi_gpu.files.assembly.images import Found, StoredImage, group_by
from csi_gpu.files.assembly.variables import from_variables
from csi_gpu.files.common.folders import files_in, members_of
from csi_gpu.files.common.request import Contents, Request
from csi_gpu.files.formats import arrays, matlab, nifti, parrec
from csi_gpu.files.formats.nifti_files import is_nifti
from csi_gpu.files.formats.unread import refuse_unread
from csi_gpu.files.reading.combination import combine
from csi_gpu.files.scan import FileError, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SINGLE_FILES = (".mat", ".h5", ".hdf5", ".mrd", ".npy", ".npz", ".cfl", ".zip")
_NOT_DICOM = (*_SINGLE_FILES, ".json", ".hdr", ".par", ".rec")
_FORMATS = "DICOM, NIfTI, PAR/REC, ISMRMRD, MATLAB, HDF5, BART or NumPy files"


def read(path: Path, request: Request) -> Contents:
    if path.is_dir() or path.name.upper() == "DICOMDIR":
        return _read_folder(path if path.is_dir() else path.parent, request)
    if not path.is_file():
        raise FileError(path, "it is not a regular file", f"Pass {_FORMATS}")
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if suffix in (".img", ".rec") and (
        header := parrec.half_of(path, {".img": ".hdr", ".rec": ".par"}[suffix])
    ):
        return read(header, request)
    if suffix in (".cfl", ".hdr") and not is_nifti(path):
        return arrays.read_cfl(path, request)
    if _HDF5 in (start[:8], start[512:]) and suffix != ".mnc":
        return _read_hdf5(path, request, is_matlab=start.startswith(b"MATLAB") or suffix == ".mat")
    if start.startswith(b"MATLAB") or (suffix == ".mat" and start[126:128] in (b"IM", b"MI")):
        return matlab.read_matlab(path, request)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, request)
    if start.startswith(b"PK") and suffix not in (".pt", ".pth", ".pvdatasets"):
        return arrays.read_npz(path, request) if suffix == ".npz" else _read_zip(path, request)
    return _read_member(path, request)


def _read_hdf5(path: Path, request: Request, is_matlab: bool) -> Contents:
    with forks.postponed():
        import h5py

        from csi_gpu.files.formats import hdf5, mrd, mrd_images

    with reading(path), h5py.File(path, "r") as file:
        if request.variable is None and (datasets := mrd_images.datasets_in(file, path, request)):
            return assemble(mrd.find_mrd(path, datasets, request), path, request)
        variables = hdf5.variables_of(file, path, request, is_matlab)
        return from_variables(
            "MATLAB 7.3" if is_matlab else "HDF5", path, variables, request, x_first=True
        )


def _read_zip(path: Path, request: Request) -> Contents:
    with forks.postponed():
        from csi_gpu.files.formats.dicom import add_dicom

    with reading(path), zipfile.ZipFile(path) as archive:
        found = Found()
        add_dicom(found, members_of(archive, request), request)
        if not (found.images or found.skipped):
            raise FileError(path, "it is a zip without DICOM images", "Unpack it first")
        return assemble(found, path, request)


def _read_member(path: Path, request: Request) -> Contents:
    """One file of a scan stands for that scan."""
    own = _find([path], request)
    if own.broken:
        raise own.broken[0][1]
    if not (own.images or own.skipped):
        refuse_unread([path])
        if path.suffix.lower() in _SINGLE_FILES:
            kind = f"does not begin as a {path.suffix.lower()} file that csi_gpu reads"
            cause = f"it {kind if path.stat().st_size > 520 else 'is empty or truncated'}"
            raise FileError(path, cause, "Copy or save it again; from MATLAB, with `save -v7`")
        raise FileError(path, "it holds no scan in a known format", f"Pass {_FORMATS}")
    if request.phase is not None and is_nifti(path):
        found = Found()
        nifti.add_named_pair(found, path, request.phase, request)
        return assemble(found, path, request)
    if path.suffix.lower() == ".par":
        own.images += _other_part(path, own, request)
        return assemble(own, path, request, path)
    beside = [f for f in files_in(path.parent, False) if is_nifti(f) == is_nifti(path)]
    files = [path, *(file for file in beside if file.name != path.name)]
    return assemble(_find(files, request), path, request, path)


def _other_part(path: Path, own: Found, request: Request) -> list[StoredImage]:
    """Find the other part of a PAR file: it may be another reconstruction, in a file beside it."""
    if parrec.is_whole({image.component for image in own.images}):
        return []
    files = files_in(path.parent, False)
    others = [f for f in files if f.suffix.lower() == ".par" and f.name != path.name]
    names = {image.series for image in own.images}
    return [image for image in _find(others, request).images if image.series in names]


def _read_folder(folder: Path, request: Request) -> Contents:
    if request.phase is not None:
        cause = "it is a folder, but a phase file was named"
        raise FileError(folder, cause, "Pass a NIfTI magnitude file as the input")
    files = files_in(folder, recursive=True)
    found = _find(files, request)
    singles = [f for f in files if f.suffix.lower() in _SINGLE_FILES]
    if (
        not singles
        or found.broken
        or any(len(same) > 1 for same in group_by(found.images, lambda i: (i.label, i.component)))
    ):
        if not (found.images or found.skipped):
            refuse_unread(files[:1000])
            raise FileError(folder, "it holds no scan in a known format", f"Pass {_FORMATS}")
        return assemble(found, folder, request)
    if len(singles) > 1:
        names = ", ".join(file.name for file in singles[:8])
        raise FileError(
            folder, f"it holds {len(singles)} array files or archives: {names}", "Name one"
        )
    return read(singles[0], request)


def _find(files: Sequence[Path], request: Request) -> Found:
    found = Found()
    volumes = list(filter(is_nifti, files))
    nifti.add_nifti(found, volumes, request)
    for file in (file for file in files if file.suffix.lower() == ".par"):
        parrec.add_parrec(found, file)
    if others := [f for f in files if not is_nifti(f) and f.suffix.lower() not in _NOT_DICOM]:
        with forks.postponed():
            from csi_gpu.files.formats.dicom import add_dicom

        add_dicom(found, others, request)
    return found


def assemble(found: Found, path: Path, request: Request, own: Path | None = None) -> Contents:
    try:
        candidate, notes = series.choose(found, path, request, own)
        used = series.images_of(candidate)
        names = {image.series for image in used}
        contents = combine(
            candidate, {echo for name, echo in found.derived if name in names}, request
        )
    except FileError as error:
        if not found.broken:
            raise
        label, fault = found.broken[0]
        if not found.images or label in {image.label for image in found.images}:
            raise fault from None
        raise FileError(f"{error} The cause may be {fault}") from error
    for label, fault in found.broken:  # the last echo would otherwise go missing unnoticed
        if label in {image.label for image in used}:
            raise fault
    others = {image.series: image for image in found.images if image.series not in names}
    left = (f"{'' if i.number is None else i.number} {i.label!r}".strip() for i in others.values())
    contents.skipped[:0] = [
        *found.skipped,
        *(f"series {name}: not part of this scan" for name in left),
    ]
    contents.notes += notes
    contents.notes += dict.fromkeys(note for name, note in found.notes.items() if name in names)
    return contents

"""Find the images in NIfTI files, as BIDS, dcm2niix, ORMIR-MIDS or a person lays them out."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from csi_gpu.files.assembly.images import (
    RANDOM_IDENTIFIERS,
    Found,
    StoredImage,
    derived_kind,
    group_by,
    is_random,
)
from csi_gpu.files.common.folders import files_in, in_full
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats import nifti_names, nifti_numbers
from csi_gpu.files.formats.nifti_files import (
    NiftiFile,
    add_broken,
    describe_all,
    is_nifti,
    list_tokens,
)
from csi_gpu.files.formats.nifti_images import list_images
from csi_gpu.files.formats.nifti_volumes import (
    Clues,
)
from csi_gpu.files.scan import FileError

_MAP_NAME = re.compile(r"(?<![a-z])([rt]2_?\*?s(tar)?_?map|pdff|fieldmap)$")


def add_nifti(found: Found, paths: Sequence[Path], request: Request) -> None:
    files = describe_all(found, paths, request)
    twins = group_by(files, lambda f: (f.path.parent, f.name._replace(component=None), f.number))
    files = [file for same in twins for file in _told_apart(same)]
    _add_files(found, nifti_numbers.join_loose(files, request), request)


def add_named_pair(found: Found, magnitude: Path, phase: Path, request: Request) -> None:
    """Each file stands for its series, whatever names and sidecars say of the component."""
    series = [_series_of(path, request) for path in (magnitude, phase)]
    paths = [[in_full(file.path) for file in own] for own in series]
    if not set(paths[0]).isdisjoint(paths[1]):
        places = [paths[0].index(x) for x in map(in_full, (magnitude, phase)) if x in paths[0]]
        has_both = series[0][0].is_loose and len(series[0]) == 2 * request.count_given_times()
        series = nifti_numbers.deal_out(series[0], places) if has_both else []
    if not series:
        cause = f"its name and that of {phase.name} make them one series"
        remedy = "Move the phase into a folder of its own, or pass a time for each pair of files"
        raise FileError(magnitude, cause, remedy)
    files = []
    for part, own in zip(("magnitude", "phase"), series, strict=True):
        own = nifti_numbers.number_in_order(own) if any(file.is_loose for file in own) else own
        files += [replace(file, component=part) for file in own]
    _add_files(found, files, request)


def _series_of(path: Path, request: Request) -> list[NiftiFile]:
    """A file of several echoes is alone. Else those beside it differ in a number."""
    beside = [f for f in files_in(path.parent, False) if is_nifti(f) and f.name != path.name]
    files = describe_all(found := Found(), [path, *beside], request)
    if not files or (own := files[0]).path != path:
        raise found.broken[0][1]
    if not nifti_numbers.is_one_volume(own, request) and own.name.echo is None:
        return [own]
    key = own.name._replace(echo=None), own.number
    same = [f for f in files if (f.name._replace(echo=None), f.number) == key]
    return same if len(same) > 1 else nifti_numbers.find_relatives(own, files)


def _told_apart(parts: list[NiftiFile]) -> list[NiftiFile]:
    """Tell apart the files of one echo.

    Sidecars that give all the same component yield to names that differ.
    """
    stated = {file.component for file in parts}
    named = {file.name.component or "magnitude" for file in parts}
    if len(stated) == 1 and len(named) > 1:
        return [replace(file, component=file.name.component or "magnitude") for file in parts]
    return parts


def _add_files(found: Found, files: Sequence[NiftiFile], request: Request) -> None:
    has_phase = any(file.component in ("phase", "imaginary") for file in files)
    placed = (file for same in group_by(files, lambda f: f.path.parent) for file in _place(same))
    for series in group_by(placed, lambda file: file.series):
        images = _read_series(found, series, has_phase, request)
        if images and series[0].is_loose and not series[0].times:
            found.notes[images[0].series] = nifti_numbers.BY_NUMBERS
        if is_random([image.origin.study for image in images]):
            found.notes[images[0].series] = RANDOM_IDENTIFIERS
            origin = images[0].origin._replace(study=None, folder=series[0].place)
            images = [replace(image, origin=origin) for image in images]
        found.images += images


def _read_series(
    found: Found, series: Sequence[NiftiFile], has_phase: bool, request: Request
) -> list[StoredImage]:
    """Return its echoes. Maps and broken files are noted in `found`."""
    echoes = {tuple(file.times) or file.echo for file in series if file.times or file.name.echo}
    images = []
    for file in series:
        try:
            if kind := _derived(file, series):
                found.skipped.append(f"{file.path.name}: a derived map ({kind})")
                found.derived.add((file.series, file.echo))
                found.note_derived(file.number, kind)
            else:
                images += list_images(file, _clues(file, len(echoes) > 1, has_phase), request)
        except FileError as error:
            add_broken(found, file.path, file.name, error)
    return images


def _derived(file: NiftiFile, series: Sequence[NiftiFile]) -> str | None:
    """A scanner's map has no echo time, and no partner that would make an echo of it."""
    if kind := derived_kind(list_tokens(file.sidecar)):
        return kind
    if file.times:
        return None
    by_name = None if file.name.echo or file.component else _MAP_NAME.search(file.name.stem)
    mates = [other for other in series if other.echo == file.echo]
    has_partner = any(f.times or f.component in ("phase", "imaginary") for f in mates)
    if file.sidecar.is_own and not has_partner and any(other.times for other in series):
        return "no echo time"
    return by_name and by_name[0]


def _clues(file: NiftiFile, has_other_echoes: bool, has_phase: bool) -> Clues:
    """dcm2niix gives each coil a file, and flags a merged one as magnitude and as phase."""
    is_converted = "dcm2nii" in file.sidecar.text("ConversionSoftware").lower()
    return Clues(
        times=len(file.times),
        is_one_echo=has_other_echoes and len(file.times) <= 1,
        has_both_parts={"MAGNITUDE", "PHASE"} <= {*list_tokens(file.sidecar)}
        and "phmag" in file.name.stem,
        may_have_coils=has_phase and not is_converted,
    )


def _place(files: Sequence[NiftiFile]) -> list[NiftiFile]:
    """Place the files of one folder. Only if they are one series can its number be in the name."""
    folder = in_full(files[0].path.parent)
    numbers = {file.number for file in files}
    name = nifti_names.folder_of(folder.name, numbers.pop() if len(numbers) == 1 else None)
    return [replace(file, place=str(folder.parent / name.stem)) for file in files]

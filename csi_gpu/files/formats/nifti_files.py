"""What the name and the sidecar of a NIfTI file say about it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from csi_gpu.files.assembly.images import (
    Found,
    component_of,
    tokens_of,
)
from csi_gpu.files.assembly.plausibility import are_signed
from csi_gpu.files.common.folders import in_full
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats import nifti_names
from csi_gpu.files.formats.nifti_names import Name
from csi_gpu.files.formats.nifti_volumes import (
    open_volume,
    read_values,
)
from csi_gpu.files.formats.sidecars import Sidecar, Sidecars
from csi_gpu.files.scan import FileError

_SUFFIX = re.compile(r"\.(nii(\.gz)?|hdr|img)$", re.IGNORECASE)
_LONGEST_SHIFT = 0.02  # seconds before a spin echo; a time of -1 stands for none


@dataclass(frozen=True)
class NiftiFile:
    path: Path
    name: Name
    sidecar: Sidecar
    number: int | None
    component: str | None
    echo: int
    times: list[float]
    place: str = ""  # its folder, without what tells one series of a scan from the next
    is_loose: bool = False  # whether only the numbers in its name make it an echo

    @property
    def plain_name(self) -> str:
        return _plain_name(self.path)

    @property
    def series(self) -> str:
        is_bids = re.search("(echo|part|sub)-", self.path.name.lower())
        tag = self.name.clash if self.number is None else str(self.number)
        if is_bids:
            tag = ""
        return f"{self.place}/{self.name.stem} {tag}"


def is_nifti(path: Path) -> bool:
    """Of a pair, the header counts."""
    if path.suffix.lower() == ".hdr":
        return path.with_suffix(".IMG" if path.suffix.isupper() else ".img").is_file()
    return bool(_SUFFIX.search(path.name)) and path.suffix.lower() != ".img"


def describe_all(found: Found, paths: Sequence[Path], request: Request) -> list[NiftiFile]:
    names = list(map(_plain_name, paths))
    sidecars = Sidecars()
    settled = nifti_names.settle_stems(names)
    files = []
    for path, name in zip(paths, names, strict=True):
        try:
            files.append(_describe(path, name, settled, sidecars.of(path.parent, name), request))
        except FileError as error:
            add_broken(found, path, nifti_names.parse(name, settled), error)
    return files


def add_broken(found: Found, path: Path, name: Name, error: FileError) -> None:
    found.broken.append((name.stem, error))
    found.skipped.append(f"{path.name}: unreadable")


def list_tokens(sidecar: Sidecar) -> list[str]:
    return tokens_of(sidecar.value("ImageType"))[2:]


def _plain_name(path: Path) -> str:
    return _SUFFIX.sub("", path.name).casefold()


def _describe(
    path: Path, text: str, settled: set[str], sidecar: Sidecar, request: Request
) -> NiftiFile:
    name = nifti_names.parse(text, settled, sidecar.text("ProtocolName")[:200])
    number = sidecar.number("SeriesNumber")
    echo = sidecar.number("EchoNumber") if sidecar.is_own else None
    times = sidecar.numbers("EchoTime") or sidecar.numbers("EchoTime2")
    are_shifts = -_LONGEST_SHIFT < min(times, default=0) < 0
    by_folder = nifti_names.folder_of(in_full(path).parent.name, None)
    named = name.component
    if not (named or by_folder.stem or nifti_names.is_settled(name.stem, settled)):
        named = by_folder.component
    if echo is None:
        echo = 1 if name.echo is None else name.echo
    return NiftiFile(
        path=path,
        name=name,
        sidecar=sidecar,
        number=None if number is None else int(number),
        component=_component(path, named, sidecar, request),
        echo=int(echo),
        times=times if are_shifts else [time for time in times if time > 0],
    )


def _component(path: Path, named: str | None, sidecar: Sidecar, request: Request) -> str | None:
    tokens = [*list_tokens(sidecar), sidecar.text("ComplexImageComponent").upper()]
    is_angle = sidecar.text("Units").lower() in ("rad", "radian", "radians")
    if not sidecar.is_own:
        return named
    stated = component_of(tokens) or ("phase" if is_angle else None)
    if stated == "magnitude" and named not in (None, stated):  # the sidecar may be a copy
        return named if are_signed(read_values(path, open_volume(path, request)[0])) else stated
    return stated or named

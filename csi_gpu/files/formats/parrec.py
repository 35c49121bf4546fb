"""Find the images in Philips' PAR/REC files. NiBabel parses their table of images."""

import functools
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.contrast import SELECTIVE, SPIN_ECHO
from csi_gpu.files.assembly.images import EXPORT_AGAIN, Found, Grid, Origin, StoredImage, group_by
from csi_gpu.files.assembly.pairing import PARTNERS
from csi_gpu.files.assembly.stacking import Place, grid_of, stacked
from csi_gpu.files.common.folders import in_full
from csi_gpu.files.common.request import Acquisition
from csi_gpu.files.common.text import read_text
from csi_gpu.files.scan import FileError, reading

_COMPONENTS = ("magnitude", "real", "imaginary", "phase")  # by image type
_ACQUIRED = range(3)  # scanning sequences: inversion recovery, spin echo and gradient echo
_SPIN_ECHO = 1
_REPEATS = ("dynamic scan number", "cardiac phase number")
_KEYS = ("image_type_mr", "scanning sequence", "echo number")
_GENERAL = re.compile(r"^[ \t]*\.([^:\n]*):?(.*)", re.MULTILINE)
# Philips counts along (posterior, superior, left). These are x, y and z before any angulation.
_AXES = {
    1: [[0, 0, 1], [1, 0, 0], [0, 1, 0]],  # transverse
    2: [[1, 0, 0], [0, -1, 0], [0, 0, -1]],  # sagittal
    3: [[0, 0, 1], [0, -1, 0], [1, 0, 0]],  # coronal
}
_TO_LPS = [2, 0, 1]


class _General(NamedTuple):
    """The lines of general information, whose keys vary with the release."""

    entries: Sequence[tuple[str, str]]

    def text(self, start: str) -> str:
        keys = ((re.sub("[^a-z]", "", key.lower()), value) for key, value in self.entries)
        return next((value.strip() for key, value in keys if key.startswith(start)), "")

    def numbers(self, start: str, count: int = 1) -> np.ndarray:
        """Give zero where they are missing."""
        return np.array([*self.text(start).split(), *[0] * count][:count], float)


def half_of(path: Path, suffix: str) -> Path | None:
    """Return the .par or the .rec of a pair."""
    halves = (path.with_suffix(text) for text in (suffix.upper(), suffix))
    return next((half for half in halves if half.is_file()), None)


def is_whole(components: set[str]) -> bool:
    """A file that holds both parts needs no other."""
    return any(components >= set(pair) for pair in PARTNERS.items())


def add_parrec(found: Found, path: Path) -> None:
    with forks.postponed():
        from nibabel.parrec import parse_PAR_header

    try:
        with reading(path):
            text = read_text(path).replace("\r\n", "\n").replace("\r", "\n").strip("\x00\x1a")
            lines = parse_PAR_header(io.StringIO(_GENERAL.sub("", text)))[1]
            if not len(lines):
                raise EOFError("it lists no image")
            size = _expect_size(lines)
            general = _General(_GENERAL.findall(text))
            components = {_COMPONENTS[kind] for kind in lines[_KEYS[0]][_is_echo(lines)]}
            home = path if is_whole(components) else in_full(path).parent
            for stack in group_by(lines, lambda x: tuple(x[key] for key in (*_REPEATS, *_KEYS))):
                first = stack[0]
                number = int(general.numbers("acquisitionnr")[0])
                series = f"{home} {number} {first[_REPEATS[0]]} {first[_REPEATS[1]]}"
                if _is_echo(first):
                    image = _image(path, general, series, number, stack)
                    checked = functools.partial(_read_if_whole, path, size, image.read)
                    found.images.append(replace(image, read=checked))
                    continue
                found.skipped.append(f"{path.name}: a derived map (image type {first[_KEYS[0]]})")
                found.note_derived(number, f"image type {first[_KEYS[0]]}")
                if first["echo_time"] <= 0:
                    found.derived.add((series, int(first["echo number"])))
    except FileError as error:
        found.broken.append((None, error))
        found.skipped.append(f"{path.name}: unreadable")


def _expect_size(lines: Any) -> int:
    """Count the bytes that the .REC file must have."""
    each = np.prod(lines["recon resolution"], axis=1, dtype=object) * (
        lines["image pixel size"] // 8
    )
    return int(max(each * (lines["index in REC file"] + 1)))


def _read_if_whole(path: Path, size: int, read: Callable[[], np.ndarray]) -> np.ndarray:
    data = half_of(path, ".rec")
    if data and data.stat().st_size != size:
        cause = (
            f"it holds {data.stat().st_size} bytes where its .PAR file lists {size}, so it is "
            "truncated or mismatched"
        )
        raise FileError(data, cause, "Copy or export both files again")
    return read()


def _is_echo(lines: Any) -> Any:
    is_part = np.isin(lines[_KEYS[0]], range(len(_COMPONENTS)))
    return is_part & np.isin(lines[_KEYS[1]], _ACQUIRED) & (lines["echo_time"] > 0)


def _image(path: Path, general: _General, series: str, number: int, lines: Any) -> StoredImage:
    pieces = zip(lines, _places(path, general, np.array(lines)), strict=True)
    stack, places = zip(*stacked(pieces, lambda piece: piece[1]), strict=True)
    first = stack[0]
    repetition = general.numbers("repetitiontime")[0]
    component = _COMPONENTS[first[_KEYS[0]]]
    label = general.text("protocolname")
    if general.numbers("maxnumberofdynamics")[0] > 1:
        label += f" dynamic {first[_REPEATS[0]]}"
    return StoredImage(
        format="PAR/REC",
        paths=[path],
        series=series,
        version=path.name,
        number=number,
        label=label,
        origin=Origin(general.text("patientname"), general.text("examinationdate"), series),
        acquisition=Acquisition(
            repetition_time=float(repetition) / 1000,
            flip_angle=float(first["image_flip_angle"]),
            traits=_find_traits(general, first),
        ),
        vendor="philips",
        component=component,
        echo_time=float(first["echo_time"]) / 1000,
        echo_number=int(first["echo number"]),
        phase_scale="milliradians" if abs(first["rescale intercept"] + 3142) < 2 else None,
        grid=functools.cache(lambda: _grid(places, general)),
        read=functools.partial(_read, path, stack, component == "phase"),
    )


def _find_traits(general: _General, line: Any) -> frozenset[str]:
    traits = set()
    if line["scanning sequence"] == _SPIN_ECHO:
        traits.add(SPIN_ECHO)
    if general.numbers("spir")[0]:
        traits.add(SELECTIVE)
    return frozenset(traits)


def _places(path: Path, general: _General, lines: np.ndarray) -> list[Place]:
    """Return each image's own place.

    Only if those were all erased do the middle slice's stand in.
    """
    angles = lines["image angulation"]
    centres = lines["image offcentre"]
    is_erased = not (angles.any() or centres.any())
    places = []
    for line, angle, centre in zip(lines, angles, centres, strict=True):
        angle = general.numbers("angulation", 3) if is_erased else angle
        sizes = [*line["pixel spacing"], line["slice thickness"] + line["slice gap"]]
        steps = _directions(int(line["slice orientation"]), *angle) * np.c_[sizes]
        if is_erased:
            middle = (lines["slice number"].max() + 1) / 2
            centre = general.numbers("offcentre", 3) + (line["slice number"] - middle) * steps[2]
        shape = (1, *map(int, line["recon resolution"][::-1]))
        places.append(Place.around(path, shape, centre[_TO_LPS], steps[:, _TO_LPS]))
    return places


@functools.lru_cache(maxsize=16)
def _directions(orientation: int, ap: float, fh: float, rl: float) -> np.ndarray:
    with forks.postponed():
        from nibabel.eulerangles import euler2mat

    ap, fh, rl = np.radians([ap, fh, rl])
    axes = _AXES.get(orientation, np.full((3, 3), np.nan))
    return axes @ (euler2mat(z=rl) @ euler2mat(x=ap) @ euler2mat(y=fh)).T


def _grid(places: Sequence[Place], general: _General) -> Grid:
    grid = grid_of(places)
    count = general.numbers("maxnumberofslices")[0]
    if len(places) < count:
        cause = f"an image has {len(places)} of {count:g} slices, so a slice is missing"
        raise FileError(places[0].path, cause, EXPORT_AGAIN)
    return grid


def _read(path: Path, stack: Sequence[Any], is_phase: bool) -> np.ndarray:
    """Return the displayed values of a phase, and the floating-point ones of other images."""
    if (data := half_of(path, ".rec")) is None:
        raise FileError(path, "its .REC file is missing", "Keep the .PAR and .REC files together")
    planes = []
    with reading(data), data.open("rb") as file:
        for line in stack:
            columns, rows = line["recon resolution"].tolist()
            dtype = np.dtype(f"<u{line['image pixel size'] // 8}")
            size = rows * columns * dtype.itemsize
            file.seek(int(line["index in REC file"]) * size)
            stored = np.frombuffer(file.read(size), dtype).reshape(rows, columns)
            shown = stored * line["rescale slope"] + line["rescale intercept"]
            planes.append(
                shown if is_phase else shown / (line["rescale slope"] * line["scale slope"])
            )
    return np.array(planes, np.float32)

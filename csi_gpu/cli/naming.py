"""Choose the folder of each scan in a batch, by a name that identifies it."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from csi_gpu.cli.summary import SUMMARY, Row
from csi_gpu.files.common.text import read_json, safe_name
from csi_gpu.files.writing.results import MEASUREMENTS, SIDECAR

REPORT = "report.html"
_SUFFIX = re.compile(r"\.(nii(\.gz)?|mat|h5|hdf5|cfl|hdr|np[yz]|dcm|zip|par|mrd)$", re.IGNORECASE)
_BIDS_FOLDERS = ("anat", "fmap")
_DEEPEST = 4  # folders above a scan that may help to name it


@dataclass(frozen=True)
class Entry:
    source: Path
    folder: Path
    station: int = 0  # from 1, for a source that holds several
    series: str | None = None  # that picks the station

    @property
    def identity(self) -> str:
        """A hash tells inputs apart without recording their paths, which may name a patient."""
        station = f"\0{self.station}".encode() if self.station else b""
        return hashlib.sha256(bytes(self.source.resolve()) + station).hexdigest()

    def row(self, status: str, message: str = "", **figures: Any) -> Row:
        """The first station takes the summary's row of the whole source."""
        source = os.fsencode(self.source).decode(errors="backslashreplace")
        return {
            "name": self.folder.name,
            "status": status,
            "message": message,
            "input": f"{source} (station {self.station})" if self.station > 1 else source,
            **figures,
        }


def plan(inputs: Sequence[Path], output: Path) -> list[Entry]:
    """A scan that has a result keeps its folder, whichever release named it."""
    unnamed = (Entry(path.absolute(), output) for path in inputs)
    entries = list({entry.identity: entry for entry in unnamed}.values())
    names = _name_apart([Path(os.path.normpath(entry.source)) for entry in entries])
    results = [path.parent for path in output.glob(f"[!.]*/{SIDECAR}")]
    results.sort(key=lambda folder: -len(folder.name))  # so that a result wins over its copy
    owners = {folder: read_sidecar(folder).get("input_id") for folder in results}
    homes = {owner: folder for folder, owner in owners.items() if owner}
    owned = [folder.name for folder, owner in owners.items() if owner]
    uses = Counter(name.casefold() for name in [*names, *owned, SUMMARY, REPORT, *MEASUREMENTS])
    planned = []
    for entry, name in zip(entries, names, strict=True):
        fresh = output / (name if uses[name.casefold()] == 1 else f"{name}-{entry.identity[:8]}")
        planned.append(replace(entry, folder=homes.get(entry.identity, fresh)))
    return planned


def split_into_stations(entry: Entry, series: Sequence[str]) -> list[Entry]:
    stations = []
    for number, word in enumerate(series, start=1):
        station = replace(entry, station=number, series=word)
        name = f"{entry.folder.name}_station-{number}"
        homes = (entry.folder.with_name(x) for x in (name, f"{name}-{station.identity[:8]}"))
        owners = {home: read_sidecar(home).get("input_id") for home in homes}
        folder = next(home for home, owner in owners.items() if owner in (None, station.identity))
        stations.append(replace(station, folder=folder))
    return stations


def read_sidecar(folder: Path) -> dict[str, Any]:
    try:
        return read_json(folder / SIDECAR)
    except (OSError, ValueError):
        return {}


def _name_apart(sources: Sequence[Path]) -> list[str]:
    """Namesakes are preceded by the nearest folder above them in which they differ."""
    names = [_name_alone(source) for source in sources]
    for level in range(_DEEPEST):
        namesakes: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            namesakes.setdefault(name.casefold(), []).append(place)
        for places in namesakes.values():
            folders = [_folder_above(sources[place], level) for place in places]
            if len(set(folders)) > 1:
                for place, folder in zip(places, folders, strict=True):
                    names[place] = safe_name(f"{folder}_{names[place]}")
    return names


def _folder_above(source: Path, level: int) -> str:
    return source.parents[level].name if level < len(source.parents) else ""


def _name_alone(source: Path) -> str:
    """A BIDS subject and session belong to the name, as in sub-02_ses-1."""
    parts = [*source.parts[-_DEEPEST:-1], _SUFFIX.sub("", source.name)]
    subjects = [place for place, part in enumerate(parts) if part.startswith("sub-")]
    own = parts[subjects[-1] :] if subjects else parts[-1:]
    return safe_name("_".join(part for part in own if part not in _BIDS_FOLDERS) or own[-1])

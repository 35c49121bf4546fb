"""The JSON sidecars of NIfTI files, with what BIDS lets them inherit."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.files.common.folders import files_in, in_full
from csi_gpu.files.common.text import read_json
from csi_gpu.files.scan import FileError

_DEPTH = 3  # folders from an image up to its dataset: datatype, session and subject


class Sidecar:
    """Keys may be in any letter case. Later files override earlier ones."""

    def __init__(self, files: Sequence[tuple[Path, dict[str, Any]]], is_own: bool) -> None:
        self._entries = {
            key.strip().lower(): (value, path)
            for path, values in files
            for key, value in values.items()
        }
        self.is_own = is_own  # whether the image has a file to itself

    def value(self, key: str) -> Any:
        return self._entries.get(key.lower(), (None,))[0]

    def source(self, key: str) -> Path:
        return self._entries[key.lower()][1]

    def text(self, key: str) -> str:
        return str(self.value(key) or "").strip()

    def numbers(self, key: str) -> list[float]:
        value = self.value(key)
        try:
            numbers = [] if value in (None, "") else [float(x) for x in np.ravel(value)]
        except (TypeError, ValueError, OverflowError):
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            cause = f"its {key} is {str(value)[:60]!r}"
            raise FileError(self.source(key), cause, "Write a plain number with a decimal point")
        return numbers

    def number(self, key: str) -> float | None:
        return next(iter(self.numbers(key)), None)

    def optional(self, key: str) -> float | None:
        """Return a number that is not worth a refusal."""
        try:
            return self.number(key)
        except FileError:
            return None


class Sidecars:
    """Lists each folder and reads each file only once."""

    def __init__(self) -> None:
        self._listed = functools.cache(_listed)
        self._read = functools.cache(read_json)

    def of(self, folder: Path, stem: str) -> Sidecar:
        own = self._listed(folder).get(stem)
        files = [
            *(path for path in self._inherited(folder, stem) if path != own),
            *filter(None, [own]),
        ]
        return Sidecar([(path, self._read(path)) for path in files], own is not None)

    def _inherited(self, folder: Path, stem: str) -> Iterator[Path]:
        """Find the sidecars with the same suffix and no other entities, from the top down."""
        *entities, suffix = stem.split("_")
        if shared := self._listed(folder).get(re.sub(r"_part-[a-z]+", "", stem)):
            yield shared
        if not stem.startswith("sub-"):
            return
        folders = [folder, *in_full(folder).parents][: _DEPTH + 1]
        names = [in_full(above).name.casefold() for above in folders]
        top = names.index(entities[0]) + 1 if entities and entities[0] in names else 0
        for above in folders[top::-1]:
            words = ((name.split("_"), path) for name, path in self._listed(above).items())
            found = [
                (len(w), path)
                for w, path in words
                if w[-1] == suffix and set(w[:-1]) <= set(entities)
            ]
            yield from (path for _, path in sorted(found))


def _listed(folder: Path) -> dict[str, Path]:
    return {f.stem.casefold(): f for f in files_in(folder, False) if f.suffix.lower() == ".json"}

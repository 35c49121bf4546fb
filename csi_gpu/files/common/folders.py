"""List the files of a folder, with its links, or of a zip archive, which is read in place."""

import io
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from csi_gpu.files.common.request import Request
from csi_gpu.files.scan import FileError

_ENCRYPTED = 1


@dataclass(frozen=True)
class Member:
    """A file in an archive, with what readers need of a `Path`."""

    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo

    @property
    def name(self) -> str:
        return self.entry.filename.rpartition("/")[2]

    @property
    def parent(self) -> str:
        return self.entry.filename.rpartition("/")[0]

    def open(self, mode: str) -> IO[bytes]:
        return io.BufferedReader(self.archive.open(self.entry))  # type: ignore[type-var, arg-type]

    def __str__(self) -> str:
        return f"{self.archive.filename}/{self.entry.filename}"


File = Path | Member


def files_in(folder: Path, recursive: bool) -> list[Path]:
    """List the readable regular files. A folder counts once, however many links lead to it."""
    seen = set(folder.resolve().parents)
    waiting = [folder]
    found = []
    while waiting:
        here = waiting.pop()
        if here.resolve() not in seen:
            seen.add(here.resolve())
            entries = list(_entries(here))
            found += [Path(entry) for entry in entries if entry.is_file()]
            waiting += [Path(entry) for entry in entries[::-1] if recursive and entry.is_dir()]
    return sorted(found, key=str)


def in_full(path: Path) -> Path:
    """Make a path absolute and without "..".

    Its links stay, since people arrange their folders by them.
    """
    return Path(os.path.normpath(path.absolute()))


def members_of(archive: zipfile.ZipFile, request: Request) -> list[Member]:
    """Python's reader never unpacks more than an entry declares."""
    entries = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir() and not any(map(_is_hidden, entry.filename.split("/")))
    ]
    request.allow(archive.filename, [sum(entry.file_size for entry in entries)], 1)
    if any(entry.flag_bits & _ENCRYPTED for entry in entries):
        raise FileError(archive.filename, "it is encrypted", "Unpack it, and pass the folder")
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # the others unpack without a limit
    if any(entry.compress_type not in methods for entry in entries):
        raise FileError(
            archive.filename, "it uses a rare compression", "Unpack it, and pass the folder"
        )
    return [Member(archive, entry) for entry in entries]


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    if os.access(folder, os.R_OK | os.X_OK):
        for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
            if not _is_hidden(entry.name) and os.access(entry, os.R_OK):
                yield entry


def _is_hidden(name: str) -> bool:
    """Recognise files such as the copies that macOS leaves."""
    return (name.startswith(".") and name not in (".", "..")) or name == "__MACOSX"

"""A cohort's table. What people add to it in a spreadsheet stays."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from csi_gpu.files.common.text import cell, read_text
from csi_gpu.files.writing.result_formats import VALID

SUMMARY = "summary.csv"
_COLUMNS = (
    *("name", "status", "shape", "echoes", "median_pdff", "median_r2star", "doubtful_share"),
    *("seconds", "message", "input", "fits_model", "median_misfit"),
    *(f"{name}_{kind}" for name in VALID.values() for kind in ("share", "mean")),
)
_TITLES = 20  # rows that may lie above the header

Row = dict[str, Any]


@dataclass
class Table:
    """Cells are text, as they were saved."""

    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    titles: list[list[str]] = field(default_factory=list)
    delimiter: str = ","

    def records(self) -> list[dict[str, str]]:
        """Return the batch's own columns."""
        places = _places(self.header)
        return [{name: row[place] for name, place in places.items()} for row in self.rows]

    def update(self, rows: Sequence[Row]) -> None:
        """Each replaces the batch's own cells in the row of its input, or is added."""
        present = _places(self.header)
        missing = [name for name in _COLUMNS if name not in present]
        self.header += missing
        self.rows = [row + [""] * len(missing) for row in self.rows]
        places = _places(self.header)
        mark = self._decimal_mark()
        was_in_order = self.rows == sorted(self.rows, key=lambda row: row[places["name"]])
        known: dict[str, list[list[str]]] = {}
        for own in self.rows:
            known.setdefault(own[places["input"]].strip(), []).append(own)
        for row in rows:
            source = cell(row["input"]).strip()
            earlier = known.pop(source, None) or known.pop(_as_saved(source, known), None)
            if not earlier:
                earlier = [[""] * len(self.header)]
                self.rows += earlier
            for own, (name, place) in itertools.product(earlier, places.items()):
                own[place] = cell(row.get(name), mark)
        if was_in_order:
            self.rows.sort(key=lambda row: row[places["name"]])

    def encoded(self) -> bytes:
        """Without a byte order mark, Excel takes anything beyond ASCII for its own code page."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator="\n")
        writer.writerows([*self.titles, self.header, *self.rows])
        return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")

    def _decimal_mark(self) -> str:
        numbers = (x for row in self.records() for x in row.values() if not math.isnan(number(x)))
        marks = re.findall("[.,]", "".join(numbers))
        return marks[0] if marks else "," if self.delimiter == ";" else "."


def read(output: Path) -> Table:
    """Read an earlier run's table, or an empty one. Another file of that name is refused."""
    if not (path := output / SUMMARY).exists():
        return Table()
    text = read_text(path).rstrip("\x00\x1a")
    text = re.sub(r'\A"?sep=."?\s*\n', "", text)
    for delimiter in ",;\t|":
        try:
            lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
        except csv.Error:
            continue
        for start, header in enumerate(lines[:_TITLES]):
            if {"name", "status", "input"} <= _places(header).keys():
                width = max(map(len, lines[start:]))
                filled = (row + [""] * (width - len(row)) for row in lines[start:])
                header, *rows = (row for row in filled if "".join(row).strip())
                return Table(header, rows, lines[:start], delimiter)
    raise FileExistsError(
        f"{path} exists and is not a batch summary with the columns name, status and input. Move "
        "it, or pass --overwrite."
    )


def number(text: str) -> float:
    """Read a number with either decimal mark, or in percent; else NaN."""
    try:
        value = float(text.replace(",", ".").strip().removesuffix("%"))
    except ValueError:
        return math.nan
    return value / 100 if "%" in text else value


def _places(header: Sequence[str]) -> dict[str, int]:
    """A user's "Status" beside ours is the user's."""
    names = [re.sub(r"[\s-]+", "_", name.strip().casefold()) for name in header]
    return {
        name: header.index(name) if name in header else names.index(name)
        for name in _COLUMNS
        if name in names
    }


def _as_saved(source: str, known: Collection[str]) -> str:
    """A code page replaces the letters that it lacks, and UTF-8 may have been opened as one."""
    forms = (source.encode("cp1252", "replace"), source.encode(errors="replace"))
    texts = (form.decode("cp1252", "replace") for form in forms)
    return next((text for text in texts if text in known), source)

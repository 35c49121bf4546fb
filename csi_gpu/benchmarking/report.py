"""Tables that are written as they grow, as Markdown and as JSON."""

import contextlib
import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.files.writing import staging

Row = dict[str, Any]

FALLBACKS = "Fallbacks"
FAILURES = "Failures"
_PATH = re.compile(r"(?<![\w.])(?:[A-Za-z]:\\|~?/)[^\s'\"]*[/\\][^\s'\"]*|(?<=['\"])[/~][^'\"]*")
_LONGEST_MESSAGE = 400


class Report:
    """Each change replaces both files whole, so that a run that is killed leaves what it had."""

    def __init__(self, folder: Path, stem: str, overwrite: bool) -> None:
        self.folder = folder
        self.tables: dict[str, list[Row]] = {}
        self.names = (f"{stem}.md", f"{stem}.json")
        self._is_finished = False
        staging.require_free(folder, self.names, overwrite)
        self._write()

    def add(self, title: str, rows: Iterable[Row]) -> None:
        for row in rows:
            self.tables.setdefault(title, []).append(row)
            self._write()

    def note_fallbacks(self, causes: Iterable[str]) -> None:
        for cause in map(impersonal, causes):
            if {"cause": cause} not in self.tables.get(FALLBACKS, []):
                self.add(FALLBACKS, [{"cause": cause}])

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Note the block's failure and its fallbacks, and go on."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            except Exception as error:
                cause = impersonal(f"{type(error).__name__}: {error}")
                self.add(FAILURES, [{"part": name, "cause": cause}])
        self.note_fallbacks(str(x.message) for x in caught if x.category is RuntimeWarning)

    def finish(self) -> None:
        self._is_finished = True
        self._write()

    def _write(self) -> None:
        sections = [markdown(title, rows) for title, rows in self.tables.items()]
        if not self._is_finished:
            sections.append("The run has not finished.\n")
        tables = {title: list(map(_for_json, rows)) for title, rows in self.tables.items()}
        content = json.dumps({"finished": self._is_finished, **tables}, indent=2)
        with staging.staged(self.folder, overwrite=True) as scratch:
            (scratch / self.names[0]).write_text("\n".join(sections), encoding="utf-8")
            (scratch / self.names[1]).write_text(content + "\n", encoding="utf-8")


def impersonal(message: str) -> str:
    """Put a message on one line, and leave out its paths, which may name the user."""
    return " ".join(_PATH.sub("(a path)", message).split())[:_LONGEST_MESSAGE]


def markdown(title: str, rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, line, widths)) for line in cells)
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return "" if value is None else str(value).replace("|", "\\|")


def _for_json(row: Row) -> Row:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return {name: plain(value) for name, value in row.items()}

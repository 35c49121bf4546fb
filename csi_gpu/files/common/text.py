"""Text as people and programs save it, and text from files made safe to show."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from csi_gpu.files.scan import FileError

_LARGEST_TEXT = 20_000_000  # bytes; sidecars hold a few thousand
_FORMULA = ("=", "+", "-", "@")  # how a spreadsheet's may start


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32, even without a byte-order mark, or a Windows code page."""
    if path.stat().st_size > _LARGEST_TEXT:
        raise FileError(
            path, "it is far too large for a text header", "Check that it is the right file"
        )
    raw = path.read_bytes()
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:  # only labels can be affected, never numbers
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path).strip("\x00\x1a \t\r\n"))
    except FileError:
        raise
    except (ValueError, RecursionError) as error:
        raise FileError(
            path, f"it is not valid JSON ({error})", "Repair it, or convert the scan again"
        ) from error
    if not isinstance(content, dict):
        raise FileError(path, "it holds no JSON object", "Repair it, or convert the scan again")
    return content


def parse_numbers(words: Sequence[str]) -> list[float]:
    """Parse numbers separated by spaces, commas or semicolons. Decimal commas are refused."""
    text = unicodedata.normalize("NFKC", " ".join(words)).strip("[]() \t\r\n")
    if re.search(r"\d,\d", text) and "." not in text and re.search(r"\d[\s;]+\d", text):
        raise ValueError(f"{text!r} seems to use decimal commas; write numbers such as 1.2 2.4")
    try:
        return [float(word) for word in re.split(r"[\s,;]+", text) if word]
    except ValueError:
        raise ValueError(
            f"{text[:60]!r} is not a list of numbers; write them as 1.2 2.4, without units"
        ) from None


def printable(text: object) -> str:
    """Return one line without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def safe_name(text: str) -> str:
    """Return a file name that stays inside its folder, on any system."""
    name = re.sub(r'[\\/:*?"<>|]', "_", printable(text)).strip(". ")
    return name.encode()[:150].decode(errors="ignore") or "unnamed"


def cell(value: object, decimal_mark: str = ".") -> str:
    """No text is taken for a spreadsheet formula."""
    if isinstance(value, str):
        value = printable(value)
        return f"'{value}" if value.lstrip().startswith(_FORMULA) else value
    if isinstance(value, float):
        return f"{value:.6g}".replace(".", decimal_mark)
    return "" if value is None else str(value)


def remove_guard(text: str) -> str:
    """Return a `cell` without the apostrophe that keeps a spreadsheet from calculating it."""
    return text[1:] if text[:1] == "'" and text[1:2] in _FORMULA else text


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()

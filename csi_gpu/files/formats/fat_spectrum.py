"""A fat's spectrum from a text file: the shift and the weight of each peak."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from csi_gpu.files.common.text import read_text
from csi_gpu.files.scan import FileError
from csi_gpu.model.species import MAIN_FAT_PPM, WATER_PPM, Species

# A spreadsheet's error, such as #DIV/0!, begins no comment.
_COMMENT = re.compile(r"(#(?![\w/#]*[!?]|n/?[av]\b|#*[,;\t])|//|^\s*%).*")
_UNIT = re.compile(r"(?<=\d)\s*(ppm|%)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_MAIN_PEAK_PPM = 0.6  # around its usual place; no temperature or composition moves it further
_WIDEST_PPM = 6.0  # from water
_REMEDY = "Write a line for each peak, with its shift from water in ppm and its weight: -3.4 0.69"


def read_fat_spectrum(path: Path) -> Species:
    """The shifts are from water, or on the spectroscopist's scale. The main peak tells which."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
    table = _read_table(path)
    readings = [table.T] if table.shape[1] == 2 else []
    if len(table) == 2:  # a row of shifts, and one of weights
        readings.append(table)
    if not readings:
        raise FileError(path, f"its lines have {table.shape[1]} numbers each", _REMEDY)
    for first, second in readings:
        if fat := _make_fat(first, second) or _make_fat(second, first):
            return fat
    cause = (
        f"its largest peak lies neither near {-MAIN_FAT_PPM:g} ppm, as from water, nor near "
        f"{WATER_PPM - MAIN_FAT_PPM:g} ppm, or it has a negative weight or a far peak"
    )
    raise FileError(path, cause, _REMEDY)


def _make_fat(shifts: np.ndarray, weights: np.ndarray) -> Species | None:
    if weights.min() < 0 or not 0 < weights.sum() < np.inf:
        return None
    for water in (0.0, WATER_PPM):
        ppm = np.round(shifts - water, 9)
        is_in_place = abs(ppm[weights.argmax()] + MAIN_FAT_PPM) <= _MAIN_PEAK_PPM
        if is_in_place and np.abs(ppm).max() <= _WIDEST_PPM:
            return Species("fat", ppm.tolist(), weights.tolist())
    return None


def _read_table(path: Path) -> np.ndarray:
    """Titles may come first, and labels beside the numbers."""
    text = unicodedata.normalize("NFKC", read_text(path)).casefold().strip("\x00\x1a")
    text = re.sub("[−–‐]", "-", text)
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = _COMMENT.sub("", line)
        row = _find_numbers(line)
        if not rows and len(row) < 2:
            _require_title(path, number, line)
        elif rows and len(row) != len(rows[0]) and re.search(r"\w", line):
            raise FileError(path, f"its line {number} is {line[:40]!r}", _REMEDY)
        elif row:
            rows.append(row)
    if not rows:
        raise FileError(path, "it lists no peak", _REMEDY)
    return np.array(rows)


def _require_title(path: Path, number: int, line: str) -> None:
    """A first peak that lacks a number must not pass for one."""
    if re.search(r"(?<![\d.])\d[.,]\d+(?![\d.])", line) and not re.search(r"\d ?t\b", line):
        raise FileError(path, f"its line {number} is {line[:40]!r}", _REMEDY)


def _find_numbers(line: str) -> list[float]:
    """Commas are decimal ones if something else parts the numbers, and no point is used."""
    line = _UNIT.sub("", line)
    if "." not in line and re.search(r'\d"?[\s;|]+"?[-+]?\d|"[-+]?\d+,\d+"', line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    words = re.split(r"""[][\s,;|:=(){}"']+""", line)
    return [float(word) for word in words if _NUMBER.fullmatch(word)]

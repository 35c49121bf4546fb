"""Echo times from a text file, as people write them down."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from csi_gpu.files.common.text import parse_numbers, read_text
from csi_gpu.files.scan import FileError

_COMMENT = re.compile(r"(#|%|//).*")
_LABEL = re.compile(r"^\W*(te|echo)[^:=]{0,40}[:=]")
_TITLE = re.compile(r"(?!\d+\s*[.,;\t]).*[^\W\d_]{2}")
_UNIT = re.compile(r"(?<![a-zμ])(ms|msec|milliseconds|s|sec|seconds|[uμ]s|microseconds)(?![a-z])")
_PER_SECOND = {"ms": 1e3, "mil": 1e3, "s": 1.0, "us": 1e6, "μs": 1e6, "mic": 1e6}
_REMEDY = "Write one list of milliseconds, such as 1.2 2.4, after any title; begin comments with #"


def read_echo_times(path: Path) -> np.ndarray:
    """Read them in seconds. The file holds milliseconds, unless it names another unit."""
    text = unicodedata.normalize("NFKC", read_text(path)).casefold().replace("'s", "")
    rows: list[str] = []
    for number, line in enumerate(text.strip("\x00\x1a").splitlines(), 1):
        rest = _UNIT.sub("", _LABEL.sub("", _COMMENT.sub("", line)))
        rest = re.sub(r"[][(){}\"']", " ", rest).strip(" \t,;")
        if not rows and _TITLE.match(rest):
            continue
        if re.search(r"[^-+.,;e\d\s]", rest):
            raise FileError(path, f"its line {number} is {line[:40]!r}", _REMEDY)
        rows += [rest] if re.search(r"\d", rest) else []
    try:
        times = parse_numbers(rows)
    except ValueError as error:
        raise FileError(path, str(error).rpartition("; write")[0], _REMEDY) from error
    units = {
        v for word in _UNIT.findall(text) for key, v in _PER_SECOND.items() if word.startswith(key)
    }
    if not times:
        raise FileError(path, "it holds no echo times", _REMEDY)
    numbers = list(range(1, len(rows) + 1))
    if len(rows) > 1 and len(times) == 2 * len(rows) and numbers in (times[::2], times[1::2]):
        times = times[times[::2] == numbers :: 2]  # the other column numbers the echoes
    elif len(rows) > 1 and times == numbers and "." not in "".join(rows):
        raise FileError(path, "it only counts the echoes", "Write their times, as 1.0 2.0")
    return np.array(times) / (units.pop() if len(units) == 1 else 1e3)

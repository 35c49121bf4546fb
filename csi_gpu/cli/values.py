"""From typed words to the library's values. Nothing heavy is imported before it is needed."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

import csi_gpu

SWITCH: dict[str, bool | str] = {"auto": "auto", "yes": True, "no": False}
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number; use a decimal point and no unit"
        ) from None


def numbers(words: Sequence[str]) -> list[float]:
    from csi_gpu.files.common.text import parse_numbers

    return parse_numbers(words)


def bound(text: str) -> float | str | None:
    words = {"auto": "auto", "none": None}
    return words[text.lower()] if text.lower() in words else number(text)


def size(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?) ?([kmgt]?)(i?)b?", text.strip().lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write it as 500MB or 2.5GB")
    unit = 1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]]
    return int(float(found[1]) * unit)


def species(words: Sequence[str]) -> list[str]:
    names = (name for word in words for name in word.split(",") if name.strip())
    return [csi_gpu.Species.preset(name).name for name in names]


def seconds(words: Sequence[str]) -> list[float]:
    """Convert from milliseconds."""
    times = numbers(words)
    if times and (0 < max(times) < 0.1 or max(times) >= 500):
        unit = "seconds" if max(times) < 0.1 else "microseconds"
        raise ValueError(
            f"--echo-times-ms reach {max(times):g}, which looks like {unit}; pass milliseconds."
        )
    return [time / 1000 for time in times]


def echo_times(words: Sequence[str]) -> list[float] | Path:
    names_file = len(words) == 1 and any(Path(words[0] + end).is_file() for end in ("", ".cfl"))
    return Path(words[0]) if names_file else seconds(words)


def shape(text: str) -> tuple[int, ...]:
    """256x256x64 is x, y and z, so the array's shape is (64, 256, 256). One number is a square."""
    sizes = text.lower().replace("×", "x").split("x")
    if len(sizes) > 3 or not all(size.isdecimal() and int(size) for size in sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it as 256x256 or 256x256x64")
    found = tuple(map(int, reversed(sizes)))
    return found * 2 if len(found) == 1 else found

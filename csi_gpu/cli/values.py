"""From typed words to the library's values. Nothing heavy is imported before it is needed."""

import argparse
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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
    typed = (name for word in words for name in word.split(",") if name.strip())
    return [csi_gpu.Species.preset(name).name for name in typed]


def names(words: Sequence[str]) -> list[str]:
    return re.findall(r"[^\s,]+", " ".join(words).lower())


def counts(words: Sequence[str]) -> list[int]:
    """Read numbers and ranges, such as 1 3-5."""
    found: list[int] = []
    for word in names(words):
        ends = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", word)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span:
            raise ValueError(f"--echoes has {word!r}; write numbers and ranges, such as 1 3-5.")
        found += span
    return found


def spectrum(text: str) -> "csi_gpu.Species":
    from csi_gpu.files.common.text import printable
    from csi_gpu.files.formats.fat_spectrum import read_fat_spectrum

    try:
        return read_fat_spectrum(Path(text).expanduser())
    except (ValueError, OSError) as error:
        raise argparse.ArgumentTypeError(printable(error)) from None


def describe_spectrum(fat: "csi_gpu.Species | None") -> dict[str, Any] | None:
    """A file's peaks are stored, and not its path."""
    return None if fat is None else {"shifts_ppm": fat.shifts_ppm, "weights": fat.weights}


def choose_species(options: argparse.Namespace) -> "list[str | csi_gpu.Species]":
    """A spectrum from a file takes the place and the name of the one fat."""
    chosen = species(options.species)
    if options.fat_spectrum_file is None:
        return list(chosen)
    fats = [name for name in chosen if csi_gpu.Species.preset(name).is_fat]
    if len(fats) != 1:
        raise ValueError("--fat-spectrum-file replaces one fat; pass --species with exactly one.")
    fat = dataclasses.replace(options.fat_spectrum_file, name=fats[0])
    return [fat if name in fats else name for name in chosen]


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

"""Loose NIfTI files that are told apart only by the numbers in their names."""

import re
from collections.abc import Sequence
from typing import TypeVar

Item = TypeVar("Item")

BY_NUMBERS = "Files whose names differ only in numbers were taken as the echoes, in that order."
_TIME = re.compile(r"(?<![a-z])te[-_ =]?(\d+(\.\d+)?)")
_NUMBER = re.compile(r"\d+(\.\d+)?")


def remove_last_number(name: str) -> str:
    """brkraw ends each echo's name in -01, -02 and so on."""
    return name.rstrip("0123456789")


def remove_numbers(name: str) -> str:
    return _NUMBER.sub("", name).strip("-_ .")


def rank(name: str) -> list[float]:
    """An echo time in the name counts first, since the scans may have been taken in any order."""
    times = [float(found[1]) for found in _TIME.finditer(name)]
    return times + [float(found[0]) for found in _NUMBER.finditer(name)]


def deal_out(files: list[Item], places: Sequence[int]) -> list[list[Item]]:
    """Split files in order into two parts, given the places of one echo's two files.

    The parts either alternate or follow each other. If they do neither, none is returned.
    """
    half = len(files) // 2
    if len(set(places)) < 2:
        return []
    if places[0] // 2 == places[1] // 2:
        return [files[place % 2 :: 2] for place in places]
    if places[0] % half == places[1] % half:
        return [files[:half] if place < half else files[half:] for place in places]
    return []

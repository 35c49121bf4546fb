"""Loose NIfTI files, which only the numbers in their names make the echoes of one scan."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import replace

from csi_gpu.files.assembly.images import group_by
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.nifti_files import NiftiFile
from csi_gpu.files.formats.nifti_names import Name
from csi_gpu.files.formats.nifti_volumes import open_volume
from csi_gpu.files.scan import FileError

BY_NUMBERS = "Files whose names differ only in numbers were taken as the echoes, in that order."
_TIME = re.compile(r"(?<![a-z])te[-_ =]?(\d+(\.\d+)?)")
_NUMBER = re.compile(r"\d+(\.\d+)?")


def join_loose(files: Sequence[NiftiFile], request: Request) -> list[NiftiFile]:
    """Make a series of each family that has one file for each of the given echo times."""
    joined = []
    for family in group_by(
        files, lambda file: (file.path.parent, _remove_numbers(file.plain_name), file.component)
    ):
        joined += number_in_order(_sort(family)) if _is_one_scan(family, request) else family
    return joined


def find_relatives(own: NiftiFile, files: Sequence[NiftiFile]) -> list[NiftiFile]:
    """Their names differ in the number at the end, as brkraw's do, or else in any numbers."""
    for remove in (_remove_last_number, _remove_numbers):
        same = [file for file in files if remove(file.plain_name) == remove(own.plain_name)]
        if len(same) > 1 and not _names_a_subject(own):
            return [replace(file, is_loose=True) for file in _sort(same)]
    return [own]


def deal_out(files: list[NiftiFile], places: Sequence[int]) -> list[list[NiftiFile]]:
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


def number_in_order(files: Sequence[NiftiFile]) -> list[NiftiFile]:
    stem = _remove_numbers(files[0].name.stem)
    return [
        replace(file, name=Name(stem, echo), number=None, echo=echo, is_loose=True)
        for echo, file in enumerate(files, start=1)
    ]


def is_one_volume(file: NiftiFile, request: Request) -> bool:
    return math.prod(open_volume(file.path, request)[0].shape[3:]) == 1


def _is_one_scan(family: Sequence[NiftiFile], request: Request) -> bool:
    stems = {file.name.stem for file in family}
    if not len(family) == len(stems) == request.count_given_times():
        return False
    if any(file.times or file.number is not None or _names_a_subject(file) for file in family):
        return False
    with contextlib.suppress(FileError):  # it is reported with its series
        return all(is_one_volume(file, request) for file in family)
    return False


def _names_a_subject(file: NiftiFile) -> bool:
    return file.plain_name.startswith("sub-")


def _sort(files: Sequence[NiftiFile]) -> list[NiftiFile]:
    """An echo time in the name counts first, since the scans may have been taken in any order."""

    def rank(file: NiftiFile) -> list[float]:
        times = [float(found[1]) for found in _TIME.finditer(file.plain_name)]
        return times + [float(found[0]) for found in _NUMBER.finditer(file.plain_name)]

    return sorted(files, key=rank)


def _remove_last_number(name: str) -> str:
    return name.rstrip("0123456789")


def _remove_numbers(name: str) -> str:
    return _NUMBER.sub("", name).strip("-_ .")

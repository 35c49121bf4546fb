"""The region tables, as `separate --labels` and `measure` both make them."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from csi_gpu.files.measuring import erode_all
from csi_gpu.files.reading.labels import Region, load_regions
from csi_gpu.files.reading.regions import Space
from csi_gpu.files.writing import region_table
from csi_gpu.files.writing.region_table import Row
from csi_gpu.files.writing.results import MEASUREMENTS
from csi_gpu.separation.result import Result

REGIONS, BY_SLICE, PICTURE = MEASUREMENTS
NAMES = (REGIONS, BY_SLICE)
_MOST_NOTES = 5


class Tables(NamedTuple):
    whole: list[Row]
    by_slice: list[Row]


def check(options: argparse.Namespace) -> None:
    if options.erode_mm is not None and not (options.labels and options.erode_mm >= 0):
        raise ValueError("--erode-mm takes 0 or more millimetres, together with --labels.")


def load(path: Path, space: Space, options: argparse.Namespace) -> list[Region]:
    return erode_all(load_regions(path, space), space, options.erode_mm)


def measure(
    result: Result, regions: Sequence[Region], space: Space, options: argparse.Namespace
) -> Tables:
    source = region_table.prepare(result, space, options.liver_iron)
    return Tables(
        whole=[region_table.measure_region(region, source) for region in regions],
        by_slice=list(region_table.measure_slices(regions, source)),
    )


def write(folder: Path, tables: Tables) -> None:
    (folder / REGIONS).write_bytes(region_table.encode(tables.whole))
    (folder / BY_SLICE).write_bytes(region_table.encode(tables.by_slice))


def describe_notes(tables: Tables) -> list[str]:
    """Give each distinct sentence once, with the regions that it concerns unless those are all."""
    regions: dict[str, list[str]] = {}
    for row in tables.whole:
        is_of_region = "label" in row
        sentences = re.split(r"(?<=\.) ", row["note"]) if is_of_region else [row["note"]]
        for sentence in filter(None, sentences):
            regions.setdefault(sentence, []).append(str(row.get("region") or row.get("label")))
    lines = [
        note if len(names) == len(tables.whole) else f"Region {', '.join(names)}: {note}"
        for note, names in regions.items()
    ]
    if len(lines) > _MOST_NOTES:
        return [*lines[:_MOST_NOTES], f"{REGIONS} has more notes."]
    return lines

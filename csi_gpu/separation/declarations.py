"""How a map is declared. Saving, loading, the picture and the memory's plan all follow from it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from csi_gpu.backends.types import Array

BOOLEAN = "boolean"  # the unit of a map of flags
_KEY = "map"
_FLAGS_PER_REAL = 4  # in the memory of a single-precision number

Maker = Literal["separate", "fat_composition", "solve"]


class Look(NamedTuple):
    """How a map is drawn in the overview."""

    title: str
    unit: str
    colours: str
    limits: tuple[float, float] | None = None  # by default from zero to what the tissue reaches
    factor: float = 1.0  # from the stored unit to this one
    is_signed: bool = False  # whether those default limits lie to both sides of zero


class MapInfo(NamedTuple):
    unit: str
    since: int  # the first format version that stores it
    look: Look | None = None  # None if it is not drawn
    made_by: Maker = "separate"
    is_stack: bool = False  # complex, with an axis of species or echoes first


def declare_map(unit: str, *, since: int, **more: Any) -> dict[str, MapInfo]:
    """Return the metadata of a dataclass's field that is a map; see `MapInfo`."""
    return {_KEY: MapInfo(unit=unit, since=since, **more)}


def declared_maps(record: Any, format_version: int) -> dict[str, MapInfo]:
    """List the maps among a dataclass's fields, and refuse a declaration that is incomplete."""
    maps = {}
    for field in dataclasses.fields(record):
        if _KEY in field.metadata:
            maps[field.name] = field.metadata[_KEY]
        elif field.type in (Array, Array | None):
            raise TypeError(
                f"{record.__name__}.{field.name} is an array without a unit; write it as "
                "field(default=None, metadata=declare_map(unit, since=version))."
            )
    for name, info in maps.items():
        if info.since > format_version:
            raise ValueError(f"{name} is stored since version {info.since}; raise FORMAT_VERSION.")
    return maps


def count_real_maps(maps: Mapping[str, MapInfo], makers: set[Maker], species: int) -> int:
    """Count how many real maps take as much memory as those that these calls make."""
    count = 0.0
    for info in maps.values():
        if info.made_by not in makers:
            continue
        if info.is_stack:
            count += 2 * species
        else:
            count += 1 / _FLAGS_PER_REAL if info.unit == BOOLEAN else 1
    return math.ceil(count)

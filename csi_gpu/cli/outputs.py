"""Which files `separate` is to write."""

import argparse

from csi_gpu.cli import tables, values
from csi_gpu.files.writing import results
from csi_gpu.files.writing.derived import SERIES
from csi_gpu.files.writing.mrd import MRD
from csi_gpu.files.writing.result_formats import MAT, NPZ, STORED_MAPS
from csi_gpu.model.species import sounds_like_fat
from csi_gpu.separation.result import Result

PICTURE = "overview.png"
SLICES = "slices.png"
THUMBNAIL = "thumbnail.png"
_MAIN_MAPS = ("water", "fat", "pdff", "fieldmap", "r2star")


def choose_maps(options: argparse.Namespace) -> list[str] | None:
    return None if options.maps is None else values.names(options.maps)


def check(options: argparse.Namespace) -> None:
    if (maps := choose_maps(options)) is None:
        return
    if {"npz", "mat"} & set(options.format):
        raise ValueError("npz and mat hold the whole result in one file; leave out --maps.")
    known = _list_possible_maps(options)
    if not maps or not set(maps) <= set(known):
        unknown = " ".join(name for name in maps if name not in known)
        raise ValueError(
            f"--maps has {unknown!r}, which these options and formats do not give; choose from "
            f"{', '.join(known)}."
        )


def describe_unmade(result: Result, options: argparse.Namespace) -> list[str]:
    """Some maps depend on the scan, such as those of the noise."""
    asked = (name for name in choose_maps(options) or () if name in STORED_MAPS)
    unmade = [name for name in asked if getattr(result, name) is None]
    return [f"This fit has no {' and no '.join(unmade)} to write."] if unmade else []


def list_main_files(options: argparse.Namespace) -> list[str]:
    """Name those that are looked for before the work, so that it is not done in vain."""
    maps = choose_maps(options)
    by_format = {
        "nifti": [f"{name}.nii.gz" for name in maps or _MAIN_MAPS],
        "npz": [NPZ],
        "mat": [MAT],
        "dicom": [f"{name}_0001.dcm" for name in maps or ["pdff"]],
        "mrd": [MRD],
    }
    formats = options.format if maps else results.with_whole_copy(options.format)
    names = [name for kind in formats for name in by_format[kind]]
    if not options.no_picture:
        names += [PICTURE, SLICES]
    if options.labels:
        names += tables.NAMES
    return [results.SIDECAR, *names]


def _list_possible_maps(options: argparse.Namespace) -> list[str]:
    species = values.species(options.species)
    makers = {"separate", "fat_composition"} if options.fat_composition else {"separate"}
    maps = [name for name, x in STORED_MAPS.items() if x.made_by in makers and not x.is_stack]
    if any(map(sounds_like_fat, species)):
        maps.append("fat")
    if "nifti" in options.format:
        maps += [f"{name}_phase" for name in species]
    else:
        maps = [name for name in maps if name in SERIES]
    return list(dict.fromkeys([*species, *maps]))

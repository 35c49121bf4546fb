"""The three ways to store a result's arrays. All take them in the API's axis order."""

import functools
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.common.progress import in_parallel
from csi_gpu.files.common.request import Request
from csi_gpu.files.common.text import safe_name
from csi_gpu.files.formats.arrays import npz_variables
from csi_gpu.files.formats.matlab import load_version5
from csi_gpu.files.scan import reading
from csi_gpu.files.writing.nifti import write_image
from csi_gpu.separation.result import DERIVED_MAPS, MAPS

Arrays = Mapping[str, np.ndarray]
Sidecar = Mapping[str, Any]

STORED_MAPS = MAPS | DERIVED_MAPS
VALID = {"pdff": "pdff_valid", "r2star": "r2star_valid"}
NPZ = "result.npz"
MAT = "result.mat"
LEFT_OUT = "left_out"  # the sidecar's list of the maps that were not asked for
_UNLIMITED = Request(max_bytes=1e12)  # every reader still checks a claimed size against the file's


def species_stems(sidecar: Sidecar) -> list[str]:
    """Return a safe, distinct file stem for each species. "fat" is kept for the sum of the fats."""
    species = sidecar["result"]["species"]
    fats = sidecar["result"]["fat_species"]
    maps = {name for name, info in STORED_MAPS.items() if info.since <= sidecar["format_version"]}
    taken = maps | ({"fat"} if fats and list(fats) != ["fat"] else set())
    stems = []
    for name in species:
        stem = safe_name(name)
        while {stem.casefold(), f"{stem}_phase".casefold()} & taken:
            stem += "_"
        taken |= {stem.casefold(), f"{stem}_phase".casefold()}
        stems.append(stem)
    return stems


def list_images(arrays: Arrays, sidecar: Sidecar) -> dict[str, Callable[[], np.ndarray]]:
    """Say how to make each chosen image, so that few are in memory at once.

    Viewers want real images, so each species is a magnitude and a phase in radians.
    """
    images: dict[str, Callable[[], np.ndarray]] = {
        name: array.view for name, array in arrays.items() if name != "concentrations"
    }
    for stem, amount in zip(species_stems(sidecar), arrays["concentrations"], strict=True):
        images[stem] = functools.partial(np.abs, amount)
        images[f"{stem}_phase"] = functools.partial(np.angle, amount)
    if fats := sidecar["result"]["fat_species"]:
        images["fat"] = lambda: np.abs(_add_species(fats, arrays, sidecar))
    return {name: make for name, make in images.items() if name not in sidecar.get(LEFT_OUT, ())}


def _add_species(names: Sequence[str], arrays: Arrays, sidecar: Sidecar) -> np.ndarray:
    places = map(sidecar["result"]["species"].index, names)
    return functools.reduce(np.add, (arrays["concentrations"][place] for place in places))


def affine_of(sidecar: Sidecar) -> np.ndarray:
    sizes = (1.0, 1.0, 1.0, *(sidecar["result"]["voxel_size"] or ()))[-3:]
    return np.array(sidecar["affine"] or np.diag([*sizes[::-1], 1.0]))


def write_nifti(folder: Path, arrays: Arrays, sidecar: Sidecar, progress: bool) -> None:
    images = list_images(arrays, sidecar)
    affine = affine_of(sidecar)

    def write(name: str) -> None:
        write_image(folder / f"{name}.nii.gz", images[name](), affine, bool(sidecar["affine"]))

    in_parallel(write, list(images), "Writing", progress)


def read_nifti(folder: Path, sidecar: Sidecar) -> dict[str, np.ndarray]:
    with forks.postponed():
        from csi_gpu.files.formats.nifti_volumes import open_volume, read_values

    def read(stem: str) -> np.ndarray:
        path = folder / f"{stem}.nii.gz"
        return read_values(path, open_volume(path, _UNLIMITED)[0]).T

    stems = species_stems(sidecar)
    arrays = {
        name: read(name)
        for name in STORED_MAPS
        if name in sidecar["units"] and name != "concentrations"
    }
    return arrays | {
        "concentrations": np.stack([read(s) * np.exp(1j * read(f"{s}_phase")) for s in stems])
    }


def write_npz(folder: Path, arrays: Arrays, sidecar: Sidecar) -> None:
    species = sidecar["result"]["species"]
    fats = sidecar["result"]["fat_species"]
    named = {"water": ["water"] if "water" in species else [], "fat": fats}
    shortcuts = {key: _add_species(own, arrays, sidecar) for key, own in named.items() if own}
    contents: dict[str, Any] = {**arrays, **shortcuts, "sidecar": json.dumps(sidecar)}
    np.savez(folder / NPZ, **contents)


def read_npz(path: Path) -> tuple[dict[str, np.ndarray], Sidecar]:
    with reading(path), zipfile.ZipFile(path) as archive:
        variables = npz_variables(archive, path, _UNLIMITED)
        arrays = {name: variables[name].read() for name in STORED_MAPS if name in variables}
        return arrays, json.loads(str(variables["sidecar"].read()))


def write_mat(folder: Path, arrays: Arrays, sidecar: Sidecar) -> None:
    """Write the ISMRM toolbox's outParams, as (x, y, z), with a field for each further map."""
    with forks.postponed():
        from scipy.io import savemat

    pairs = zip(sidecar["result"]["species"], arrays["concentrations"], strict=True)
    species = np.empty((1, len(arrays["concentrations"])), [("name", object), ("amps", object)])
    for index, (name, c) in enumerate(pairs):
        species[0, index] = (name, c.T)
    maps = {
        _matlab_name(name): array.T for name, array in arrays.items() if name != "concentrations"
    }
    savemat(
        folder / MAT, {"outParams": {"species": species, **maps}, "sidecar": json.dumps(sidecar)}
    )


def read_mat(path: Path) -> tuple[dict[str, np.ndarray], Sidecar]:
    with reading(path):
        variables = load_version5(path, _UNLIMITED)
        fields = variables["outParams"][0, 0]
        arrays = {
            name: fields[_matlab_name(name)].T
            for name in STORED_MAPS
            if _matlab_name(name) in fields.dtype.names
        }
        arrays["concentrations"] = np.stack([amps.T for amps in fields["species"]["amps"].ravel()])
        return arrays, json.loads(str(variables["sidecar"][0]))


def _matlab_name(name: str) -> str:
    return "r2starmap" if name == "r2star" else name

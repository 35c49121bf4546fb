"""Bring labels onto the grid of a scan's maps, as a list of regions."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.files.reading.label_files import Layer, read_layers, to_whole_numbers
from csi_gpu.files.reading.regions import Space, turn_onto
from csi_gpu.files.scan import FileError

_RESAMPLED = "The labels were resampled to the scan's grid."
_BY_INDEX = "The scan has no position in space, so the labels were matched to it voxel by voxel."
_NOTABLE_SHARE = 0.01


class Region(NamedTuple):
    label: int
    name: str  # or empty
    voxels: np.ndarray  # flat indices into a map, ascending
    notes: tuple[str, ...] = ()


def load_regions(path: Path, space: Space) -> list[Region]:
    regions = _number(_find_regions(path, layer, space) for layer in read_layers(path))
    if not regions:
        raise FileError(path, "it labels no voxel", "Check that the segmentation was saved")
    if not any(region.voxels.size for region in regions):
        remedy = "Check that they belong to this scan, or draw them on one of its maps"
        raise FileError(
            path, "the labels miss the scan: their grid lies elsewhere in space", remedy
        )
    return regions


def regions_in(labels: np.ndarray | Mapping[str, np.ndarray], shape: Sequence[int]) -> list[Region]:
    """Take a label image, or a mask for each name, that is on the maps' own grid."""
    arrays = labels.values() if isinstance(labels, Mapping) else [labels]
    for array in arrays:
        if (1, 1, *array.shape)[-len(shape) :] != tuple(shape) or array.size != math.prod(shape):
            raise ValueError(
                f"labels have the shape {array.shape}, but the maps {tuple(shape)}; pass labels on "
                "the maps' grid, or the path of their file."
            )
    if not isinstance(labels, Mapping):
        return list(_split(to_whole_numbers("labels", labels), names={}))
    return [
        Region(label, str(name), np.flatnonzero(to_whole_numbers(name, mask)))
        for label, (name, mask) in enumerate(labels.items(), start=1)
    ]


def erode(region: Region, space: Space, millimetres: float) -> Region:
    """Keep the voxels that are further than that from any outside. The scan's own edge is none."""
    with forks.postponed():
        from scipy import ndimage

    if space.voxel_size is None or len(space.voxel_size) < sum(n > 1 for n in space.shape):
        raise ValueError(
            "Erosion needs one slice or volume with a voxel size; separate it with voxel_size "
            "(--voxel-size)."
        )
    inside = np.zeros(space.shape, np.uint8)
    inside.flat[region.voxels] = 1
    for tight in ndimage.find_objects(inside):
        box = tuple(slice(max(cut.start - 1, 0), cut.stop + 1) for cut in tight)
        if not inside[box].all():
            sizes = (1.0, 1.0, *space.voxel_size)[-3:]
            inside[box] = ndimage.distance_transform_edt(inside[box], sizes) > millimetres
    notes = (*region.notes, f"The labels were eroded by {millimetres:g} mm, and the volumes too.")
    return region._replace(voxels=np.flatnonzero(inside), notes=notes)


def paint(regions: Sequence[Region], shape: Sequence[int]) -> np.ndarray:
    """Give each voxel the place of its region in the list, from 1. Small ones lie on top."""
    image = np.zeros(shape, np.int32)
    for place in sorted(range(len(regions)), key=lambda place: -regions[place].voxels.size):
        image.flat[regions[place].voxels] = place + 1
    return image


def _split(values: np.ndarray, names: Mapping[int, str]) -> Iterator[Region]:
    labelled = np.flatnonzero(values)
    own = values.ravel()[labelled]
    for label in np.unique(own).tolist():
        yield Region(label, names.get(label, ""), labelled[own == label])


def _number(layers: Iterable[list[Region]]) -> list[Region]:
    """Keep the labels if they are distinct. Otherwise count them, and an empty layer as one."""
    by_layer = list(layers)
    regions = [region for layer in by_layer for region in layer]
    labels = [region.label for region in regions]
    are_masks = len(by_layer) > 1 and set(labels) == {1}
    if len(set(labels)) == len(labels) and not are_masks:
        return regions
    counted = []
    first = 1
    for layer in by_layer:
        counted += [region._replace(label=n) for n, region in enumerate(layer, start=first)]
        first += max(len(layer), 1)
    return counted


def _find_regions(path: Path, layer: Layer, space: Space) -> list[Region]:
    if layer.affine is None or space.affine is None:
        if layer.values.shape != space.shape:
            lacking = "it has" if layer.affine is None else "the scan has"
            cause = (
                f"its grid is {layer.values.shape}, but the scan's is {space.shape} along z, y and "
                f"x, and {lacking} no position in space"
            )
            raise FileError(path, cause, "Resample it to the scan")
        notes = () if layer.affine is None else (_BY_INDEX,)
        return [region._replace(notes=notes) for region in _split(layer.values, layer.names)]
    turned = turn_onto(space, layer.values, layer.affine)
    if turned is not None:
        return list(_split(turned, layer.names))
    has_no_position = np.array_equal(np.abs(layer.affine), np.eye(4))
    if has_no_position and sorted(layer.values.shape) == sorted(space.shape):
        cause = "it has the scan's shape, but has lost its position in space"
        raise FileError(path, cause, "Save it with the affine of one of the maps")
    return list(_resample(layer, np.linalg.solve(layer.affine, space.affine), space.shape))


def _resample(layer: Layer, to_layer: np.ndarray, shape: tuple[int, ...]) -> Iterator[Region]:
    """Give each of the scan's voxels the label at its centre. `to_layer` acts on (x, y, z, 1)."""
    with forks.postponed():
        from scipy import ndimage

    if not layer.values.any():
        return
    resampled = ndimage.affine_transform(
        layer.values.T, to_layer, output_shape=shape[::-1], order=0, mode="grid-constant"
    )
    landed = {region.label: region.voxels for region in _split(resampled.T, names={})}
    to_scan = np.linalg.inv(to_layer)
    for region in _split(layer.values, layer.names):
        own = np.array(np.unravel_index(region.voxels, layer.values.shape)[::-1])
        places = to_scan[:3, :3] @ own + to_scan[:3, 3:]
        is_outside = (places < -0.5) | (places > np.array(shape[::-1])[:, None] - 0.5)
        share = is_outside.any(axis=0).mean()
        notes = [_RESAMPLED]
        if share > _NOTABLE_SHARE:
            notes.append(f"{share:.0%} of the region lies outside the scan.")
        yield region._replace(
            voxels=landed.get(region.label, region.voxels[:0]), notes=tuple(notes)
        )

"""Give any input the axes (item, z, y, x), and join the results of its groups in its own shape."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from csi_gpu.backends.types import Array, array_namespace, is_array
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.trees import Tree, map_leaves
from csi_gpu.data.echoes import Echoes
from csi_gpu.data.items import runs_in, take_items
from csi_gpu.data.sampling import each_map
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.model.signal_model import time_order
from csi_gpu.pipeline.setup.coils import combine_coils
from csi_gpu.pipeline.setup.group import GroupResult, Report
from csi_gpu.pipeline.setup.settings import GivenMaps, Settings


def arrange_echoes(values: Array, mask: Array | None, settings: Settings) -> Echoes:
    """Coils are combined on the way."""
    xp = array_namespace(values)
    shape = settings.four_axes
    order = time_order(settings.fitting.model)
    mask = arrange_maps(mask, settings)
    if settings.coil_axis is None:
        return Echoes(values=xp.reshape(values, (len(order), *shape)), order=order, mask=mask)
    coils_second = xp.moveaxis(values, settings.coil_axis, 1)
    by_coil = xp.reshape(coils_second, (len(order), -1, *shape))
    return combine_coils(Echoes(values=xp.moveaxis(by_coil, 1, 2), order=order, mask=mask))


def arrange_maps(tree: Tree, settings: Settings) -> Tree:
    """Give four axes to each of the caller's maps in a record."""

    def arrange(x: Array) -> Array:
        return array_namespace(x).reshape(x, settings.four_axes) if is_array(x) else x

    return map_leaves(arrange, tree)


def take_given(given: GivenMaps, items: np.ndarray) -> GivenMaps:
    return each_map(lambda x: take_items(x, items), given)


def join_results(results: Iterable[GroupResult], settings: Settings) -> GroupResult:
    """Copy each group's maps as it comes, so that only one group's lie beside the whole."""
    count = math.prod(settings.items)
    maps = None
    reports: dict[int, Report] = {}
    fitted_voxels = 0
    for result in results:
        maps = result.maps if len(result.items) == count else _fill_in(maps, result, count)
        reports.update(zip(result.items.tolist(), result.reports, strict=True))
        fitted_voxels += result.fitted_voxels
        del result
    assert maps is not None
    return GroupResult(
        items=np.arange(count),
        maps=_restore_shape(maps, settings.shape),
        reports=[reports[item] for item in range(count)],
        fitted_voxels=fitted_voxels,
    )


def merge_notes(texts: Sequence[Sequence[str]], items: tuple[int, ...]) -> list[str]:
    """Give each distinct text once, with the items that it concerns unless those are all."""
    places: dict[str, list[str]] = {}
    for item, own in enumerate(texts):
        for text in own:
            index = np.unravel_index(item, items) if items else ()
            places.setdefault(text, []).append(str(list(map(int, index))))
    return [
        text if len(found) == len(texts) else f"Item {', '.join(found)}: {text}"
        for text, found in places.items()
    ]


def _restore_shape(maps: Maps, shape: tuple[int, ...]) -> Maps:
    reshape = array_namespace(maps.r2star).reshape
    restored = {
        name: reshape(x, shape if x.ndim == 4 else (-1, *shape))
        for name, x in maps._asdict().items()
        if x is not None
    }
    return maps._replace(**restored)


def _fill_in(whole: Maps | None, result: GroupResult, count: int) -> Maps:
    space = [slice(None)] * 3

    def make(own: Array) -> Array:
        return arrays.empty_like(own, (*own.shape[:-4], count, *own.shape[-3:]))

    def fill(own: Array, target: Array) -> Array:
        start = 0
        for run in runs_in(result.items):
            stop = start + run.stop - run.start
            arrays.copy_into(own[(..., slice(start, stop), *space)], target, (..., run, *space))
            start = stop
        return target

    return map_leaves(fill, result.maps, whole or map_leaves(make, result.maps))

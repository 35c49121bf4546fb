"""Give any input the axes (item, z, y, x), and its maps their shape back."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from array_api_compat import device

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import Echoes
from csi_gpu.data.items import of_items, runs
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.model.signal_model import time_order
from csi_gpu.pipeline.setup.coils import combine_coils
from csi_gpu.pipeline.setup.settings import GivenMaps, Settings


def as_items(echoes: Array, settings: Settings, mask: Array | None) -> Echoes:
    """Coils are combined on the way."""
    xp, shape, coil_axis = array_namespace(echoes), settings.four_axes, settings.coil_axis
    order, mask = time_order(settings.fitting.model), map_as_items(mask, shape)
    if coil_axis is None:
        return Echoes(xp.reshape(echoes, (len(order), *shape)), order, mask)
    coils_second = xp.moveaxis(echoes, coil_axis, 1)
    by_coil = xp.reshape(coils_second, (len(order), -1, *shape))
    return combine_coils(Echoes(xp.moveaxis(by_coil, 1, 2), order, mask))


def map_as_items(x: Any, shape: tuple[int, ...]) -> Any:
    """What is no map comes back as it is."""
    return array_namespace(x).reshape(x, shape) if _is_map(x) else x


def given_for(given: GivenMaps, items: np.ndarray) -> GivenMaps:
    return GivenMaps._make(of_items(x, items) if _is_map(x) else x for x in given)


def joined(groups: Iterable[tuple[np.ndarray, Maps]], settings: Settings) -> Maps:
    """The maps of each group of items, as maps of the input's shape."""
    count, shape, whole = math.prod(settings.items), settings.shape, None
    for items, maps in groups:
        if len(items) == count:
            whole = maps
            continue
        whole = whole or Maps._make(x if x is None else _with_items(x, count) for x in maps)
        _fill(whole, maps, items)
        del maps
    assert whole is not None
    xp = array_namespace(whole.r2star)
    return Maps._make(x if x is None else xp.reshape(x, (*x.shape[:-4], *shape)) for x in whole)


def by_item(texts: Sequence[Sequence[str]], items: tuple[int, ...]) -> list[str]:
    """Each distinct text once, with the items that it concerns unless those are all."""
    places: dict[str, list[str]] = {}
    for item, own in enumerate(texts):
        for text in own:
            index = np.unravel_index(item, items) if items else ()
            places.setdefault(text, []).append(str(list(map(int, index))))
    return [
        text if len(found) == len(texts) else f"Item {', '.join(found)}: {text}"
        for text, found in places.items()
    ]


def _is_map(x: Any) -> bool:
    return not isinstance(x, str | None)


def _with_items(x: Array, count: int) -> Array:
    shape = (*x.shape[:-4], count, *x.shape[-3:])
    return array_namespace(x).empty(shape, dtype=x.dtype, device=device(x))


def _fill(whole: Sequence[Any], maps: Sequence[Any], items: np.ndarray) -> None:
    done = 0
    for run in runs(items):
        source = slice(done, done := done + run.stop - run.start)
        for target, x in zip(whole, maps, strict=True):
            if x is not None:
                target[..., run, :, :, :] = x[..., source, :, :, :]

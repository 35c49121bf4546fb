"""Warn of the large regions of tissue that the maps of validity leave out, by their cause."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array
from csi_gpu.compiler.eager import along
from csi_gpu.compiler.language import Planes
from csi_gpu.data.items import of_items
from csi_gpu.data.sampling import in_three, part, summed
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.quality import counting
from csi_gpu.model.decay import FAST
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.quality.sample import Counts, Sample
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned


class _Item(NamedTuple):
    """One item's sample, on the host. The first four mark the voxels left out for a cause."""

    silicone: np.ndarray
    without_r2star: np.ndarray
    without_pdff: np.ndarray
    swapped: np.ndarray
    tissue: np.ndarray
    visible: np.ndarray
    fast_decay: np.ndarray
    r2star: np.ndarray
    has_r2star: np.ndarray
    field: np.ndarray


def left_out(maps: Maps, sample: Sample, mask: Array | None) -> tuple[Planes, Array]:
    """The marks of an `_Item` and their sums, on the device."""
    whole = (maps.pdff_valid, maps.r2star_valid, maps.fast_decay, maps.silicone, mask)
    reasons: list[Any] = [x if x is None else part(x, sample.where) for x in whole]
    planes, sums = counting.left_out(sample.visible, sample.doubtful, *reasons)
    return planes, summed(sums)


def about_regions(
    maps: Maps, planes: Planes, sums: np.ndarray, sample: Sample, seen: Counts, fitting: Fitting
) -> dict[int, list[str]]:
    """For each item, the largest region of each cause, from what was `left_out`."""
    if is_two_point(fitting.model):  # only the field ever decides, as its own note says
        return {}
    shape, size = tuple(maps.r2star.shape[1:]), math.prod(sample.visible.shape[1:])
    counts, (tissue, unseen) = sums[:-2], sums[-2:]
    # A mask must not make a region large, so half of what it hides counts as tissue.
    least = np.minimum(tuned.LARGE_REGION * (tissue + unseen / 2), tuned.ALL_IN_DOUBT * tissue)
    least = np.maximum(least, tuned.FEWEST_VOXELS * size / math.prod(shape))
    doubtful, visible = seen.doubtful, seen.visible
    is_noise = (doubtful > tuned.ALL_IN_DOUBT * visible) & (visible < tuned.HARDLY_ANY * size)
    note = "Hardly any voxel stands out from the noise, so the maps mean little. Check the data."
    notes = {item: [note] for item in np.flatnonzero(is_noise).tolist()}
    if (which := np.flatnonzero((counts.max(axis=0) >= least) & ~is_noise)).size:
        whole = maps.fast_decay, maps.r2star, maps.r2star_valid, maps.fieldmap
        others = (part(x, sample.where) for x in whole)
        on_host = (to_host(of_items(x, which)) for x in (*planes, sample.visible, *others))
        for item, *found in zip(which.tolist(), *on_host, strict=True):
            notes[item] = list(_notes(_Item(*found), least[item], sample, shape, fitting))
    return notes


def _notes(
    item: _Item, least: float, sample: Sample, shape: tuple[int, ...], fitting: Fitting
) -> Iterator[str]:
    def place(region: np.ndarray) -> str:
        share = np.count_nonzero(region & item.tissue) / np.count_nonzero(item.tissue)
        return f"in {share:.0%} of the tissue, at {_extent(region, sample, shape)}"

    if (region := next(_regions(item.silicone, least / 2), None)) is not None:
        yield (
            f"The signal has the frequency of silicone {place(region)}, where the maps are not "
            "valid. If that is an implant, add silicone to the species (--species water fat "
            "silicone)."
        )
    fast = (item.fast_decay > 0) & ~item.silicone & _body(item.visible)
    # `_is_iron` asks for a thick region itself, so this need not wear away a faint organ's rim.
    candidates = _regions(fast, least, width=3) if _is_organ(fast, item, shape) else ()
    iron = next((r for r in candidates if _is_iron(r & fast, item, shape)), None)
    if iron is not None:
        yield _about_iron(iron & fast, item, place(iron), fitting)
    for region in _regions(item.swapped, least):
        if (fitting.search.has_ties or fitting.search.polls_regions) and _is_held(
            region, item, fitting
        ):
            continue
        if not _is_iron(region, item, shape):
            yield (
                f"The species may be swapped {place(region)}: the data there cannot decide, or "
                "speak against the choice. Look at the swap confidence. An initial_fieldmap "
                "corrects a swap."
            )
        elif iron is None:
            yield _about_iron(region, item, place(region), fitting)
        break


def _body(visible: np.ndarray) -> np.ndarray:
    """The voxels with visible tissue on all four sides in their slice: no ringing in the air."""
    inside = np.ones_like(visible)
    for axis in (-1, -2):
        if visible.shape[axis] > 1:
            inside &= np.logical_or.accumulate(visible, axis)
            inside &= np.flip(np.logical_or.accumulate(np.flip(visible, axis), axis), axis)
    return inside


def _is_iron(region: np.ndarray, item: _Item, shape: tuple[int, ...]) -> bool:
    """Whether it decays fast, loses much of its PDFF, and is an organ."""
    loses_pdff = (item.without_pdff | item.swapped)[region].mean() >= 0.25
    return loses_pdff and _decay(region, item) >= FAST / 2 and _is_organ(region, item, shape)


def _is_organ(region: np.ndarray, item: _Item, shape: tuple[int, ...]) -> bool:
    """Whether it is thick, or nearly all of the tissue."""
    with forks.postponed():
        from scipy import ndimage

    density = np.divide(region.shape[1:], shape[1:])
    square = np.ceil(tuned.ORGAN * max(shape[1:]) * density).astype(int)
    fill = ndimage.uniform_filter(1.0 * region, (1, *square), mode="constant").max()
    return bool(max(fill, region.sum() / item.tissue.sum()) > tuned.FULL)


def _decay(region: np.ndarray, item: _Item) -> float:
    """The median of what is known: a valid R2*, a lower bound, or else zero."""
    known = np.where(item.fast_decay > 0, item.fast_decay, item.r2star * item.has_r2star)
    return float(np.median(known[region]))


def _about_iron(region: np.ndarray, item: _Item, place: str, fitting: Fitting) -> str:
    r2star = _decay(region, item)
    earlier = min(tuned.DECAY_PER_ECHO / r2star, 0.75 * float(fitting.model.echo_times.min()))
    remedy = f"A first echo and a spacing of {1000 * earlier:.1f} ms or less would do better."
    if item.without_r2star[region].mean() < 0.4:
        return (
            f"Fast decay, as from iron, hides the fat {place}: R2* is about {round(r2star, -1):.0f}"
            f"/s there, and PDFF is often not valid. {remedy}"
        )
    return (
        f"The decay, as from iron, is too fast for these echoes {place}. R2* is at least "
        f"{round(r2star, -1):.0f}/s there, and neither it nor PDFF is valid. {remedy}"
    )


def _regions(marked: np.ndarray, least: float, width: int = 5) -> Iterator[np.ndarray]:
    """The large ones, largest first. A voxel counts if most of a square of that `width` do."""
    if np.count_nonzero(marked) < least:
        return
    with forks.postponed():
        from scipy import ndimage

    # Every scan misfits along thin rims.
    labels = ndimage.label(ndimage.uniform_filter(1.0 * marked, (1, width, width)) > 0.5)[0]
    sizes = np.bincount(labels.ravel())[1:]
    for label in np.argsort(-sizes)[: np.count_nonzero(sizes >= least)] + 1:
        yield labels == label


def _is_held(region: np.ndarray, item: _Item, fitting: Fitting) -> bool:
    """Where a tie is to be expected, a field that runs on smoothly into sure tissue settles it."""
    region, sure, field = region & item.swapped, item.tissue & ~item.swapped, item.field
    borders = jumps = 0
    for axis in (-3, -2, -1):
        before, after = (along(axis, cut) for cut in (slice(None, -1), slice(1, None)))
        border = (region[before] & sure[after]) | (sure[before] & region[after])
        steps = np.abs(np.diff(field, axis=axis))[border | (region[before] & region[after])]
        borders += int(np.count_nonzero(border))
        jumps += int(np.count_nonzero(steps > tuned.JUMP * fat_shift(fitting.field_strength)))
    is_anchored = np.count_nonzero(sure) > tuned.SURE_TO_HOLD * np.count_nonzero(region)
    return bool(is_anchored) and jumps < tuned.FEW_JUMPS * borders


def _extent(region: np.ndarray, sample: Sample, shape: tuple[int, ...]) -> str:
    places = (
        np.arange(n)[cut][found]
        for n, cut, found in zip(shape, in_three(sample.where), np.nonzero(region), strict=True)
    )
    return ", ".join(
        f"{name} {place.min()} to {place.max()}"
        for name, place, n in zip("zyx", places, shape, strict=True)
        if n > 1
    )

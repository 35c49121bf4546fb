"""Warn of the large regions of tissue that the maps of validity leave out, by their cause."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array
from csi_gpu.compiler.arrays import dense
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.compiler.eager import along
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import Index, in_three, part
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.quality import counting
from csi_gpu.kernels.quality.counting import Counts, Marks
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.quality.places import LOWER_BOUND, SWAPPED, describe_place
from csi_gpu.pipeline.quality.sample import Sample
from csi_gpu.pipeline.quality.validity import Reasons
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned

_ONLY_NOISE = "Hardly any voxel stands out from the noise, so the maps mean little. Check the data."


class LeftOut(NamedTuple):
    """Maps of the sample, on the device."""

    marks: Marks
    visible: Array
    fast_decay: Array


class _Item(NamedTuple):
    """One item's sample, on the host."""

    marks: Marks
    visible: np.ndarray
    fast_decay: np.ndarray
    r2star: np.ndarray
    has_r2star: np.ndarray
    field: np.ndarray
    where: Index
    shape: tuple[int, ...]  # of the whole item


class Regions(NamedTuple):
    """What `describe_regions` looks at."""

    maps: Maps
    left_out: LeftOut
    where: Index  # the sample
    marked: Marks  # each item's counts in it, on the host
    seen: Counts  # likewise


def mark_left_out(
    maps: Maps, reasons: Reasons, sample: Sample, mask: Array | None
) -> tuple[LeftOut, Array]:
    """Also return a stack of the marks' counts."""
    fast_decay = dense(part(reasons.fast_decay, sample.where))
    assert maps.pdff_valid is not None
    assert maps.r2star_valid is not None
    marks, counts = counting.left_out(
        sample.visible,
        sample.doubtful,
        pdff_valid=part(maps.pdff_valid, sample.where),
        r2star_valid=part(maps.r2star_valid, sample.where),
        fast_decay=fast_decay,
        silicone=part(reasons.silicone, sample.where),
        mask=part(mask, sample.where),
    )
    return LeftOut(marks=marks, visible=sample.visible, fast_decay=fast_decay), finish_sums(counts)


def describe_regions(regions: Regions, fitting: Fitting) -> dict[int, list[str]]:
    """Name, in each item that has any, the largest region of each cause."""
    if is_two_point(fitting.model):  # only the field ever decides, as its own note says
        return {}
    marked = regions.marked
    seen = regions.seen
    sampled = math.prod(regions.left_out.visible.shape[1:])
    fewest = tuned.LARGE_REGION_VOXELS * sampled / math.prod(regions.maps.r2star.shape[1:])
    notes = {}
    for item, tissue in enumerate(marked.tissue.tolist()):
        is_all_in_doubt = seen.doubtful[item] > tuned.NEARLY_ALL_TISSUE_SHARE * seen.visible[item]
        if is_all_in_doubt and seen.visible[item] < tuned.HARDLY_ANY_VISIBLE_SHARE * sampled:
            notes[item] = [_ONLY_NOISE]
            continue
        # A mask must not make a region large, so half of what it hides counts as tissue.
        large = tuned.LARGE_REGION_SHARE * (tissue + marked.unseen[item] / 2)
        least = max(min(large, tuned.NEARLY_ALL_TISSUE_SHARE * tissue), fewest)
        causes = (marked.silicone, marked.without_r2star, marked.without_pdff, marked.swapped)
        if any(counts[item] >= least for counts in causes):
            notes[item] = list(_describe_item(_fetch_item(regions, item), least, fitting))
    return notes


def _fetch_item(regions: Regions, item: int) -> _Item:
    def fetch_own(x: Array) -> np.ndarray:
        return to_host(dense(x[item, ...]))

    def fetch_sample(x: Array) -> np.ndarray:
        return fetch_own(part(x, regions.where))

    maps = regions.maps
    return _Item(
        marks=map_leaves(fetch_own, regions.left_out.marks),
        visible=fetch_own(regions.left_out.visible),
        fast_decay=fetch_own(regions.left_out.fast_decay),
        r2star=fetch_sample(maps.r2star),
        has_r2star=fetch_sample(maps.r2star_valid),
        field=fetch_sample(maps.fieldmap),
        where=regions.where,
        shape=tuple(maps.r2star.shape[1:]),
    )


def _describe_item(item: _Item, least: float, fitting: Fitting) -> Iterator[str]:
    """A region is large from `least` voxels of the sample."""
    implant = next(_find_regions(item.marks.silicone, least / 2), None)
    if implant is not None:
        yield (
            f"The signal has the frequency of silicone {_describe_place(implant, item)}, where the "
            "maps are not valid. If that is an implant, add silicone to the species (--species "
            "water fat silicone)."
        )

    fast = (item.fast_decay > 0) & ~item.marks.silicone & _inside_body(item.visible)
    iron = _find_iron(fast, item, least)
    if iron is not None:
        yield _describe_iron(iron & fast, item, _describe_place(iron, item), fitting)

    expects_ties = fitting.search.has_ties or fitting.search.polls_regions
    doubtful = _find_regions(item.marks.swapped, least)
    swap = next((r for r in doubtful if not (expects_ties and _is_held(r, item, fitting))), None)
    if swap is None:
        return
    if not _is_iron(swap, item):
        yield (
            f"{SWAPPED} {_describe_place(swap, item)}: the data there cannot decide, or speak "
            "against the choice. Look at the swap confidence. An initial_fieldmap corrects a swap, "
            "as does the command's --repair."
        )
    elif iron is None:
        yield _describe_iron(swap, item, _describe_place(swap, item), fitting)


def _inside_body(visible: np.ndarray) -> np.ndarray:
    """Mark the voxels with visible tissue on all four sides in their slice: no ringing in air."""
    inside = np.ones_like(visible)
    for axis in (-1, -2):
        if visible.shape[axis] > 1:
            inside &= np.logical_or.accumulate(visible, axis)
            inside &= np.flip(np.logical_or.accumulate(np.flip(visible, axis), axis), axis)
    return inside


def _find_iron(fast: np.ndarray, item: _Item, least: float) -> np.ndarray | None:
    if not _is_organ(fast, item):
        return None
    candidates = _find_regions(fast, least, tuned.IRON_SMOOTHING_VOXELS)
    return next((region for region in candidates if _is_iron(region & fast, item)), None)


def _is_iron(region: np.ndarray, item: _Item) -> bool:
    """Tell whether a region decays fast, loses much of its PDFF, and is an organ."""
    lost = (item.marks.without_pdff | item.marks.swapped)[region].mean()
    return (
        lost >= tuned.IRON_LOST_PDFF_SHARE
        and _median_r2star(region, item) >= tuned.FAST_R2STAR / 2
        and _is_organ(region, item)
    )


def _is_organ(region: np.ndarray, item: _Item) -> bool:
    """Tell whether a region is thick, or nearly all of the tissue."""
    with forks.postponed():
        from scipy import ndimage

    density = np.divide(region.shape[1:], item.shape[1:])
    square = np.ceil(tuned.ORGAN_WIDTH_SHARE * max(item.shape[1:]) * density).astype(int)
    fill = ndimage.uniform_filter(region.astype(float), (1, *square), mode="constant").max()
    return bool(max(fill, region.sum() / item.marks.tissue.sum()) > tuned.ORGAN_FILL_SHARE)


def _median_r2star(region: np.ndarray, item: _Item) -> float:
    """A voxel counts with what is known of it: a valid R2*, a lower bound, or else zero."""
    known = np.where(item.fast_decay > 0, item.fast_decay, item.r2star * item.has_r2star)
    return float(np.median(known[region]))


def _describe_iron(region: np.ndarray, item: _Item, place: str, fitting: Fitting) -> str:
    r2star = _median_r2star(region, item)
    first_echo = float(fitting.model.echo_times.min())
    earlier = min(tuned.DECAY_PER_ECHO / r2star, tuned.ADVISED_FIRST_ECHO_SHARE * first_echo)
    remedy = f"A first echo and a spacing of {1000 * earlier:.1f} ms or less would do better."
    if item.marks.without_r2star[region].mean() < tuned.IRON_LOST_R2STAR_SHARE:
        return (
            f"Fast decay, as from iron, hides the fat {place}: R2* is about {round(r2star, -1):.0f}"
            f"/s there, and PDFF is often not valid. {remedy}"
        )
    return (
        f"The decay, as from iron, is too fast for these echoes {place}. {LOWER_BOUND} "
        f"{round(r2star, -1):.0f}/s there, and neither it nor PDFF is valid. {remedy}"
    )


def _find_regions(
    marked: np.ndarray, least: float, width: int = tuned.REGION_SMOOTHING_VOXELS
) -> Iterator[np.ndarray]:
    """Yield the large ones, largest first. A voxel counts if most of a square of `width` do."""
    if np.count_nonzero(marked) < least:
        return
    with forks.postponed():
        from scipy import ndimage

    smoothed = ndimage.uniform_filter(marked.astype(float), (1, width, width)) > 0.5
    labels, _ = ndimage.label(smoothed)
    sizes = np.bincount(labels.ravel())[1:]
    for label in np.argsort(-sizes)[: np.count_nonzero(sizes >= least)] + 1:
        yield labels == label


def _is_held(region: np.ndarray, item: _Item, fitting: Fitting) -> bool:
    """Where a tie is to be expected, a field that runs on smoothly into sure tissue settles it."""
    region = region & item.marks.swapped
    sure = item.marks.tissue & ~item.marks.swapped
    least_jump = tuned.FIELD_JUMP_IN_SWAPS * fat_shift(fitting.field_strength)
    borders = 0
    jumps = 0
    for axis in (-3, -2, -1):
        before = along(axis, slice(None, -1))
        after = along(axis, slice(1, None))
        border = (region[before] & sure[after]) | (sure[before] & region[after])
        steps = np.abs(np.diff(item.field, axis=axis))[border | (region[before] & region[after])]
        borders += int(np.count_nonzero(border))
        jumps += int(np.count_nonzero(steps > least_jump))
    is_anchored = sure.sum() > tuned.SURE_TISSUE_SHARE_TO_HOLD * region.sum()
    return bool(is_anchored) and jumps < tuned.JUMPING_BORDER_SHARE * borders


def _describe_place(region: np.ndarray, item: _Item) -> str:
    tissue = item.marks.tissue
    share = np.count_nonzero(region & tissue) / np.count_nonzero(tissue)
    extents = {}
    axes = zip("zyx", item.shape, in_three(item.where), np.nonzero(region), strict=True)
    for name, size, cut, in_sample in axes:
        if size > 1:
            indices = np.arange(size)[cut][in_sample]
            extents[name] = (indices.min(), indices.max())
    return describe_place(share, extents)

"""Say what puts the maps in doubt."""

import math
from collections.abc import Sequence

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import Array
from csi_gpu.compiler.eager import along
from csi_gpu.kernels import tally
from csi_gpu.model.conditioning import conditioning_warning
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.sample import Sample
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.items import of_items
from csi_gpu.solvers.sampling import in_three, part, totals

_LARGE, _FEWEST_VOXELS = 0.03, 50  # of the tissue; sound scans without a swap reach 0.02
_ALL_IN_DOUBT, _ONLY_NOISE = 0.9, 0.03  # noise alone makes one voxel in a hundred visible
_JUMP, _FEW_JUMPS = 1 / 3, 0.2  # of the fat shift, and of a region's border
_AT_EDGE = 0.005  # the share of tissue in the outer twentieth of the search that raises a warning


def about_protocol(fitting: Fitting) -> list[str]:
    notes = [conditioning_warning(fitting.model)]
    if is_two_point(fitting.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {fitting.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay. Only the smoothness of the field prevents swaps."
        )
    return [note for note in notes if note]


def about_field(fieldmap: Array, sample: Sample, fitting: Fitting) -> dict[int, str]:
    """The items whose field runs into the edge of a search that has no period."""
    if fitting.search.ruler.period:
        return {}
    reach = fitting.search.reach
    (outer,) = totals(tally.beyond(part(fieldmap, sample.where), sample.visible, 0.95 * reach))
    note = (
        f"The field reaches ±{reach:.0f} Hz, the edge of the search for these uneven echo times, "
        "and species may swap beyond it. Pass an initial_fieldmap."
    )
    return dict.fromkeys(np.flatnonzero(outer > _AT_EDGE * sample.counts.visible).tolist(), note)


def about_swaps(fieldmap: Array, sample: Sample, fitting: Fitting) -> dict[int, str]:
    """For each item, where the largest connected region of low confidence lies, if it is large."""
    if is_two_point(fitting.model):  # only smoothness ever decides, as its own note says
        return {}
    shape, size = tuple(fieldmap.shape[1:]), math.prod(sample.visible.shape[1:])
    count, visible = sample.counts.doubtful, sample.counts.visible
    least = np.maximum(_LARGE * visible, _FEWEST_VOXELS * size / math.prod(shape))
    is_noise = (count > _ALL_IN_DOUBT * visible) & (visible < _ONLY_NOISE * size)
    note = "Hardly any voxel stands out from the noise, so the maps mean little. Check the data."
    notes = dict.fromkeys(is_noise.nonzero()[0].tolist(), note)
    (which,) = ((count >= least) & ~is_noise).nonzero()
    if not which.size:
        return notes
    maps = (sample.doubtful, sample.visible, part(fieldmap, sample.where))
    for item, *own in zip(
        which.tolist(), *(to_host(of_items(x, which)) for x in maps), strict=True
    ):
        if (region := _swapped_region(own, least[item], fitting)) is not None:
            notes[item] = (
                f"The species may be swapped in {region.sum() / visible[item]:.0%} of the tissue, "
                f"at {_extent(region, sample, shape)}: the data there cannot decide, or speak "
                "against the choice. Look at the swap confidence. Earlier and closer echoes help "
                "with fast decay, and an initial_fieldmap corrects a swap."
            )
    return notes


def _swapped_region(
    maps: Sequence[np.ndarray], least: float, fitting: Fitting
) -> np.ndarray | None:
    from scipy import ndimage

    marked, visible, field = maps
    # By the majority around each voxel, since every scan misfits along thin rims.
    labels = ndimage.label(ndimage.uniform_filter(1.0 * marked, (1, 5, 5)) > 0.5)[0]
    sizes = np.bincount(labels.ravel())[1:]
    for label in np.argsort(-sizes)[: np.count_nonzero(sizes >= least)] + 1:
        region = labels == label
        if not (
            fitting.search.has_ties and _is_held(region & marked, visible & ~marked, field, fitting)
        ):
            return region
    return None


def _is_held(region: np.ndarray, sure: np.ndarray, field: np.ndarray, fitting: Fitting) -> bool:
    """Where a tie is to be expected, a field that runs on smoothly into sure tissue settles it."""
    borders = jumps = 0
    for axis in (-3, -2, -1):
        before, after = (along(axis, cut) for cut in (slice(None, -1), slice(1, None)))
        border = (region[before] & sure[after]) | (sure[before] & region[after])
        steps = np.abs(np.diff(field, axis=axis))[border | (region[before] & region[after])]
        borders += int(np.count_nonzero(border))
        jumps += int(np.count_nonzero(steps > _JUMP * fat_shift(fitting.field_strength)))
    return jumps < _FEW_JUMPS * borders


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

"""The statistics of labelled regions. A figure that is known to be wrong is left out."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.files.common.text import csv_text
from csi_gpu.files.reading.labels import Region
from csi_gpu.files.reading.regions import Space
from csi_gpu.files.writing.result_formats import VALID
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.measures.composition import QUANTITIES
from csi_gpu.model.decay import iron_calibration
from csi_gpu.pipeline.quality.places import find_lower_bound, share_in_place
from csi_gpu.separation.iron import liver_iron
from csi_gpu.separation.result import Result
from csi_gpu.tuning import measures as tuned
from csi_gpu.tuning.quality import FAST_R2STAR, IRON_LOST_R2STAR_SHARE

Row = dict[str, Any]

IRON = "liver_iron_mg_per_g"
_MAPS = ("pdff", "r2star", "fieldmap", "swap_confidence", *QUANTITIES)
_STATISTICS = ("mean", "median", "std")
_COLUMNS = (
    *("name", "slice", "label", "voxels"),
    *(f"{name}_{kind}" for name in _MAPS for kind in _STATISTICS),
    *("volume_ml", "fat_volume_ml"),
    *(f"{flags}_{kind}" for flags in VALID.values() for kind in ("share", "mean")),
    *(IRON, "region", "note"),
)
_TITLES = {"pdff": "PDFF", "r2star": "R2*"}
_NO_VALIDITY = "This result does not say which voxels are valid; separate the scan again for that."


class Measurable(NamedTuple):
    """A result on the host. Its maps are flat."""

    maps: Mapping[str, np.ndarray]
    fitted: np.ndarray
    tissue: np.ndarray  # from 0 for gas to 1
    space: Space
    warnings: Sequence[str]
    has_r2star: bool  # False if it was held, as with two echoes
    tesla: float | None  # None unless iron is wanted


def prepare(result: Result, space: Space, with_iron: bool) -> Measurable:
    tesla = None
    if with_iron:
        if not (result.r2star_corrected and result.field_strength):
            raise ValueError("Liver iron needs a fitted R2* and a field strength; leave it out.")
        tesla = result.field_strength
        iron_calibration(tesla)  # refuses another field
    present = (name for name in (*_MAPS, *VALID.values()) if getattr(result, name) is not None)
    return Measurable(
        maps={name: to_host(getattr(result, name)).ravel() for name in present},
        fitted=to_host(result.mask).ravel(),
        tissue=_weigh_tissue(result).ravel(),
        space=space,
        warnings=result.warnings,
        has_r2star=result.r2star_corrected,
        tesla=tesla,
    )


def measure_region(region: Region, source: Measurable) -> Row:
    """Take statistics over a region's fitted voxels. What is unknown or withheld is None."""
    chosen = region.voxels[source.fitted[region.voxels]]
    voxels = {name: x[chosen] for name, x in source.maps.items()}
    sizes = source.space.voxel_size or ()
    millilitres = math.prod(sizes) / 1000 if len(sizes) == 3 else math.nan
    figures = {
        f"{name}_{kind}": _over(getattr(np, kind), voxels[name])
        for name in _MAPS
        if name in voxels
        for kind in _STATISTICS
    }
    figures["volume_ml"] = millilitres * chosen.size
    figures["fat_volume_ml"] = millilitres * _count_fat(voxels, source.tissue[chosen])
    figures |= valid_figures(voxels)
    bound = _find_lower_bound(chosen, figures, source)
    if bound:
        figures["r2star_valid_mean"] = math.nan
    if source.tesla:
        figures[IRON] = liver_iron(figures.get("r2star_valid_mean", math.nan), source.tesla)
    notes = list(_explain(region, chosen, figures, source))
    if bound:
        iron = f", and iron {liver_iron(bound, source.tesla):.1f} mg/g" if source.tesla else ""
        notes.append(f"R2* is at least {bound:.0f}/s{iron}.")
    notes += region.notes
    return {
        "label": region.label,
        "voxels": chosen.size,
        **{name: None if math.isnan(x) else x for name, x in figures.items()},
        "region": region.name,
        "note": " ".join(notes),
    }


def measure_slices(regions: Sequence[Region], source: Measurable) -> Iterator[Row]:
    """Measure each region in each slice that it touches. Slices count from 1."""
    slices, *plane = source.space.shape
    for z in range(slices):
        for region in regions:
            start, stop = np.searchsorted(region.voxels, np.array([z, z + 1]) * math.prod(plane))
            if stop > start:
                own = region._replace(voxels=region.voxels[start:stop], notes=())
                yield {"slice": z + 1, **measure_region(own, source)}


def encode(rows: Sequence[Row]) -> bytes:
    """Write a table with every column that some row has."""
    present = {"label", "voxels", "note"}.union(*rows)
    header = [name for name in _COLUMNS if name in present]
    text = csv_text([header, *([row.get(name) for name in header] for row in rows)])
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def valid_figures(voxels: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the share of these voxels that is valid, and their mean if they are enough."""
    figures = {}
    for name, flags in VALID.items():
        if name in voxels and flags in voxels:
            share = _over(np.mean, voxels[flags])
            mean = _over(np.mean, voxels[name][voxels[flags]])
            figures[f"{flags}_share"] = share
            figures[f"{flags}_mean"] = mean if share >= tuned.LEAST_VALID_SHARE else math.nan
    return figures


def _weigh_tissue(result: Result) -> np.ndarray:
    """Gas has a fat fraction too, which only noise and ringing have made."""
    power = np.sum(np.abs(to_host(result.concentrations)) ** 2, axis=0)
    bright = np.percentile(power, 99) or 1.0
    weight = np.interp(np.sqrt(power / bright), tuned.TISSUE_SIGNAL_SHARES, (0, 1))
    noise = result.noise_std if result.noise_map is None else to_host(result.noise_map)
    if noise is not None and np.shape(noise) in ((), power.shape) and np.any(noise):
        r2star = to_host(result.r2star)
        energy = power * sum(np.exp(-2 * time * r2star) for time in result.echo_times)
        ceiling = noise_ceiling(len(result.echo_times)) * np.square(noise)
        over_noise = np.divide(energy, ceiling, out=np.zeros_like(energy), where=ceiling > 0)
        weight *= np.interp(over_noise, tuned.TISSUE_OVER_NOISE_CEILING, (0, 1))
    return weight


def _count_fat(voxels: Mapping[str, np.ndarray], tissue: np.ndarray) -> float:
    """Count how many voxels the fat would fill, unless most are tissue that is not valid."""
    if "pdff" not in voxels:
        return math.nan
    if "pdff_valid" in voxels:
        doubtful = tissue[~voxels["pdff_valid"]].sum()
        if doubtful > (1 - tuned.LEAST_VALID_SHARE) * tissue.size:
            return math.nan
    return float(np.dot(tissue, voxels["pdff"]))


def _explain(
    region: Region, chosen: np.ndarray, figures: Mapping[str, float], source: Measurable
) -> Iterator[str]:
    if not chosen.size:
        yield "The region has no fitted voxel."
        return
    if unfitted := region.voxels.size - chosen.size:
        yield f"{unfitted} of the region's voxels were masked or empty, and are left out."
    if "r2star_valid" not in source.maps:
        yield _NO_VALIDITY
    if "pdff" in source.maps and not source.has_r2star:
        yield "R2* was held and not fitted, so any other decay biases PDFF."
    for name, flags in VALID.items():
        if math.isnan(figures.get(f"{flags}_mean", 0)):
            share = math.floor(100 * figures[f"{flags}_share"])
            yield f"{_TITLES[name]} is valid in {share}% of the region, so that mean is withheld."


def _find_lower_bound(
    voxels: np.ndarray, figures: Mapping[str, float], source: Measurable
) -> float | None:
    """Return that of a warning which says that this region's decay is too fast to measure."""
    is_lost = 1 - figures.get("r2star_valid_share", 1) >= IRON_LOST_R2STAR_SHARE
    if not (is_lost and figures["r2star_median"] > FAST_R2STAR / 2):
        return None
    here = (x for x in source.warnings if share_in_place(x, voxels, source.space.shape) > 1 / 2)
    return next(filter(None, map(find_lower_bound, here)), None)


def _over(statistic: Callable[[np.ndarray], Any], values: np.ndarray) -> float:
    known = values[np.isfinite(values)].astype(float)
    return float(statistic(known)) if known.size else math.nan

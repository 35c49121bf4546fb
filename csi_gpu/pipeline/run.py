"""The whole of `separate`: its stages, in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.kernels.maps import Maps
from csi_gpu.pipeline import batch, doubts
from csi_gpu.pipeline.coils import combine_coils
from csi_gpu.pipeline.correction import Correction
from csi_gpu.pipeline.fast_decay import has_fast_decay
from csi_gpu.pipeline.locate import locate
from csi_gpu.pipeline.model_check import check_model
from csi_gpu.pipeline.neighbourhood import measure_neighbourhood
from csi_gpu.pipeline.noise import measure_noise
from csi_gpu.pipeline.refine import Convergence, refine
from csi_gpu.pipeline.sample import take_sample
from csi_gpu.pipeline.settings import Fitting, GivenMaps, Settings
from csi_gpu.pipeline.sign import Sign, decide_sign
from csi_gpu.pipeline.slabs import Slab, SlabReader
from csi_gpu.pipeline.timing import settle_echo_times
from csi_gpu.pipeline.unwrap import unwrap
from csi_gpu.solvers.echoes import in_time_order, survey

PASSES = 3  # over the slabs of each volume; `advance` is called after every slab


class SeparatedVolume(NamedTuple):
    maps: Maps
    fitting: Fitting
    sign: Sign
    correction: Correction
    noise: float  # in the echoes' units
    fits_model: bool | None
    convergence: Convergence
    notes: list[str]


def run(
    echoes: Array,
    given: GivenMaps,
    settings: Settings,
    slabs: Sequence[Slab],
    advance: Callable[[], Any],
) -> Iterator[SeparatedVolume]:
    """Separate each volume of a batch."""
    planes = combine_coils(in_time_order(echoes, settings.fitting.model), settings.coil_axis)
    items = list(batch.volumes((planes, given), settings.shape))
    readers = [survey(item, own.mask) for item, own in items]
    settings = settle_echo_times(readers, settings)
    sign, corrections = decide_sign(readers, settings)
    for reader, correction, (_, own) in zip(readers, corrections, items, strict=True):
        reader = replace(reader.conjugated(sign.conjugated), errors=correction.errors)
        fitting, parts = settings.fitting, SlabReader(reader, slabs, advance)
        around = measure_neighbourhood(reader, settings.voxel_size)
        fits = locate(parts, own.initial, around, fitting)
        noise = measure_noise(parts, fits, own.noise, settings)
        sample = take_sample(reader, noise)
        check = check_model(reader, fits, noise, sample, sign, settings)
        fast = has_fast_decay(fits, noise, sample, fitting)
        field, r2star, notes = fits.own.fieldmap, fits.own.r2star, list(check.notes)
        if own.initial is None:
            field = unwrap(fits, fitting.search.ruler.period, noise)
            notes += doubts.about_field(field, sample, fitting)
        del fits
        maps, end = refine(parts, field, r2star, own.bound, noise, around.couplings, fitting, fast)
        if check.fits is not False:
            notes += doubts.about_swaps(check.confidence, field, sample, fitting)
        maps = maps._replace(swap_confidence=check.confidence)
        sigma = noise.typical**0.5 / reader.scale
        yield SeparatedVolume(maps, fitting, sign, correction, sigma, check.fits, end, notes)

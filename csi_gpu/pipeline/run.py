"""The whole of `separate`: its stages, in order."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.kernels.maps import Maps
from csi_gpu.pipeline import batch, doubts
from csi_gpu.pipeline.coils import combine_coils
from csi_gpu.pipeline.locate import locate
from csi_gpu.pipeline.neighbourhood import measure_neighbourhood
from csi_gpu.pipeline.noise import measure_noise
from csi_gpu.pipeline.refine import Convergence, refine
from csi_gpu.pipeline.settings import GivenMaps, Settings
from csi_gpu.pipeline.sign import Sign, decide_sign
from csi_gpu.pipeline.slabs import Slab, SlabReader
from csi_gpu.pipeline.unwrap import unwrap
from csi_gpu.solvers.echoes import in_time_order, survey

PASSES = 2  # over the slabs of each volume; `advance` is called after every slab


class SeparatedVolume(NamedTuple):
    maps: Maps
    noise: float  # in the echoes' units
    sign: Sign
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
    fitting = settings.fitting
    planes = combine_coils(in_time_order(echoes, fitting.model), settings.coil_axis)
    items = list(batch.volumes((planes, given), settings.shape))
    readers, sign = decide_sign([survey(z, maps.mask) for z, maps in items], settings)
    for reader, (_, (_, bound, initial)) in zip(readers, items, strict=True):
        around = measure_neighbourhood(reader, settings.voxel_size)
        parts = SlabReader(reader, slabs, advance)
        fits = locate(parts, initial, around, fitting)
        noise = measure_noise(reader, fits, around, settings)
        fieldmap, notes = fits.own.fieldmap, doubts.about_protocol(fitting)
        if initial is None:
            fieldmap = unwrap(fits, fitting.search.ruler.period, noise)
            notes += doubts.about_field(reader, fieldmap, fits.energy, fitting)
        r2star, confidence = fits.own.r2star, fits.confidence
        del fits
        maps, convergence = refine(parts, fieldmap, r2star, bound, noise, around.couplings, fitting)
        maps = maps._replace(swap_confidence=confidence)
        yield SeparatedVolume(maps, noise.sigma / reader.scale, sign, convergence, notes)

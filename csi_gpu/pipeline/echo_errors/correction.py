"""Estimate a smooth phase, and perhaps a gain, for each echo, from a sample of voxels.

Eddy currents, interleaved shots, concomitant fields and bipolar readouts all add a phase that is
smooth in space and not linear in time. Gauss–Newton steps find it together with the fat's own
spectrum, with each voxel's unknowns eliminated, so that the fit keeps every echo's phase.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import is_on_host, real_bytes
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import fetch, fetch_record
from csi_gpu.data.items import places_of
from csi_gpu.data.polynomials import coefficients_of, terms_for
from csi_gpu.model.fat import PARTS
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.pipeline.echo_errors import bipolar, fat_spectrum
from csi_gpu.pipeline.echo_errors.causes import EACH, Design, design_for
from csi_gpu.pipeline.echo_errors.evidence import Evidence, normal_equations, shrinkage_step
from csi_gpu.pipeline.echo_errors.fat_spectrum import Departure
from csi_gpu.pipeline.echo_errors.sample_fit import Revision, Setting, fit_sample, refit_sample
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.tuning import echo_errors as tuned
from csi_gpu.tuning.samples import USUAL_SAMPLE_VOXELS

_CACHE_BYTES = 1 << 26  # with more at once, a CPU waits for its memory
_MAPS_PER_ECHO = 20  # that the evidence holds, beside one for each pair of echoes
_MAPS_BESIDE_ECHOES = 60


class Correction(NamedTuple):
    errors: np.ndarray | None = None  # [echo, term]
    size: float = 0.0
    in_words: Sequence[str] = ()
    fat: Departure | None = None

    def conjugate(self) -> "Correction":
        """Mirror it for the other sign, under which the fat is unknown."""
        return self._replace(errors=None if self.errors is None else self.errors.conj(), fat=None)


class _Estimate(NamedTuple):
    """Where the steps have got to, for each item."""

    unknowns: np.ndarray  # the fat's departure, and then those of the design
    fat: Departure
    evidence: Evidence
    has_settled: np.ndarray


def stack_errors(corrections: Sequence[Correction]) -> np.ndarray | None:
    """Return them as [item, echo, term], if there are any."""
    example = next((x.errors for x in corrections if x.errors is not None), None)
    if example is None:
        return None
    return np.stack([np.zeros_like(example) if x.errors is None else x.errors for x in corrections])


def estimate_errors(
    reader: EchoReader, settings: Settings, room: float, size: int = USUAL_SAMPLE_VOXELS
) -> list[Correction]:
    """Estimate each item's from `size` voxels, as many items at once as fit into `room` bytes."""
    model = settings.fitting.model
    count = len(reader.items)
    is_asked = settings.polarities or settings.echo_correction or settings.calibrates_fat
    if not (is_asked and residual_dof(model)):
        return [Correction()] * count

    echoes = len(model.echo_times)
    maps = echoes**2 + _MAPS_PER_ECHO * echoes + _MAPS_BESIDE_ECHOES
    per_voxel = real_bytes(reader.echoes.values) * maps
    if settings.budget:
        size = max(1, int(min(size, settings.budget * reader.density / per_voxel)))
    if is_on_host(reader.echoes.values):
        room = min(room, _CACHE_BYTES)
    per_item_bytes = per_voxel * min(math.prod(reader.shape), size / reader.density)
    at_once = max(1, int(min(room / per_item_bytes, count)))

    coordinates = reader.coordinates(reader.sample(size))
    is_forced = settings.echo_correction is True
    design = design_for(model, settings.polarities, is_forced, terms_for(coordinates))
    incoherence = tuned.ESTIMATE_INCOHERENCE_SHARE * tuned.INCOHERENCE_COST
    fitting = settings.fitting.preferring(overfit=0.0, incoherence=incoherence)
    setting = Setting(fitting=fitting, design=design, size=size, coordinates=coordinates)
    corrections = []
    for first in range(0, count, at_once):
        some = reader.select(np.arange(first, min(first + at_once, count)))
        corrections += _step_until_settled(some, setting, settings)
    return corrections


def _step_until_settled(
    reader: EchoReader, setting: Setting, settings: Settings
) -> list[Correction]:
    """An item that has settled rides along with the others, and keeps its answer."""
    design = setting.design
    count = len(reader.items)
    fit, bundled = fit_sample(reader, setting)
    first = fetch_record(bundled)
    is_suspect = first.misfit > tuned.SUSPECT_MISFIT_SHARE * first.energy
    unknowns = bipolar.guess_unknowns(reader, setting, is_suspect)
    moments = first.moments
    searched = np.zeros_like(unknowns)  # those under which the basins were chosen
    is_stale = np.count_nonzero(unknowns, axis=1) > 0
    corrections: dict[int, Correction] = {}

    for step in range(1, tuned.MOST_CORRECTION_STEPS + 1):
        if moments is None or unknowns.any():
            searched[is_stale] = unknowns[is_stale]
            revision = Revision(
                errors=coefficients_of(design.errors(unknowns)),
                fats=fat_spectrum.for_kernels(unknowns[:, :PARTS], setting.fitting),
                is_stale=per_item(is_stale) if is_stale.any() else None,
                is_due=per_item(is_stale | (step > 1)),
            )
            fit, sums = refit_sample(reader, fit, revision, setting)
            moments = fetch(sums)
        estimate = _take_step(moments, unknowns, setting, settings)
        is_last = step == tuned.MOST_CORRECTION_STEPS
        for item in range(count) if is_last else places_of(estimate.has_settled):
            if item not in corrections:
                corrections[item] = _conclude(estimate, item, design, settings)
        if len(corrections) == count:
            break
        unknowns = estimate.unknowns
        drift = estimate.evidence.size(design.errors(unknowns - searched))
        is_stale = drift > tuned.LARGE_ERROR_RAD
    return [corrections[item] for item in range(count)]


def _take_step(
    moments: np.ndarray, before: np.ndarray, setting: Setting, settings: Settings
) -> _Estimate:
    """A step has settled once it changes χ² by less than 1."""
    evidence = normal_equations(moments, setting.design)
    unknowns = shrinkage_step(evidence, before, setting.design, settings)
    fat = fat_spectrum.fit_departure(evidence.of_fat, before[:, :PARTS], setting.fitting.model)
    unknowns[:, :PARTS] = fat.value
    change = (unknowns - before)[:, None, PARTS:]
    chi2 = (change @ evidence.of_errors.weight[:, PARTS:, PARTS:] @ change.mT)[:, 0, 0]
    has_settled = (chi2 < 1) & fat_spectrum.has_settled(fat, before[:, :PARTS], settings)
    return _Estimate(unknowns=unknowns, fat=fat, evidence=evidence, has_settled=has_settled)


def _conclude(estimate: _Estimate, item: int, design: Design, settings: Settings) -> Correction:
    """Causes that the caller wants left in were fitted only so as not to mislead the others."""
    fat = Departure(value=estimate.fat.value[item], deviation=estimate.fat.deviation[item])
    unknowns = estimate.unknowns[item : item + 1]
    if not (design.certain or unknowns[:, PARTS:].any()):
        return Correction(fat=fat)
    evidence = estimate.evidence._replace(
        mean_square=estimate.evidence.mean_square[item : item + 1]
    )
    causes = tuple(c for c in design.by_cause if settings.echo_correction or c in design.certain)
    errors = design.errors(unknowns, causes)
    by_cause = {cause: design.errors(unknowns, (cause,)) for cause in causes}

    def describe(component: str, template: str, asked: Sequence[str]) -> str | None:
        size = evidence.size(getattr(errors, component)).item()
        if size <= tuned.NOTABLE_ERROR_RAD and not asked:
            return None
        sizes = {c: evidence.size(getattr(x, component)).item() for c, x in by_cause.items()}
        least = min(tuned.NOTABLE_ERROR_RAD, max(sizes.values()) / 2)
        names = dict.fromkeys([*asked, *(cause for cause in sizes if sizes[cause] > least)])
        where = EACH if EACH in names or len(names) > 2 else " and ".join(names)
        return f"{template.format(size)} (RMS) in {where}"

    phase = describe("imag", "a phase of {:.2f} rad", asked=design.certain)
    gain = describe("real", "a gain of {:.1%}", asked=())
    return Correction(
        errors=errors[0] if errors.any() else None,
        size=evidence.size(errors).item(),
        in_words=[words for words in (phase, gain) if words],
        fat=fat,
    )

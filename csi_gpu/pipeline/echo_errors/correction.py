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
from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import PerItem, per_item, spread
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.polynomials import (
    Coordinates,
    coefficients_of,
    row_moments,
    terms_for,
    without_errors,
)
from csi_gpu.data.sampling import SAMPLE_SIZE, Index, axes_of, fetched, plane_axes, quantile, summed
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals, of_tissue
from csi_gpu.kernels.fieldmap.messages import Voxels
from csi_gpu.kernels.fit import echo_errors, in_phase
from csi_gpu.kernels.fit.in_phase import Fats, Fit
from csi_gpu.model.fat import PARTS
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.echo_errors import bipolar, fat_spectrum
from csi_gpu.pipeline.echo_errors.causes import EACH, READOUTS, Design, design_for
from csi_gpu.pipeline.echo_errors.evidence import Evidence, gathered, shrunk
from csi_gpu.pipeline.echo_errors.fat_spectrum import Departure, for_kernels
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning import echo_errors as tuned

_CACHE = 1 << 26  # bytes; with more at once, a CPU waits for its memory


class Correction(NamedTuple):
    errors: np.ndarray | None = None  # [echo, term]
    size: float = 0.0
    in_words: Sequence[str] = ()
    fat: Departure | None = None

    def conjugated(self) -> "Correction":
        """For the other sign, under which the fat is unknown."""
        return self._replace(errors=None if self.errors is None else self.errors.conj(), fat=None)


class _Setting(NamedTuple):
    fitting: Fitting
    design: Design
    coordinates: Coordinates  # of the sample
    least_tissue: float


def errors_of(corrections: Sequence[Correction]) -> np.ndarray | None:
    """As [item, echo, term], if there are any."""
    nothing = next((0 * errors for errors, *_ in corrections if errors is not None), None)
    if nothing is None:
        return None
    return np.stack([nothing if errors is None else errors for errors, *_ in corrections])


def estimate(
    reader: EchoReader, settings: Settings, room: float, size: int = SAMPLE_SIZE
) -> list[Correction]:
    """For each item from `size` voxels, as many items at once as fit into `room` bytes."""
    model, items = settings.fitting.model, np.arange(len(reader.items))
    is_asked = settings.polarities or settings.echo_correction or settings.calibrates_fat
    if not (is_asked and residual_dof(model)):
        return [Correction()] * len(items)
    echoes = len(model.echo_times)
    per_voxel = real_bytes(reader.echoes.values) * (echoes**2 + 20 * echoes + 60)
    size = max(1, int(min(size, (settings.budget or math.inf) * reader.density / per_voxel)))
    terms = terms_for(reader.coordinates(reader.sample(size)))
    design = design_for(model, settings.polarities, settings.echo_correction is True, terms)
    per_sample = per_voxel * min(math.prod(reader.shape), size / reader.density)
    room = min(room, _CACHE) if is_on_host(reader.echoes.values) else room
    at_once = int(np.clip(room / per_sample, 1, len(items)))
    parts = (reader.select(items[first : first + at_once]) for first in items[::at_once])
    return [found for part in parts for found in _fit(part, size, design, settings)]


def _fit(reader: EchoReader, size: int, design: Design, settings: Settings) -> list[Correction]:
    """An item that has settled rides along with the others, and keeps its answer."""
    # The overfit penalty needs the noise, not yet known. More incoherence would swap noisy fat.
    fitting = settings.fitting.preferring(overfit=0.0, incoherence=tuned.INCOHERENCE / 4)
    index, is_told = reader.sample(size), READOUTS in design.certain
    coordinates = reader.coordinates(index)
    setting = _Setting(fitting, design, coordinates, reader.least_tissue)
    fats = for_kernels(np.zeros((len(reader.items), PARTS)), fitting)
    raw, fit, sums, rows = _opening(reader, index, fats, setting, not is_told)
    of_rows = None if rows is None else Later(rows)
    unknowns = bipolar.start(reader, size, fetched(sums), design, fitting)
    errors, is_stale = design.errors(unknowns), np.count_nonzero(unknowns, axis=1) > 0
    searched, found = 0 * errors, dict[int, Correction]()
    for step in range(1, tuned.MOST_STEPS + 1):
        if of_rows is None or unknowns.any():
            searched[is_stale], fats = errors[is_stale], for_kernels(unknowns[:, :PARTS], fitting)
            flags = per_item(is_stale) if is_stale.any() else None, per_item(is_stale | (step > 1))
            fit, rows = _stepped(raw, fit, coefficients_of(errors), fats, *flags, setting)
            of_rows = Later(rows)
        evidence = gathered(of_rows, coordinates, design)
        before, unknowns = unknowns, shrunk(evidence, unknowns, design, settings)
        departure = fat_spectrum.fitted(evidence.of_fat, before[:, :PARTS], fitting.model)
        unknowns[:, :PARTS] = departure.value
        errors, change = design.errors(unknowns), (unknowns - before)[:, None, PARTS:]
        is_stale = evidence.size(errors - searched) > tuned.LARGE
        is_done = (change @ evidence.of_errors.weight[:, PARTS:, PARTS:] @ change.mT)[:, 0, 0] < 1
        is_done &= fat_spectrum.has_settled(departure, before[:, :PARTS], settings)
        if (is_done := is_done | (step == tuned.MOST_STEPS)).any():
            answers = _corrections(unknowns, evidence, departure, design, settings)
            found = {item: answers[item] for item in np.flatnonzero(is_done).tolist()} | found
        if len(found) == len(unknowns):
            break
    return [found[item] for item in sorted(found)]


@replayed
def _opening(
    reader: EchoReader, index: Index, fats: Fats, setting: _Setting, with_evidence: bool
) -> tuple[Signals, Planes, Array, Array | None]:
    """The sample, its fit, the sums of its misfit and its energy, and the evidence."""
    raw = of_tissue(reader.read(index), setting.least_tissue)
    fit = in_phase.step(raw, _basins(raw, setting.fitting), setting.fitting.goal, fats)
    sums = summed(statistics.sums([fit[-1], raw.energy]))
    return raw, fit, sums, _evidence(raw, fit, fats, setting) if with_evidence else None


@replayed
def _stepped(
    raw: Signals,
    fit: Planes,
    errors: PerItem,
    fats: Fats,
    is_stale: float | None,
    is_due: float,
    setting: _Setting,
) -> tuple[Planes, Array]:
    """The fit and the evidence without the errors. Stale items choose their basins anew."""
    sample, start = without_errors(raw, errors, setting.coordinates), fit[:2]
    sample = of_tissue(sample, setting.least_tissue)
    if is_stale is not None:
        start = statistics.either(is_stale, _basins(sample, setting.fitting), start)
    fit = statistics.either(is_due, in_phase.step(sample, start, setting.fitting.goal, fats), fit)
    return fit, _evidence(sample, fit, fats, setting)


def _evidence(sample: Signals, fit: Planes, fats: Fats, setting: _Setting) -> Array:
    fitting, design, coordinates, floor = setting
    typical = spread(quantile(fit[-1], sample.energy, floor, 0.5))
    unsure = tuned.UNSURE_FIELD * fat_shift(fitting.field_strength)
    scales = echo_errors.Scales(floor, typical, fitting.search.wrapping.inverse_period, unsure)
    planes = echo_errors.evidence(
        sample,
        Fit._make(fit),
        fitting.goal.basis,
        fats,
        design.patterns,
        scales,
        plane_axes(fit[0]),
    )
    return row_moments(planes, coordinates)


def _basins(sample: Signals, fitting: Fitting) -> Planes:
    """The field and R2* that neighbours choose. Alone, voxels that an error hurts would swap."""
    couplings = dict.fromkeys(axes_of(sample.energy), per_item(np.ones(sample.energy.shape[0])))
    candidates = find_candidates(sample, fitting)
    voxels = Voxels(sample.energy, sample.energy)
    plan = fitting.search
    choice = choose_field(candidates, voxels, plan, couplings, plan.shares[:1])
    return [choice.field, choice.r2star]


def _corrections(
    unknowns: np.ndarray, evidence: Evidence, fats: Departure, design: Design, settings: Settings
) -> list[Correction]:
    """Causes that the caller wants left in were fitted only so as not to mislead the others."""
    causes = [c for c in design.by_cause if settings.echo_correction or c in design.certain]
    if not (design.certain or unknowns[:, PARTS:].any()):
        return [Correction(fat=own) for own in map(Departure, *fats)]
    errors = design.errors(unknowns, tuple(causes))
    words: list[list[str]] = [[] for _ in errors]
    for part, text in ((np.imag, "a phase of {:.2f} rad"), (np.real, "a gain of {:.1%}")):
        sizes, asked = evidence.size(part(errors)), design.certain * (part is np.imag)
        for item in np.flatnonzero((sizes > tuned.NOTABLE) | bool(asked)).tolist():
            own = {c: evidence.size(part(design.errors(unknowns, (c,))))[item] for c in causes}
            least = min(tuned.NOTABLE, max(own.values()) / 2)
            names = dict.fromkeys([*asked, *(cause for cause in own if own[cause] > least)])
            where = EACH if EACH in names or len(names) > 2 else " and ".join(names)
            words[item].append(f"{text.format(sizes[item])} (RMS) in {where}")
    kept, sizes = [own if own.any() else None for own in errors], evidence.size(errors)
    return list(map(Correction, kept, sizes.tolist(), words, map(Departure, *fats)))

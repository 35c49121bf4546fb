"""The device's part in estimating the echoes' errors: fit a sample, and sum its evidence."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item, spread
from csi_gpu.compiler.language import Planes
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import Bundle, bundle
from csi_gpu.data.polynomials import Coordinates, measure_moments, remove_errors
from csi_gpu.data.reductions import find_median, planes_in, sum_planes
from csi_gpu.data.sampling import axes_of, plane_axes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals, of_tissue
from csi_gpu.kernels.fieldmap.messages import Voxels
from csi_gpu.kernels.fit import echo_errors, in_phase
from csi_gpu.kernels.fit.in_phase import Fats, Fit
from csi_gpu.model.fat import PARTS
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.echo_errors.causes import READOUTS, Design
from csi_gpu.pipeline.echo_errors.fat_spectrum import for_kernels
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import echo_errors as tuned


class Setting(NamedTuple):
    """What stays the same from step to step."""

    fitting: Fitting
    design: Design
    size: int  # of the sample
    coordinates: Coordinates


class FirstSums(NamedTuple):
    misfit: Array
    energy: Array
    moments: Array | None  # the `measure_moments` of the evidence, unless a guess must come first


class Revision(NamedTuple):
    """The estimate so far, under which the sample is fitted again."""

    errors: EachItem
    fats: Fats
    is_stale: EachItem | None  # whether the basins are to be chosen anew; None if nowhere
    is_due: EachItem  # whether the voxels are to take a step


@replayed
def fit_sample(reader: EchoReader, setting: Setting) -> tuple[Fit, Bundle[FirstSums]]:
    """Fit it as it is, with the fat as given."""
    fats = for_kernels(np.zeros((len(reader.items), PARTS)), setting.fitting)
    raw = _read_tissue(reader, setting)
    fit = in_phase.step(raw, _choose_basins(raw, setting.fitting), setting.fitting.goal, fats)
    misfit, energy = planes_in(sum_planes([fit.misfit, raw.energy]))
    is_bipolar = READOUTS in setting.design.certain
    moments = None if is_bipolar else _sum_evidence(raw, fit, fats, reader.least_tissue, setting)
    return fit, bundle(FirstSums(misfit=misfit, energy=energy, moments=moments))


@replayed
def refit_sample(
    reader: EchoReader, fit: Fit, revision: Revision, setting: Setting
) -> tuple[Fit, Array]:
    """Take a step in every voxel without the errors, and sum the evidence that is left."""
    corrected = remove_errors(_read_tissue(reader, setting), revision.errors, setting.coordinates)
    corrected = of_tissue(corrected, reader.least_tissue)
    start: Planes = (fit.fieldmap, fit.r2star)
    if revision.is_stale is not None:
        fresh = _choose_basins(corrected, setting.fitting)
        start = statistics.either(revision.is_stale, fresh, start)
    stepped = in_phase.step(corrected, start, setting.fitting.goal, revision.fats)
    fit = statistics.either(revision.is_due, stepped, fit)
    return fit, _sum_evidence(corrected, fit, revision.fats, reader.least_tissue, setting)


def _read_tissue(reader: EchoReader, setting: Setting) -> Signals:
    return of_tissue(reader.read(reader.sample(setting.size)), reader.least_tissue)


def _sum_evidence(
    signals: Signals, fit: Fit, fats: Fats, least_tissue: EachItem, setting: Setting
) -> Array:
    fitting = setting.fitting
    scales = echo_errors.Scales(
        least_energy=least_tissue,
        typical_misfit=spread(find_median(fit.misfit, signals.energy, least_tissue)),
        inverse_period=fitting.search.wrapping.inverse_period,
        unsure_field=tuned.WITNESS_FIELD_STD_IN_SWAPS * fat_shift(fitting.field_strength),
    )
    planes = echo_errors.evidence(
        signals,
        fit,
        basis=fitting.goal.basis,
        fats=fats,
        patterns=setting.design.patterns,
        scales=scales,
        axes=plane_axes(signals.energy),
    )
    return measure_moments(planes, setting.coordinates)


def _choose_basins(sample: Signals, fitting: Fitting) -> Planes:
    """Let neighbours choose the field and R2*. Alone, voxels that an error hurts would swap."""
    energy = sample.energy
    plan = fitting.search
    couplings = dict.fromkeys(axes_of(energy), per_item(np.ones(energy.shape[0])))
    candidates = find_candidates(sample, fitting)
    voxels = Voxels(energy=energy, contact=energy)
    choice = choose_field(candidates, voxels, plan, couplings, shares=plan.shares[:1])
    return choice.field, choice.r2star

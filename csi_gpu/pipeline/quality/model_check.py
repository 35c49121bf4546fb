"""Check that the model fits, and lower the confidence where it cannot be believed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import part, plane_axes, summed
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import model_check
from csi_gpu.model.signal_model import residual_dof, time_order
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.echo_errors import three_echoes
from csi_gpu.pipeline.echo_errors.fat_spectrum import is_out_of_place
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.quality import diagnosis
from csi_gpu.pipeline.quality.sample import Counts
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.tuning import quality as tuned
from csi_gpu.tuning.echo_errors import LARGE


class Verdict(NamedTuple):
    fits: bool | None  # None without a spare echo, or without tissue
    notes: list[str]
    has_fault: bool = False  # one that spoils the whole image


class Symptoms(NamedTuple):
    centre: Any  # see `diagnosis.centre_of`
    drift: Any  # the sums of `model_check.drift`
    phase: Any = None  # with three echoes, those of `model_check.phase_sums`


def measure_confidence(fits: VoxelFits, noise: Noise, fitting: Fitting) -> Array:
    """From each voxel's evidence, and lower where its fit cannot be believed."""
    model, swap = fitting.model, fat_shift(fitting.field_strength)
    counts = len(model.echo_times), residual_dof(model)
    return model_check.judge(fits.evidence, fits.own, fits.energy, noise, swap, *counts)


def symptoms_of(slabs: SlabReader, fits: VoxelFits, fitting: Fitting) -> Symptoms:
    """On the device."""
    if not residual_dof(fitting.model):
        return Symptoms(
            centre=None, drift=None, phase=three_echoes.sums_for_slope(slabs, fits, fitting)
        )
    index, axes, drift = slabs.reader.slices(), plane_axes(fits.energy), None
    if axes:
        at = part(fits.own.fieldmap, index), part(fits.own.r2star, index)
        fitted = slabs.read(index)._replace(energy=part(fits.energy, index))
        lean = model_check.leanness(fitted, *at, fitting.goal.basis)
        drift = summed(model_check.drift(fitted, *at, lean, fitting.goal.basis, axes))
    return Symptoms(diagnosis.centre_of(slabs), drift)


def check_model(
    reader: EchoReader,
    confidence: Array,
    symptoms: Symptoms,
    counts: Counts,
    scarce: np.ndarray,
    sign: Sign,
    settings: Settings,
) -> tuple[list[Verdict], Array]:
    """The verdict on each item, and the confidence that is left. `symptoms` are on the host."""
    fitting = settings.fitting
    if not residual_dof(fitting.model):
        return _without_residual(symptoms, len(reader.items), fitting), confidence
    bad, mild, doubtful = np.array(counts[1:4]) / np.maximum(counts.visible, 1)
    displaced = _displacements(symptoms.drift, plane_axes(confidence), fitting, scarce)
    faults = diagnosis.offsets(reader, Complex._make(symptoms.centre), fitting)
    own = [sign.corrections[item] for item in reader.items.tolist()]
    is_corrected = np.array([correction.size > LARGE for correction in own])
    is_odd = (bad > tuned.WORTH_A_TRY) | (doubtful > tuned.MUCH_DOUBT)
    is_odd |= (mild > tuned.MILDLY_MISFITTING) & (not sign.confirmed)
    is_odd |= np.array([is_out_of_place(correction.fat) for correction in own])
    is_suspect = is_odd | ((mild > tuned.MILDLY_MISFITTING) & is_corrected)
    if tried := sorted({*np.flatnonzero(is_suspect).tolist(), *displaced} - set(faults)):
        has_a_rival, which = [item in displaced for item in tried], np.array(tried)
        found = diagnosis.other_faults(reader.select(which), fitting, has_a_rival, is_odd[which])
        faults = displaced | {tried[i]: fault for i, fault in found.items()} | faults

    def verdict(item: int) -> Verdict:
        if fault := faults.get(item):
            note = f"The model does not fit the echoes, so the maps may be wrong. {fault}"
            is_told = sign.notes[reader.items[item]] and fault == diagnosis.OPPOSITE_SIGN
            return Verdict(False, [] if is_told else [note], has_fault=True)
        if bad[item] > min(tuned.MISFITTING * scarce[item], 1 - tuned.MISFITTING):
            return Verdict(False, [_unexplained(bad[item], settings)])
        return Verdict(True if counts.visible[item] else None, [])

    items = range(len(reader.items))
    if faults:
        factors = np.array([tuned.WITH_A_FAULT if item in faults else 1.0 for item in items])
        confidence = model_check.lowered(confidence, per_item(factors))
    return list(map(verdict, items)), confidence


def _without_residual(symptoms: Symptoms, items: int, fitting: Fitting) -> list[Verdict]:
    verdicts = [Verdict(None, [])] * items
    if symptoms.phase is not None:
        for item, note in three_echoes.uncorrected_errors(symptoms.phase, fitting).items():
            verdicts[item] = Verdict(False, [note], has_fault=True)
    return verdicts


def _displacements(
    sums: np.ndarray, axes: Sequence[int], fitting: Fitting, scarce: np.ndarray
) -> dict[int, str]:
    if not axes:
        return {}
    order = time_order(fitting.model)
    pull, weight = sums[:-1].reshape(2, len(axes) * len(order), -1)
    voxels = pull / (weight + 1e-30)
    explained = pull * voxels
    return {
        item: f"One echo, probably number {order[worst % len(order)] + 1}, is displaced from the "
        f"others by a voxel or more along {'zyx'[axes[worst // len(order)]]}. Register the echoes, "
        "or leave that one out."
        for item, worst in enumerate(explained.argmax(axis=0).tolist())
        if abs(voxels[worst, item]) >= tuned.DISPLACED
        and explained[worst, item] >= tuned.EXPLAINED * scarce[item] * sums[-1, item]
    }


def _unexplained(share: float, settings: Settings) -> str:
    causes = "wrong echo times, a wrong phase scale or sign, a missing species, motion, or metal"
    if not settings.echo_correction:
        causes = f"a bipolar readout or eddy currents (pass echo_correction='auto'), {causes}"
    return (
        f"The model does not fit the echoes in {share:.0%} of the tissue, so the maps may be "
        f"wrong; the misfit map shows where. Likely causes are {causes}. No other echo order, "
        "field strength or offset fits far better."
    )

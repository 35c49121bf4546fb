"""Check that the model fits, and lower the confidence where it cannot be believed."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.sampling import part, plane_axes, scarcity, totals
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import model_check
from csi_gpu.model.signal_model import residual_dof, time_order
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.echo_errors.fat_spectrum import is_out_of_place
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.quality import diagnosis
from csi_gpu.pipeline.quality.sample import Sample
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.tuning import quality as tuned
from csi_gpu.tuning.echo_errors import LARGE


class Verdict(NamedTuple):
    fits: bool | None  # None without a spare echo, or without tissue
    notes: list[str]
    has_fault: bool = False  # one that spoils the whole image


def judged(fits: VoxelFits, noise: Noise, fitting: Fitting) -> VoxelFits:
    """With the confidence lowered in each voxel that cannot be believed."""
    model, swap = fitting.model, fat_shift(fitting.field_strength)
    counts = len(model.echo_times), residual_dof(model)
    confidence = model_check.judge(fits.confidence, fits.own, fits.energy, noise, swap, *counts)
    return fits._replace(confidence=confidence)


def check_model(
    slabs: SlabReader, fits: VoxelFits, sample: Sample, sign: Sign, settings: Settings
) -> tuple[list[Verdict], Array]:
    """The verdict on each item, and the confidence that is left."""
    reader, fitting, counts = slabs.reader, settings.fitting, sample.counts
    if not residual_dof(fitting.model):
        return [Verdict(None, [])] * len(reader.items), fits.confidence
    bad, mild, doubtful = np.array(counts[1:4]) / np.maximum(counts.visible, 1)
    scarce = scarcity(counts.visible, sample.visible)
    displaced = _displacements(slabs, fits, fitting, scarce)
    faults = diagnosis.offsets(slabs, fitting)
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

    items, confidence = range(len(reader.items)), fits.confidence
    if faults:
        factors = np.array([tuned.WITH_A_FAULT if item in faults else 1.0 for item in items])
        confidence = model_check.lowered(confidence, per_item(factors))
    return list(map(verdict, items)), confidence


def _displacements(
    slabs: SlabReader, fits: VoxelFits, fitting: Fitting, scarce: np.ndarray
) -> dict[int, str]:
    index, axes, order = slabs.reader.slices(), plane_axes(fits.energy), time_order(fitting.model)
    if not axes:
        return {}
    fieldmap, r2star = part(fits.own.fieldmap, index), part(fits.own.r2star, index)
    sums = totals(model_check.drift(slabs.read(index), fieldmap, r2star, fitting.goal.basis, axes))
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

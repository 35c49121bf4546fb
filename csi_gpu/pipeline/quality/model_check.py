"""Check that the model fits, and lower the confidence where it cannot be believed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.items import places_of
from csi_gpu.data.reductions import finish_sums, unstack_as
from csi_gpu.data.sampling import axes_in, part, plane_axes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.arithmetic import TINY, Complex
from csi_gpu.kernels.fieldmap.weak_signal import Noise
from csi_gpu.kernels.quality import model_check
from csi_gpu.kernels.quality.counting import Counts
from csi_gpu.model.signal_model import residual_dof, time_order
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.echo_errors import three_echoes
from csi_gpu.pipeline.echo_errors.fat_spectrum import is_misplaced
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.quality import diagnosis, protocol
from csi_gpu.pipeline.quality.sample import Sample
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning import quality as tuned
from csi_gpu.tuning.echo_errors import LARGE_ERROR_RAD


class Symptoms(NamedTuple):
    """Each item's numbers, which are measured on the device and judged on the host."""

    typical_variance: Array  # of the noise
    counts: Array  # a stack of `Counts`
    near_edge: Array | None  # see `protocol.count_near_edge`
    centre: Array | None = None  # with a residual; see `diagnosis.measure_centre`
    drift: Array | None = None  # with a residual, the sums of `model_check.drift`
    phase: Array | None = None  # with three echoes, those of `model_check.phase_sums`


class Verdict(NamedTuple):
    fits: bool | None  # None without a spare echo, or without tissue
    notes: Sequence[str] = ()
    has_fault: bool = False  # one that spoils the whole image
    confidence_factor: float = 1.0


class Checks(NamedTuple):
    """All have an entry for each item, on the host."""

    verdicts: list[Verdict]
    symptoms: Symptoms
    counts: Counts
    scarcity: np.ndarray  # see `statistics.scarcity`


def measure_confidence(fits: VoxelFits, noise: Noise, fitting: Fitting) -> Array:
    """Start from each voxel's evidence, and lower that where its fit cannot be believed."""
    return model_check.judge(
        fits.evidence,
        fits.own,
        fits.energy,
        noise,
        swap=fat_shift(fitting.field_strength),
        echoes=len(fitting.model.echo_times),
        dof=residual_dof(fitting.model),
    )


def measure_symptoms(
    group: Group, fits: VoxelFits, noise: Noise, sample: Sample, counts: Array
) -> Symptoms:
    symptoms = Symptoms(
        typical_variance=noise.typical.array,
        counts=counts,
        near_edge=protocol.count_near_edge(group, fits.own.fieldmap, sample),
    )
    if not residual_dof(group.fitting.model):
        return symptoms._replace(phase=three_echoes.sum_phases(group, fits))
    drift = _measure_drift(group, fits)
    return symptoms._replace(drift=drift, centre=diagnosis.measure_centre(group.slabs))


def check_model(group: Group, symptoms: Symptoms, sample: Sample, signs: Sequence[Sign]) -> Checks:
    """Reach a verdict on each item. `symptoms` are on the host."""
    counts = unstack_as(Counts, symptoms.counts)
    scarcity = statistics.scarcity(np, counts.visible, math.prod(sample.visible.shape[1:]))
    checks = Checks(verdicts=[], symptoms=symptoms, counts=counts, scarcity=scarcity)
    if residual_dof(group.fitting.model):
        faults = _find_faults(group, checks, signs)
        verdicts = [_judge_misfit(item, checks, group) for item in range(len(signs))]
        for item, fault in faults.items():
            verdicts[item] = _name_fault(fault, signs[item])
    else:
        verdicts = [Verdict(fits=None)] * len(signs)
        for item, error in three_echoes.describe_errors(symptoms.phase, group).items():
            verdicts[item] = Verdict(fits=False, notes=[error], has_fault=True)
    return checks._replace(verdicts=verdicts)


def lower_confidence(confidence: Array, checks: Checks) -> Array:
    factors = [verdict.confidence_factor for verdict in checks.verdicts]
    if min(factors) == 1:
        return confidence
    return statistics.scale(confidence, per_item(np.array(factors)))


def _measure_drift(group: Group, fits: VoxelFits) -> Array | None:
    axes = plane_axes(fits.energy)
    if not axes:
        return None
    index = group.reader.slices()
    basis = group.fitting.goal.basis
    fieldmap = part(fits.own.fieldmap, index)
    r2star = part(fits.own.r2star, index)
    fitted = group.slabs.read(index)._replace(energy=part(fits.energy, index))
    lean = model_check.leanness(fitted, fieldmap, r2star, basis)
    return finish_sums(model_check.drift(fitted, fieldmap, r2star, lean, basis=basis, axes=axes))


def _find_faults(group: Group, checks: Checks, signs: Sequence[Sign]) -> dict[int, str]:
    """Name the fault of each item that has one. An offset comes first, and a displacement last."""
    reader = group.reader
    assert checks.symptoms.centre is not None
    offsets = diagnosis.find_offsets(reader, Complex(*checks.symptoms.centre), group.fitting)
    displaced = _find_displacements(group, checks)
    suspects = []
    for item, sign in enumerate(signs):
        is_odd, may_hide_fault = _suspect(item, checks.counts, sign)
        if item not in offsets and (is_odd or may_hide_fault or item in displaced):
            suspect = diagnosis.Suspect(
                place=item, has_other_fault=item in displaced, questions_frequency=is_odd
            )
            suspects.append(suspect)
    undone = diagnosis.try_faults(reader, group.fitting, suspects) if suspects else {}
    return displaced | undone | offsets


def _suspect(item: int, counts: Counts, sign: Sign) -> tuple[bool, bool]:
    """Tell whether an item fits oddly, and whether its correction may have taken up a fault."""
    visible = max(counts.visible[item], 1)
    misfits_mildly = counts.mildly_misfitting[item] / visible > tuned.MILDLY_MISFITTING_TISSUE_SHARE
    is_odd = (
        counts.misfitting[item] / visible > tuned.SUSPECT_TISSUE_SHARE
        or counts.doubtful[item] / visible > tuned.DOUBTFUL_TISSUE_SHARE
        or (misfits_mildly and not sign.is_confirmed)
        or is_misplaced(sign.correction.fat)
    )
    return bool(is_odd), bool(misfits_mildly and sign.correction.size > LARGE_ERROR_RAD)


def _find_displacements(group: Group, checks: Checks) -> dict[int, str]:
    sums = checks.symptoms.drift
    if sums is None:
        return {}
    axes = axes_in(group.reader.shape)[:2]
    order = time_order(group.fitting.model)
    pull, weight = sums[:-1].reshape(2, len(axes) * len(order), -1)
    misfit = sums[-1]
    voxels = pull / (weight + TINY)
    explained = pull * voxels
    found = {}
    is_telling = explained.max(axis=0) >= tuned.DISPLACED_MISFIT_SHARE * checks.scarcity * misfit
    for item in places_of(is_telling):
        worst = int(explained[:, item].argmax())
        axis, echo = divmod(worst, len(order))
        if abs(voxels[worst, item]) >= tuned.DISPLACED_VOXELS:
            found[item] = (
                f"One echo, probably number {order[echo] + 1}, is displaced from the others by a "
                f"voxel or more along {'zyx'[axes[axis]]}. Register the echoes, or leave that one "
                "out (--echoes)."
            )
    return found


def _name_fault(fault: str, sign: Sign) -> Verdict:
    note = f"The model does not fit the echoes, so the maps may be wrong. {fault}"
    is_told_already = sign.note is not None and fault == diagnosis.OPPOSITE_SIGN
    return Verdict(
        fits=False,
        notes=[] if is_told_already else [note],
        has_fault=True,
        confidence_factor=tuned.CONFIDENCE_WITH_A_FAULT,
    )


def _judge_misfit(item: int, checks: Checks, group: Group) -> Verdict:
    visible = checks.counts.visible[item]
    if not visible:
        return Verdict(fits=None)
    share = checks.counts.misfitting[item] / visible
    allowed = tuned.MISFITTING_TISSUE_SHARE
    if share > min(allowed * checks.scarcity[item], 1 - allowed):
        return Verdict(fits=False, notes=[_describe_misfit(share, group.settings)])
    return Verdict(fits=True)


def _describe_misfit(share: float, settings: Settings) -> str:
    causes = "wrong echo times, a wrong phase scale or sign, a missing species, motion, or metal"
    if not settings.echo_correction:
        causes = f"a bipolar readout or eddy currents (pass echo_correction='auto'), {causes}"
    return (
        f"The model does not fit the echoes in {share:.0%} of the tissue, so the maps may be "
        f"wrong; the misfit map shows where. Likely causes are {causes}. No other echo order, "
        "field strength or offset fits far better."
    )

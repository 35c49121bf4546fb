"""Check that the model fits, and lower the confidence where it cannot be believed."""

from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read, to_host
from csi_gpu.backends.types import Array
from csi_gpu.kernels import model_check
from csi_gpu.kernels.weak_signal import Noise
from csi_gpu.model.signal_model import spare_values, time_order
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline import diagnosis
from csi_gpu.pipeline.doubts import DOUBTFUL
from csi_gpu.pipeline.locate import VoxelFits
from csi_gpu.pipeline.sample import Sample
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.pipeline.sign import Sign
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import plane_axes

# Shares of the tissue. The check fails if this much is beyond noise and ordinary scans, where sound
# ones reach 0.14. Likely faults are tried from less: of that, of doubt, or of a mild misfit when
# the sign is not confirmed or a correction may hide a fault.
_MISFITTING, _WORTH_A_TRY, _MUCH_DOUBT, _MILDLY_MISFITTING = 0.25, 0.15, 0.2, 0.2
# Voxels by which an echo may seem displaced, or the share of the misfit that this may explain.
# Sound scans reach 0.35 and 0.02; an echo moved by one voxel gives 1 and 0.06.
_DISPLACED, _EXPLAINED = 0.8, 0.03
_WITH_A_FAULT = 0.4  # the most confidence that is left when a fault spoils the whole image


class Check(NamedTuple):
    fits: bool | None  # None without a spare echo, or without tissue
    confidence: Array
    notes: list[str]


def check_model(
    reader: EchoReader,
    fits: VoxelFits,
    noise: Noise,
    sample: Sample,
    sign: Sign,
    settings: Settings,
) -> Check:
    fitting, xp = settings.fitting, array_namespace(fits.energy)
    spare, swap = spare_values(fitting.model), fat_shift(fitting.field_strength)
    confidence, excess, mild_excess = model_check.judge(
        fits.confidence, fits.own, fits.energy, noise, swap, spare, len(reader.echoes)
    )
    if not spare:
        return Check(None, confidence, [])
    index = sample.where
    marks = (excess[index] > 1, mild_excess[index] > 1, confidence[index] < DOUBTFUL)
    del excess, mild_excess
    visible, *counts = read(
        *(xp.count_nonzero(sample.visible & x) for x in (sample.visible, *marks))
    )
    bad, mild, doubtful = (count / max(visible, 1) for count in counts)
    displaced = _displacement(reader, fits, fitting)
    is_suspect = bad > _WORTH_A_TRY or doubtful > _MUCH_DOUBT or bool(displaced)
    is_suspect |= mild > _MILDLY_MISFITTING and (not sign.confirmed or reader.errors is not None)
    faults = diagnosis.offset(reader, fitting)
    if is_suspect and not faults:
        faults = diagnosis.other_faults(reader, fitting, has_a_rival=bool(displaced)) or displaced
    if faults:
        is_said = bool(sign.notes) and faults[0] == diagnosis.OPPOSITE_SIGN
        note = f"The model does not fit the echoes, so the maps may be wrong. {faults[0]}"
        return Check(False, _WITH_A_FAULT * confidence, [] if is_said else [note])
    if bad > _MISFITTING:
        return Check(False, confidence, [_unexplained(bad, settings)])
    return Check(True if visible else None, confidence, [])


def _displacement(reader: EchoReader, fits: VoxelFits, fitting: Fitting) -> list[str]:
    xp, index, axes = array_namespace(fits.energy), reader.slices(), plane_axes(fits.energy)
    if not axes:
        return []
    fieldmap, r2star = (x[(*index, ...)] for x in (fits.own.fieldmap, fits.own.r2star))
    drift = model_check.drift(reader.read(index), fieldmap, r2star, fitting.goal.basis, axes)
    stacked = xp.stack([*drift.pull, *drift.weight, drift.misfit])
    sums = to_host(xp.sum(stacked, axis=(1, 2, 3))).astype(float)
    pull, weight = sums[:-1].reshape(2, len(axes), -1)
    voxels = pull / (weight + 1e-30)
    axis, echo = np.unravel_index(np.argmax(pull * voxels), pull.shape)
    if abs(voxels[axis, echo]) < _DISPLACED or (pull * voxels).max() < _EXPLAINED * sums[-1]:
        return []
    number = time_order(fitting.model)[echo] + 1
    return [
        f"One echo, probably number {number}, is displaced from the others by a voxel or more "
        f"along {'zyx'[axes[axis]]}. Register the echoes, or leave that one out."
    ]


def _unexplained(share: float, settings: Settings) -> str:
    causes = "wrong echo times, a wrong phase scale or sign, a missing species, motion, or metal"
    if not settings.echo_correction:
        causes = f"a bipolar readout or eddy currents (pass echo_correction='auto'), {causes}"
    return (
        f"The model does not fit the echoes in {share:.0%} of the tissue, so the maps may be "
        f"wrong; the misfit map shows where. Likely causes are {causes}. No other echo order, "
        "field strength or offset fits far better."
    )

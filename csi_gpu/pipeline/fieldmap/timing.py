"""Undo the rounding of evenly spaced echo times, which would cost the field its period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import finish_sums
from csi_gpu.kernels.core import statistics
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.pipeline.fieldmap.candidates import find_least_cost
from csi_gpu.pipeline.setup.settings import Fitting, Settings
from csi_gpu.tuning.samples import TIMING_SAMPLE_VOXELS
from csi_gpu.tuning.start import GIVEN_TIMES_COST_RATIO


def settle_echo_times(readers: Sequence[EchoReader], settings: Settings) -> Settings:
    """Take the even times, unless the given ones fit clearly better, as exact ones do."""
    if settings.if_rounded is None:
        return settings
    if residual_dof(settings.fitting.model):
        fittings = (settings.fitting, settings.if_rounded)
        sums = [fetch(_sum_costs(reader, reader.signed(-1.0), fittings)) for reader in readers]
        costs = np.concatenate(sums, axis=1).reshape(2, 2, -1)
        as_given, if_even = costs.min(axis=1).sum(axis=1)  # each item under its better sign
        if as_given < GIVEN_TIMES_COST_RATIO * if_even:
            return settings
    return replace(settings, fitting=settings.if_rounded)


@replayed
def _sum_costs(reader: EchoReader, conjugated: EchoReader, fittings: Sequence[Fitting]) -> Array:
    """Sum the costs of the tissue, by fitting and then by sign."""
    samples = [x.read(x.sample(TIMING_SAMPLE_VOXELS)) for x in (reader, conjugated)]
    costs = [find_least_cost(sample, fitting) for fitting in fittings for sample in samples]
    return finish_sums(statistics.sums_above(costs, samples[0].energy, reader.least_tissue))

"""Undo the rounding of evenly spaced echo times, which would cost the field its period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import totals
from csi_gpu.kernels.core import statistics
from csi_gpu.model.signal_model import residual_dof
from csi_gpu.pipeline.fieldmap.candidates import least_cost
from csi_gpu.pipeline.setup.settings import Fitting, Settings

_SAMPLE_SIZE = 4096
# Uneven times fit noise and echo errors a little better by the choice of aliases alone.
_CLEARLY_BETTER = 0.9


def settle_echo_times(readers: Sequence[EchoReader], settings: Settings) -> Settings:
    """Take the even times, unless the given ones fit clearly better, as exact ones do."""
    given, even = settings.fitting, settings.if_rounded
    if even is None:
        return settings
    if residual_dof(given.model):
        as_given, if_even = np.sum([_costs(reader, (given, even)) for reader in readers], axis=0)
        if as_given < _CLEARLY_BETTER * if_even:
            return settings
    return replace(settings, fitting=even)


def _costs(reader: EchoReader, fittings: Sequence[Fitting]) -> np.ndarray:
    """Of the tissue, each item under whichever sign fits it better."""
    both = reader.with_both_signs()
    sample = both.read(both.sample(_SAMPLE_SIZE))
    costs = [least_cost(sample, fitting) for fitting in fittings]
    sums = totals(statistics.sums_above(costs, sample.energy, per_item(both.least_tissue)))
    return sums.reshape(len(costs), 2, -1).min(axis=1).sum(axis=1)

"""Undo the rounding of evenly spaced echo times, which would cost the field its period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.backends.types import Array
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import EchoReader
from csi_gpu.data.sampling import fetched, summed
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
        sums = [Later(_costs(reader, reader.signed(-1.0), (given, even))) for reader in readers]
        costs = np.concatenate(list(map(fetched, sums)), axis=1).reshape(2, 2, -1)
        as_given, if_even = costs.min(axis=1).sum(axis=1)  # each item under its better sign
        if as_given < _CLEARLY_BETTER * if_even:
            return settings
    return replace(settings, fitting=even)


@replayed
def _costs(reader: EchoReader, conjugated: EchoReader, fittings: Sequence[Fitting]) -> Array:
    """Of the tissue, by fitting and then by sign."""
    samples = [x.read(x.sample(_SAMPLE_SIZE)) for x in (reader, conjugated)]
    costs = [least_cost(sample, fitting) for fitting in fittings for sample in samples]
    return summed(statistics.sums_above(costs, samples[0].energy, reader.least_tissue))

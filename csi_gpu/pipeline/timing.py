"""Undo the rounding of evenly spaced echo times, which would cost the field its period."""

from collections.abc import Sequence
from dataclasses import replace

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.model.signal_model import spare_values
from csi_gpu.pipeline.candidates import least_cost
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader

_SAMPLE_SIZE = 4096
# Uneven times fit noise and echo errors a little better by the choice of aliases alone.
_CLEARLY_BETTER = 0.9


def settle_echo_times(readers: Sequence[EchoReader], settings: Settings) -> Settings:
    """Take the even times, unless the given ones fit clearly better, as exact ones do."""
    given, even = settings.fitting, settings.if_rounded
    if even is None:
        return settings
    if spare_values(given.model):
        costs = [sum(_cost(reader, fitting) for reader in readers) for fitting in (given, even)]
        if costs[0] < _CLEARLY_BETTER * costs[1]:
            return settings
    return replace(settings, fitting=even)


def _cost(reader: EchoReader, fitting: Fitting) -> float:
    """Under whichever sign fits better."""
    samples = [each.read(each.sample(_SAMPLE_SIZE)) for each in (reader, reader.conjugated())]
    xp, tissue = array_namespace(samples[0].energy), samples[0].energy > reader.least_tissue
    return min(read(*(xp.sum(xp.where(tissue, least_cost(s, fitting), 0.0)) for s in samples)))

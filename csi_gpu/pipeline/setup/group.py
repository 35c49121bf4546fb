"""What a stage works on: items of a batch that share their launches. And what comes of them."""

from typing import NamedTuple

import numpy as np

from csi_gpu.data.echoes import EchoReader
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.pipeline.setup.neighbourhood import Neighbourhood
from csi_gpu.pipeline.setup.settings import Fitting, GivenMaps, Settings
from csi_gpu.pipeline.setup.slabs import SlabReader


class Group(NamedTuple):
    """Its maps and numbers hold only its own items, in the order of `reader.items`."""

    slabs: SlabReader
    given: GivenMaps
    has_gaps: bool  # whether the given field is anywhere not finite
    around: Neighbourhood
    settings: Settings

    @property
    def reader(self) -> EchoReader:
        return self.slabs.reader

    @property
    def fitting(self) -> Fitting:
        return self.settings.fitting


class Report(NamedTuple):
    """What was found of one item, beside its maps."""

    fitting: Fitting
    scale: float  # of the signals that were fitted
    noise: float  # in the echoes' units
    fits_model: bool | None
    steps: int
    converged: bool
    violation: float  # the largest excess over the bound
    notes: list[str]


class GroupResult(NamedTuple):
    items: np.ndarray  # their indices in the batch
    maps: Maps
    reports: list[Report]
    fitted_voxels: int

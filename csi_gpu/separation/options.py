"""The arguments of `separate`, as one record. Its docstring explains them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Array, Device
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.model.species import Species


class Options(NamedTuple):
    """They are as the caller gave them; `arguments` checks them."""

    echoes: Array
    echo_times: Any
    field_strength: float
    species: Sequence[str | Species] | SignalModel
    voxel_size: Sequence[float] | None
    mask: Array | None
    gradient_bound: Array | float | str | None
    initial_fieldmap: Array | float | None
    conjugate: bool | str
    bipolar: bool | Sequence[int]
    echo_correction: bool | str
    coil_axis: int | None
    backend: str | None
    device: Device
    progress: bool
    temperature: float | None
    fixed_r2star: float | None
    noise_std: Array | float | None
    memory_budget: float | None
    differentiable: bool
    fat_spectrum: str | None
    echo_axis: int
    spatial_dims: int | None
    previous_fieldmap: Array | float | None

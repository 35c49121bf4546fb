"""Water, fat and R2* from scans without phase."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from csi_gpu.backends import devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, Device, array_namespace
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import check_echoes
from csi_gpu.model.signal_model import SignalModel, require_solvable
from csi_gpu.model.species import Species
from csi_gpu.separation import arguments
from csi_gpu.separation.job import run_job
from csi_gpu.separation.result import Result
from csi_gpu.separation.separate import complete_options


@outside_graphs
@for_any_library
def separate_magnitudes(
    magnitudes: Array,
    echo_times: Any,
    field_strength: float,
    species: Sequence[str | Species] | SignalModel = ("water", "fat"),
    *,
    voxel_size: Sequence[float] | None = None,
    mask: Array | None = None,
    temperature: float | None = None,
    fixed_r2star: float | None = None,
    noise_std: Array | float | None = None,
    backend: str | None = None,
    device: Device = None,
    coils: int = 1,
    memory_budget: float | None = None,
    progress: bool = False,
    echo_axis: int = 0,
    spatial_dims: int | None = None,
) -> Result:
    """Recover water, fat and R2* without phase, allowing for the floor of Rician noise.

    It fits |W + F·Φ(t)|·exp(−R2*·t) from a water start and a fat start. Only the fat's many peaks
    tell the two apart, which takes about six echoes. Use `separate` if you have the phase.

    Args:
        magnitudes: Real, with the echoes first: one voxel, a region's mean, an image or a batch.
        echo_times: Seconds.
        field_strength: Tesla.
        species: One water and one fat.
        coils: The number whose root sum of squares the magnitudes are, which raises the floor.
        voxel_size, mask, temperature, fixed_r2star, noise_std: As for `separate`.
        backend, device, memory_budget, progress, echo_axis, spatial_dims: Likewise.

    Returns:
        A `Result` whose `fieldmap` is None. Its `swap_confidence` is low where water and fat cannot
        be told apart; those voxels are given as water.

    Raises:
        ValueError: As for `separate`; or there are under three echoes, or other species.
        TypeError: `magnitudes` are complex.

    Warns:
        SeparationWarning: A tenth of the tissue is undecided, or the model does not fit.

    Example:
        >>> import csi_gpu
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> result = csi_gpu.separate_magnitudes(abs(echoes), times, 3.0)
        >>> print(f"{result.pdff[body.labels == 4].mean():.0%}")
        15%
    """
    options = complete_options(
        magnitudes,
        echo_times,
        field_strength,
        species,
        voxel_size=voxel_size,
        mask=mask,
        temperature=temperature,
        fixed_r2star=fixed_r2star,
        noise_std=noise_std,
        backend=backend,
        device=device,
        memory_budget=memory_budget,
        progress=progress,
        echo_axis=echo_axis,
        spatial_dims=spatial_dims,
        echo_correction=False,
        gradient_bound=None,
    )
    model = arguments.check_model(options)
    _require_suitable(model, fixed_r2star)
    if isinstance(coils, bool) or not isinstance(coils, int | np.integer) or coils < 1:
        raise ValueError(f"coils is {coils!r}; pass how many were summed in squares, 1 or more.")
    options = options._replace(echoes=_as_echoes(magnitudes, model, echo_axis))
    settings = arguments.check_settings(options, model, has_phase=False)
    return run_job(options, replace(settings, coils=int(coils)))


def _require_suitable(model: SignalModel, fixed_r2star: float | None) -> None:
    if sorted(model.is_fat) != [False, True]:
        raise ValueError(
            f"Magnitudes can tell only one water from one fat, not {', '.join(model.names)}; pass "
            "two species, or complex echoes to `separate`."
        )
    if (count := len(model.echo_times)) < 2 + (fixed_r2star is None):
        raise ValueError(
            f"Too few echoes: water, fat and R2* need at least 3 magnitudes, but there are "
            f"{count}. Acquire more, or with two pass fixed_r2star."
        )
    require_solvable(model, spare_echoes=0)


def _as_echoes(magnitudes: Any, model: SignalModel, echo_axis: int) -> Array:
    """Turn them into complex numbers, which the stages read."""
    if isinstance(magnitudes, str) or hasattr(magnitudes, "echo_times"):
        raise TypeError(
            "magnitudes must be an array; pass the .echoes of load(path, magnitude_only=True)."
        )
    values = devices.detach(as_array(magnitudes))
    xp = array_namespace(values)
    if not xp.isdtype(values.dtype, ("integral", "real floating")):
        raise TypeError(
            f"magnitudes are {values.dtype}; pass complex echoes to `separate`, which uses their "
            "phase, or pass abs(echoes)."
        )
    with devices.on_device(values):
        echoes = check_echoes(xp.astype(values, devices.complex_dtype(values)), model, echo_axis)
        finite = xp.where(xp.isfinite(xp.real(echoes)), xp.real(echoes), 0.0)
        least, most = devices.read(xp.min(finite), xp.max(finite))
    if least < -0.1 * most:
        raise ValueError(
            f"magnitudes go down to {least:g}; pass their absolute values, not a phase or a "
            "real part."
        )
    return echoes

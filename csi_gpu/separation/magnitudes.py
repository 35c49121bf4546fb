"""Water, fat and R2* from scans without phase."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from csi_gpu.backends import checks, devices
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, Device, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.operations import outside_graphs
from csi_gpu.model.conditioning import conditioning_warning
from csi_gpu.model.signal_model import SignalModel, checked_field_strength, require_solvable
from csi_gpu.model.species import Species
from csi_gpu.pipeline import batch
from csi_gpu.pipeline.magnitudes import STEPS, fit_magnitudes
from csi_gpu.separation import arguments
from csi_gpu.separation.assembly import assemble, brought_back, for_working
from csi_gpu.separation.result import Result
from csi_gpu.solvers.echoes import checked_echoes, survey
from csi_gpu.solvers.items import of_items
from csi_gpu.solvers.objectives import objective

_MUCH_DOUBT = 0.1  # of the tissue
_MISFITTING = 0.02  # of the energy; real scans leave under 0.002, and an SNR of 6 this much


@outside_graphs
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
) -> Result:
    """Fit |W + F·Φ(t)|·exp(−R2*·t), allowing for the floor of Rician noise.

    `magnitudes` are real, with the echoes first: one voxel, a region's mean, an image or a batch.
    The other arguments are those of `separate`, with one water and one fat as `species`.
    `coils` is the number whose root sum of squares the magnitudes are, which raises the floor.

    Without phase there is no field, so the result's `fieldmap` is None. Its `swap_confidence` is
    low where water and fat cannot be told apart; those voxels are given as water.
    """
    model = arguments.checked_model(echo_times, field_strength, species, temperature)
    fixed_r2star = arguments.optional_number(fixed_r2star, "fixed_r2star", "1/s")
    _require_suitable(model, fixed_r2star)
    if isinstance(coils, bool) or not isinstance(coils, int | np.integer) or coils < 1:
        raise ValueError(f"coils is {coils!r}; pass how many were summed in squares, 1 or more.")
    with devices.memory_advice("Fit fewer slices at a time, or pass float32 data."):
        placed, _, values = for_working(_as_echoes(magnitudes, model), backend, device, False)
        shape, like = tuple(values.shape[1:]), values[0, ...]
        sizes = checks.checked_voxel_size(voxel_size, len(shape))
        with devices.on_device(values), policy.job(20 * math.prod(shape)) as log:
            given = arguments.checked_maps(like, mask, None, None, noise_std)
            echoes = batch.as_items(values, model, shape, None, given.mask)
            sigma = batch.map_as_items(given.noise, shape)
            goal = objective(model, "magnitudes", "both" if fixed_r2star is None else "fieldmap")
            found = [
                (
                    reader.items,
                    fit_magnitudes(
                        reader,
                        goal,
                        fixed_r2star,
                        sigma if sigma is None else of_items(sigma, reader.items),
                        int(coils),
                    ),
                )
                for reader in survey(echoes, np.arange(math.prod(shape[:-3])), needs_phase=False)
            ]
            maps = batch.joined(((items, outcome.maps) for items, outcome in found), shape)
            order = np.argsort(np.concatenate([items for items, _ in found]))
            figures = np.concatenate([outcome[1:] for _, outcome in found], axis=1)
            noise, doubtful, misfit = figures[:, order]
            notes = batch.by_item(list(map(_doubts, doubtful, misfit)), shape[:-3])
            noises = noise.reshape(shape[:-3]) if len(shape) > 3 else noise.item()
            result = assemble(
                maps,
                given.mask,
                model,
                log,
                notes=[*filter(None, [conditioning_warning(model)]), *notes],
                field_strength=checked_field_strength(field_strength),
                voxel_size=sizes,
                iterations=sum(STEPS),
                converged=True,
                bound_violation=0.0,
                noise_std=None if maps.noise_map is None else noises,
                fits_model=None if maps.misfit is None else bool((misfit <= _MISFITTING).all()),
                r2star_corrected=fixed_r2star is None,
            )
        return brought_back(result, placed)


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


def _as_echoes(magnitudes: Any, model: SignalModel) -> Array:
    """As complex numbers, which the stages read."""
    if isinstance(magnitudes, str) or hasattr(magnitudes, "echo_times"):
        raise TypeError(
            "magnitudes must be an array; pass the .echoes of load(path, magnitude_only=True)."
        )
    values = devices.detached(as_array(magnitudes))
    xp = array_namespace(values)
    if not xp.isdtype(values.dtype, ("integral", "real floating")):
        raise TypeError(
            f"magnitudes are {values.dtype}; pass complex echoes to `separate`, which uses their "
            "phase, or pass abs(echoes)."
        )
    with devices.on_device(values):
        echoes = checked_echoes(xp.astype(values, devices.complex_dtype(values)), model)
        finite = xp.where(xp.isfinite(xp.real(echoes)), xp.real(echoes), 0.0)
        least, most = devices.read(xp.min(finite), xp.max(finite))
    if least < -0.1 * most:
        raise ValueError(
            f"magnitudes go down to {least:g}; pass their absolute values, not a phase or a "
            "real part."
        )
    return echoes


def _doubts(doubtful: float, misfit: float) -> list[str]:
    notes = []
    if misfit > _MISFITTING:
        notes.append(
            f"The model leaves {misfit**0.5:.0%} of a typical voxel's signal, so the maps may be "
            "wrong. Check the echo times, their order and the field strength."
        )
    if doubtful > _MUCH_DOUBT:
        notes.append(
            f"In {doubtful:.0%} of the tissue the magnitudes cannot tell water from fat, and a "
            "PDFF of p may be about 1 − p. Look at the swap confidence; more echoes, or the "
            "phase, help."
        )
    return notes

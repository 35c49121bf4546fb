"""The fatty acids of the fat: double bonds, and the saturated and unsaturated shares."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from csi_gpu.analysis.composition import (
    UNKNOWNS,
    USEFUL,
    chemistry_for,
    composition_noise,
    fewest_echoes,
)
from csi_gpu.backends import checks, devices
from csi_gpu.backends.selection import beside
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.operations import outside_graphs
from csi_gpu.kernels import composition
from csi_gpu.kernels.composition import QUANTITIES
from csi_gpu.model.fat import temperature_of
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.model.species import Species
from csi_gpu.pipeline import batch
from csi_gpu.separation.arguments import checked_coil_axis
from csi_gpu.separation.corrected import correct_echoes
from csi_gpu.separation.result import Result, SeparationWarning
from csi_gpu.separation.separate import separate
from csi_gpu.solvers.echoes import Echoes, checked_echoes, survey
from csi_gpu.solvers.objectives import objective, repeats

_STEPS = 12
_TYPICAL_SNR = 50.0
_LARGEST_DEVIATION = 2.0  # in double bonds, beyond which a voxel says nothing
_REFITTED = (
    "concentrations",
    "pdff",
    "fieldmap",
    "r2star",
    "residual",
    "pdff_std",
    "r2star_std",
    "misfit",
)


@outside_graphs
def fat_composition(
    echoes: Array,
    echo_times: Any,
    field_strength: float,
    *,
    unknowns: int = 1,
    min_pdff: float = 0.2,
    **options: Any,
) -> Result:
    """`separate`, followed by a fit of the fat's spectrum wherever there is enough of it.

    The result also has `double_bonds` per triglyceride, `interrupted_double_bonds`, `chain_length`,
    the shares `saturated`, `monounsaturated` and `polyunsaturated`, and a `_std` of each. They are
    NaN where the fat is too little or too noisy. Elsewhere the other maps are those of this fit.

    Args:
        echoes, echo_times, field_strength: As for `separate`.
        unknowns: 1 fits the double bonds, and ties the other two counts to them. 2 frees the
            interrupted double bonds, and 3 the chain length too.
        min_pdff: The least fat fraction of a voxel that is fitted.
        options: Those of `separate`. `echo_correction` is off unless you pass it, since it could
            take a spectrum for an error of the echoes. `fat_spectrum="auto"` measures the
            temperature.
    """
    model = SignalModel(echo_times, field_strength, temperature=options.get("temperature"))
    least = checks.number(min_pdff, "min_pdff", "parts of 1")
    _check(model, unknowns, least, options)
    if options.get("fat_spectrum") and _is_batch(echoes, model, options.get("coil_axis")):
        raise ValueError(
            "fat_composition fits a batch at one temperature, but fat_spectrum='auto' measures "
            "each item's own; pass one item at a time, or the temperature."
        )
    options.setdefault("echo_correction", False)
    first = separate(echoes, echo_times, field_strength, **options)
    if options.get("fat_spectrum"):
        assert isinstance(first.fat_spectrum, Species)
        options["temperature"] = temperature_of(first.fat_spectrum)
    model = SignalModel(first.echo_times, field_strength, temperature=options.get("temperature"))
    notes = _doubts(model, unknowns, options)
    for note in notes:
        warnings.warn(note, SeparationWarning, stacklevel=3)
    like = first.r2star
    echoes = beside(
        devices.detached(checked_echoes(echoes, model)), like, first.concentrations.dtype
    )
    with (
        devices.memory_advice("Fit fewer slices at a time."),
        devices.on_device(like),
        policy.job(_STEPS * math.prod(like.shape)),
    ):
        found = _fit(echoes, first, model, unknowns, options)
        return replace(first, warnings=(*first.warnings, *notes), **_where_fat(found, first, least))


def _check(model: SignalModel, unknowns: Any, least: float, options: dict[str, Any]) -> None:
    if isinstance(unknowns, bool) or unknowns not in UNKNOWNS:
        raise ValueError(f"unknowns is {unknowns!r}; pass 1, 2 or 3.")
    if least > 1:
        raise ValueError(f"min_pdff is {least:g}, which looks like percent; pass a fraction.")
    if tuple(options.get("species", model.names)) != model.names or options.get("differentiable"):
        raise ValueError(
            "fat_composition fits water and fat, without gradients; leave out species and "
            "differentiable."
        )
    if (count := len(model.echo_times)) < fewest_echoes(unknowns):
        raise ValueError(
            f"Too few echoes: unknowns={unknowns} needs at least {fewest_echoes(unknowns)}, but "
            f"there are {count}. Acquire more{', or fit fewer unknowns' * (unknowns > 1)}."
        )


def _is_batch(echoes: Array, model: SignalModel, coil_axis: int | None) -> bool:
    return checked_echoes(echoes, model).ndim - (coil_axis is not None) > 4


def _doubts(model: SignalModel, unknowns: int, options: dict[str, Any]) -> list[str]:
    worst = max(composition_noise(model, options.get("temperature"), unknowns, _TYPICAL_SNR))
    note = (
        f"These echoes hardly show the fat's composition: at an SNR of {_TYPICAL_SNR:g} a count "
        f"deviates by {worst:.2g} in each voxel. Average over regions, or see `csi-gpu protocol`."
    )
    return [note] * (worst > USEFUL)


def _fit(
    echoes: Array, first: Result, model: SignalModel, unknowns: int, options: dict[str, Any]
) -> composition.Composition:
    """All voxels as one item, since each is fitted alone."""
    shape, coil_axis = (
        tuple(first.mask.shape),
        checked_coil_axis(options.get("coil_axis"), echoes.shape),
    )
    if first.conjugated or first.echo_errors is not None:
        echoes = correct_echoes(echoes, first, coil_axis=coil_axis)
    items, xp = batch.as_items(echoes, model, shape, coil_axis, None), array_namespace(echoes)
    whole = Echoes(
        items.values[:, None, ...], items.order, batch.map_as_items(first.mask, shape)[None, ...]
    )
    (reader,) = survey(whole, np.zeros(1, int), needs_phase=False)
    signals, scale = reader.read(), reader.scale.item()
    fieldmap, r2star, sigma = (
        xp.reshape(x, signals.energy.shape) for x in (first.fieldmap, first.r2star, first.noise_map)
    )
    goal = objective(model, unknowns="both" if first.r2star_corrected else "fieldmap")
    chemistry = chemistry_for(model, options.get("temperature"), unknowns)
    solution = composition.fit(signals, fieldmap, r2star, goal, chemistry, repeats(_STEPS))
    return composition.maps(signals, solution, (sigma * scale) ** 2, goal, chemistry, 1 / scale)


def _where_fat(found: composition.Composition, first: Result, least: float) -> dict[str, Array]:
    xp, shape = array_namespace(first.mask), tuple(first.mask.shape)
    is_precise = xp.reshape(found.deviations[0], shape) < _LARGEST_DEVIATION
    assert first.pdff is not None
    is_fitted = first.mask & is_precise & (first.pdff >= least)
    names = (*QUANTITIES, *(f"{name}_std" for name in QUANTITIES))
    maps = {
        name: xp.where(is_fitted, xp.reshape(x, shape), math.nan)
        for name, x in zip(names, (*found.values, *found.deviations), strict=True)
    }
    for name in _REFITTED:
        if (before := getattr(first, name)) is not None:
            maps[name] = xp.where(
                is_fitted, xp.reshape(getattr(found.maps, name), before.shape), before
            )
    return maps

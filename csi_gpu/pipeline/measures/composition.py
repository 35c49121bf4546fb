"""Fit the fat's spectrum in each voxel that has enough fat."""

import math
from typing import cast

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import maps
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.measures import composition
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning import measures as tuned


def with_composition(
    first: Maps,
    signals: Signals,
    noise2: Array,
    unit: float,
    settings: Settings,
    holds_field: bool = False,
) -> Maps:
    """`first` are the maps with the given spectrum, whose signal is scaled back by `unit`."""
    goal, model = settings.fitting.goal, settings.fitting.model
    chemistry = composition.chemistry_for(model, settings.counts)
    start, steps = (first.fieldmap, first.r2star), repeats(tuned.COMPOSITION_STEPS)
    solution = composition.fit(signals, *start, goal, chemistry, holds_field, steps)
    found = composition.maps(signals, solution, noise2, goal, chemistry, unit)
    xp, stack = array_namespace(first.mask), cast(Array, found.composition)
    is_precise = stack[len(composition.QUANTITIES), ...] < tuned.LARGEST_DEVIATION
    is_fitted = first.mask & is_precise & (cast(Array, first.pdff) >= settings.min_pdff)
    pairs = zip(found, first._replace(composition=cast(Array, math.nan)), strict=True)
    return Maps._make(
        old if old is None or new is None else xp.where(is_fitted, new, old) for new, old in pairs
    )


def with_free_spectrum(
    signals: Signals, fieldmap: Array, r2star: Array, noise2: Array, settings: Settings
) -> Maps:
    """From a field and R2* that the given spectrum fits, in the signals' own units."""
    first = maps.maps(signals, fieldmap, r2star, settings.fitting.goal, 1.0, noise2)
    return with_composition(first, signals, noise2, 1.0, settings)

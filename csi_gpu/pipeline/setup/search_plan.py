"""Where the global start looks for each voxel's field, and what it expects to find."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csi_gpu.compiler.base.trees import Table, as_constants
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap.messages import Tuning
from csi_gpu.kernels.fieldmap.search import FieldGrid, Form, Forms, Preferences
from csi_gpu.model.periods import common_period
from csi_gpu.model.signal_model import (
    SignalModel,
    complement_projector,
    conditioning,
    is_two_point,
    residual_dof,
    subset,
    time_order,
)
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA, fat_shift
from csi_gpu.solvers.objectives import objective
from csi_gpu.tuning import start as tuned
from csi_gpu.tuning.refine import TISSUE_R2STAR


@dataclass(frozen=True)
class SearchPlan:
    forms: Forms | None  # None for two echoes
    grid: FieldGrid
    reach: float  # Hz to either side of zero
    wrapping: Wrapping
    preferences: Preferences
    tuning: Tuning | None  # set if the echoes leave ties for a field near zero to break
    coarsest_width: int  # of the level that is searched everywhere, in voxels
    shares: tuple[float, ...]  # one for each round of messages on the coarsest level
    polls_regions: bool  # whether voxels that cannot tell may rely on others of their region
    least_r2star: float  # of a candidate
    settled_r2star: float  # a change that needs no further step
    usual_r2star: float  # of a voxel that is not searched
    jitter: float  # the mean square phase by which the times miss a whole turn over one period
    swap: float | None  # Hz; set if a fit's only serious rival is the exchange of two species
    has_ties: bool  # whether some pure species fits exactly as another


class _Range(NamedTuple):
    """The fields that are searched."""

    width: float  # Hz
    period: float  # the same if the echoes have one that is no wider, and else zero
    natural: float  # the period that evenly spaced echoes would have
    times: np.ndarray  # after the first echo; with a period, moved so that it is exact
    jitter: float  # as in the plan
    swap: float  # Hz between water and fat, as the period lets it appear


@functools.lru_cache(maxsize=64)
def search_plan(model: SignalModel, tesla: float, r2star: float | None = None) -> SearchPlan:
    """Plan the search for a model, at a fixed R2* if one is given."""
    model = _leading_echoes(model)
    fields = _choose_range(model, tesla)
    pairs = _pairs_by_lag(fields.times)
    species = len(model.names)
    has_rare = species > 2 and any(_are_rare(model))
    has_ties = has_rare or _is_one_peak(model)
    has_spare = residual_dof(model) > 0
    is_plain = has_spare and not has_ties
    shares = tuned.MESSAGE_SHARES if is_plain else tuned.PATIENT_MESSAGE_SHARES
    return SearchPlan(
        forms=None if is_two_point(model) else _forms(model, pairs, r2star),
        grid=_choose_grid(model, fields, pairs),
        reach=fields.width / 2,
        wrapping=Wrapping(
            period=fields.period,
            inverse_period=1 / fields.period if fields.period else 0.0,
            inverse_unit2=min(fields.natural, tuned.JUMP_UNIT_IN_SWAPS * fields.swap) ** -2,
            swap=fields.swap,
        ),
        preferences=_preferences(model),
        tuning=_tuning(model, HZ_PER_PPM_AND_TESLA * tesla),
        jitter=fields.jitter,
        swap=_swap(model, fields.width) if species == 2 and has_spare else None,
        has_ties=has_ties,
        coarsest_width=tuned.COARSEST_WIDTH if is_plain else tuned.COARSEST_WIDTH_NEAR_TIES,
        shares=tuned.FAR_MESSAGE_SHARES if has_rare else shares,
        polls_regions=not (is_plain or has_ties or is_two_point(model)),
        # Multi-peak fat decays faster than water, so a lower R2* would let water pass for fat.
        # With more species, the misfit that such a floor leaves would decide their ties.
        least_r2star=0.0 if has_rare else TISSUE_R2STAR,
        settled_r2star=tuned.SETTLED_DECAY / float(fields.times[-1]) if is_plain else -1.0,
        usual_r2star=TISSUE_R2STAR if r2star is None else float(r2star),
    )


def _choose_range(model: SignalModel, tesla: float) -> _Range:
    times = model.echo_times - model.echo_times[0]
    natural = float((len(times) - 1) / times[-1])
    least_reach = tuned.REACH_HZ if residual_dof(model) else tuned.REACH_HZ_WITHOUT_SPARE
    width = 2 * max(tuned.REACH_PPM * (HZ_PER_PPM_AND_TESLA * tesla), least_reach, natural)
    swap = float(fat_shift(tesla))
    tolerance = tuned.PERIODIC_JITTER_SHARE * np.diff(times).min()
    period = common_period(times, tolerance, most=tuned.MOST_STEPS_IN_A_SPACING)
    if period > width:
        return _Range(width=width, period=0.0, natural=natural, times=times, jitter=0.0, swap=swap)
    turns = np.round(times * period)
    if swap > period / 2:
        swap = max(abs(math.remainder(swap, period)), tuned.LEAST_SWAP_IN_PERIODS * period)
    return _Range(
        width=period,
        period=period,
        natural=natural,
        times=turns / period,  # the grid then closes on itself
        jitter=float(np.var(2 * np.pi * (times * period - turns))),
        swap=swap,
    )


def _choose_grid(
    model: SignalModel, fields: _Range, pairs: list[list[tuple[int, int]]]
) -> FieldGrid:
    times = fields.times
    finest = min(1 / (tuned.POINTS_PER_LOBE * times[-1]), fields.swap / tuned.POINTS_PER_SWAP)
    fewest = tuned.TWO_ECHO_GRID_POINTS if is_two_point(model) else tuned.FEWEST_GRID_POINTS
    needed = math.ceil(fields.width / finest - 1e-6)  # rounding must not add a point
    points = min(max(needed, fewest), tuned.MOST_GRID_POINTS)
    periods = max(1, math.ceil(fields.width / fields.natural - 0.25))  # a quarter adds no minimum
    minima_per_period = max(2, 2 * len(model.names) - 2)
    return FieldGrid(
        rows=_grid(fields.width, points, [times[k] - times[j] for (j, k), *_ in pairs]),
        spacing=fields.width / points,
        candidates=min(tuned.MOST_CANDIDATES, minima_per_period * periods),
    )


def _swap(model: SignalModel, width: float) -> float:
    """Find the added field at which the second species looks most like the first."""
    fields = np.linspace(-width / 2, width / 2, tuned.MOST_GRID_POINTS)
    waves = np.exp(2j * np.pi * np.outer(fields, model.echo_times))
    return float(fields[np.argmax(abs(waves @ (model.matrix[:, 1] * model.matrix[:, 0].conj())))])


def _grid(width: float, points: int, lags: list[float]) -> Table:
    """There is one point more at each end, so that every other has two neighbours."""
    fields = width * (np.arange(-1, points + 1) / points - 0.5)
    angles = 2 * np.pi * np.outer(fields, lags)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(fields), -1)
    return Table(np.column_stack([fields, waves]))


def _forms(model: SignalModel, pairs: list[list[tuple[int, int]]], fixed: float | None) -> Forms:
    visible = [r for r in tuned.GRID_R2STARS if r <= 0.5 * objective(model).largest_r2star]
    rates = (visible or tuned.GRID_R2STARS[:1]) if fixed is None else [fixed]
    return as_constants(Forms(pairs, [_form(model, r, pairs) for r in rates]))


def _tuning(model: SignalModel, hz_per_ppm: float) -> Tuning | None:
    if residual_dof(model) and not _is_one_peak(model):
        return None
    cost = tuned.TWO_ECHO_OFF_RESONANCE_COST if is_two_point(model) else tuned.OFF_RESONANCE_COST
    return Tuning(cost, tuned.SHIM_PPM * hz_per_ppm)


def _preferences(model: SignalModel) -> Preferences:
    is_one_peak = _is_one_peak(model)
    priors = []
    for is_rare, is_fat in zip(_are_rare(model), model.is_fat, strict=True):
        prior = tuned.FAT_PRIOR if is_fat and not is_one_peak else 0.0
        priors.append(tuned.RARE_PRIOR if is_rare else prior)
    return Preferences(
        species_prior=priors,
        incoherence=0.0,
        phase_penalty=None if residual_dof(model) else tuned.PHASE_PENALTY,
        overfit=0.0 if is_one_peak else tuned.FAT_OVERFIT_COST,
    )


def _is_one_peak(model: SignalModel) -> bool:
    return len(model.names) == 2 and np.allclose(abs(model.matrix), 1)


def _leading_echoes(model: SignalModel) -> SignalModel:
    order = time_order(model)
    leading = subset(model, order[: tuned.MOST_SEARCHED_ECHOES])
    is_enough = conditioning(leading) > tuned.LEADING_ECHOES_CONDITIONING * conditioning(model)
    return leading if is_enough else subset(model, order)


def _pairs_by_lag(times: np.ndarray) -> list[list[tuple[int, int]]]:
    pairs = list(itertools.combinations(range(len(times)), 2))
    if np.ptp(np.diff(times)) > 1e-5 * times[-1]:
        return [[pair] for pair in pairs]
    return [[(j, k) for j, k in pairs if k - j == lag] for lag in range(1, len(times))]


def _form(model: SignalModel, r2star: float, pairs: list[list[tuple[int, int]]]) -> Form:
    times = model.echo_times
    matrix = np.exp(-r2star * (times - times[0]))[:, None] * model.matrix
    form = complement_projector(matrix)
    weights = [
        [Complex(2 * float(form[p].real), 2 * float(form[p].imag)) for p in lag] for lag in pairs
    ]
    return Form(r2star, np.diag(form).real.tolist(), weights)


def _are_rare(model: SignalModel) -> list[bool]:
    """Tell which species are neither water nor fat."""
    is_water = [bool(np.allclose(column, column[0])) for column in model.matrix.T]
    return [not (water or fat) for water, fat in zip(is_water, model.is_fat, strict=True)]

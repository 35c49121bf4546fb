"""Where the global start looks for each voxel's field, and what it expects to find."""

import functools
import itertools
import math
from dataclasses import dataclass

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


@functools.lru_cache(maxsize=64)
def search_plan(model: SignalModel, tesla: float, r2star: float | None = None) -> SearchPlan:
    """The plan for a model, at a fixed R2* if one is given."""
    model, hz_per_ppm = _leading_echoes(model), HZ_PER_PPM_AND_TESLA * tesla
    times, species = model.echo_times - model.echo_times[0], len(model.names)
    natural = float((len(times) - 1) / times[-1])  # the period, if the spacing is even
    least_reach = tuned.REACH_HZ if residual_dof(model) else tuned.REACH_HZ_WITHOUT_SPARE
    width, swap = 2 * max(tuned.REACH_PPM * hz_per_ppm, least_reach, natural), fat_shift(tesla)
    period = common_period(times, tuned.JITTER * np.diff(times).min(), most=8)
    jitter = 0.0
    if period <= width:
        jitter = float(np.var(2 * np.pi * (times * period - np.round(times * period))))
        width, times = period, np.round(times * period) / period  # the grid closes on itself
        swap = max(abs(math.remainder(swap, period)), period / 10) if swap > period / 2 else swap
    else:
        period = 0.0

    finest = min(1 / (tuned.POINTS_PER_LOBE * times[-1]), swap / tuned.POINTS_PER_SWAP)
    fewest = tuned.TWO_ECHO_POINTS if is_two_point(model) else tuned.FEWEST_POINTS
    points = min(max(math.ceil(width / finest - 1e-6), fewest), tuned.MOST_POINTS)
    pairs, has_rare = _pairs_by_lag(times), species > 2 and any(_are_rare(model))
    periods = max(1, math.ceil(width / natural - 0.25))
    has_ties = has_rare or _is_one_peak(model)
    is_plain = residual_dof(model) and not has_ties
    return SearchPlan(
        forms=None if is_two_point(model) else _forms(model, pairs, r2star),
        grid=FieldGrid(
            rows=_grid(width, points, [times[k] - times[j] for (j, k), *_ in pairs]),
            spacing=width / points,
            candidates=min(tuned.MOST_CANDIDATES, max(2, 2 * species - 2) * periods),
        ),
        reach=width / 2,
        wrapping=Wrapping(
            period=period,
            inverse_period=1 / period if period else 0.0,
            inverse_unit2=min(natural, 3 * swap) ** -2,
            swap=float(swap),
        ),
        preferences=_preferences(model),
        tuning=_tuning(model, hz_per_ppm),
        jitter=jitter,
        swap=_swap(model, width) if species == 2 and residual_dof(model) else None,
        has_ties=has_ties,
        coarsest_width=tuned.COARSEST_WIDTH if is_plain else tuned.COARSEST_WIDTH_NEAR_TIES,
        shares=tuned.FAR_SHARES if has_rare else tuned.SHARES if is_plain else tuned.PATIENT_SHARES,
        polls_regions=not (is_plain or has_ties or is_two_point(model)),
        # Multi-peak fat decays faster than water, so a lower R2* would let water pass for fat.
        # With more species, the misfit that such a floor leaves would decide their ties.
        least_r2star=0.0 if has_rare else TISSUE_R2STAR,
        settled_r2star=tuned.SETTLED_DECAY / float(times[-1]) if is_plain else -1.0,
        usual_r2star=TISSUE_R2STAR if r2star is None else float(r2star),
    )


def _swap(model: SignalModel, width: float) -> float:
    """The added field at which the second species looks most like the first."""
    fields = np.linspace(-width / 2, width / 2, tuned.MOST_POINTS)
    waves = np.exp(2j * np.pi * np.outer(fields, model.echo_times))
    return float(fields[np.argmax(abs(waves @ (model.matrix[:, 1] * model.matrix[:, 0].conj())))])


def _grid(width: float, points: int, lags: list[float]) -> Table:
    """One point more at each end, so that every other has two neighbours."""
    fields = width * (np.arange(-1, points + 1) / points - 0.5)
    angles = 2 * np.pi * np.outer(fields, lags)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(fields), -1)
    return Table(np.column_stack([fields, waves]))


def _forms(model: SignalModel, pairs: list[list[tuple[int, int]]], fixed: float | None) -> Forms:
    visible = [r for r in tuned.R2STARS if r <= 0.5 * objective(model).largest_r2star]
    rates = (visible or tuned.R2STARS[:1]) if fixed is None else [fixed]
    return as_constants(Forms(pairs, [_form(model, r, pairs) for r in rates]))


def _tuning(model: SignalModel, hz_per_ppm: float) -> Tuning | None:
    if residual_dof(model) and not _is_one_peak(model):
        return None
    cost = tuned.OFF_RESONANCE_WITH_TWO_ECHOES if is_two_point(model) else tuned.OFF_RESONANCE
    return Tuning(cost, tuned.SHIM_PPM * hz_per_ppm)


def _preferences(model: SignalModel) -> Preferences:
    is_one_peak = _is_one_peak(model)
    kinds = zip(_are_rare(model), model.is_fat, strict=True)
    return Preferences(
        species_prior=[
            tuned.RARE_PRIOR * rare + tuned.FAT_PRIOR * (fat and not is_one_peak)
            for rare, fat in kinds
        ],
        incoherence=0.0,
        phase_penalty=None if residual_dof(model) else tuned.PHASE_PENALTY,
        overfit=tuned.OVERFIT * (not is_one_peak),
    )


def _is_one_peak(model: SignalModel) -> bool:
    return len(model.names) == 2 and np.allclose(abs(model.matrix), 1)


def _leading_echoes(model: SignalModel) -> SignalModel:
    order = time_order(model)
    leading = subset(model, order[: tuned.MOST_ECHOES])
    return leading if conditioning(leading) > 0.5 * conditioning(model) else subset(model, order)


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
    """Which species are neither water nor fat."""
    is_water = [bool(np.allclose(column, column[0])) for column in model.matrix.T]
    return [not (water or fat) for water, fat in zip(is_water, model.is_fat, strict=True)]

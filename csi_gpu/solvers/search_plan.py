"""Where the global start looks for each voxel's field, and what it expects to find."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from csi_gpu.backends.trees import Constants, Table
from csi_gpu.kernels.arithmetic import Complex
from csi_gpu.kernels.messages import Ruler
from csi_gpu.kernels.search import Form, Forms
from csi_gpu.model.periods import common_period
from csi_gpu.model.signal_model import SignalModel, conditioning, subset, time_order
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA
from csi_gpu.solvers.objectives import is_two_point, objective

# R2* values tried, in 1/s. None is lower than soft tissue's: multi-peak fat decays faster than
# water, so zero would let water pass for fat.
_R2STARS = (30.0, 100.0, 250.0, 600.0, 1200.0)
_POINTS_PER_LOBE = 6.5  # grid points per 1/(last − first echo time)
_FEWEST_POINTS, _MOST_POINTS = 24, 2048
_MOST_CANDIDATES = 6
_MOST_ECHOES = 12  # later echoes sharpen the minima but hardly reorder them
_JITTER = 0.015  # of the spacing; times this close to a grid repeat well enough to be unwrapped
_WINDOW_PPM, _WINDOW_HZ, _WINDOW_PERIODS = 5.0, 700.0, 1.0  # without a period, the largest of these
_SWAP_PPM = 3.4
_LARGEST_JUMP = 0.1  # about one swap, squared: real jumps at air cost no more than that
_INCOHERENCE = 0.025  # without spare echoes many fits are exact, and only the phases rank them
_RARE_SPECIES = 0.004  # cost per unit of energy for species other than water and fat
_OFF_CENTRE = 0.004  # cost per period² of field, where only that can break an exact tie


@dataclass(frozen=True)
class SearchPlan:
    forms: Constants | None  # None for two echoes
    grid: Table
    spacing: float
    candidates: int
    ruler: Ruler
    incoherence: float


@functools.lru_cache(maxsize=64)
def search_plan(model: SignalModel, tesla: float, r2star: float | None = None) -> SearchPlan:
    """The plan for a model, at a fixed R2* if one is given."""
    model = _leading_echoes(model)
    times, species = model.echo_times, len(model.names)
    span = times[-1] - times[0]
    natural = (len(times) - 1) / span  # the period, if the spacing is even
    hz_per_ppm = HZ_PER_PPM_AND_TESLA * tesla
    window = 2 * max(_WINDOW_PPM * hz_per_ppm, _WINDOW_HZ, _WINDOW_PERIODS * natural)
    period = common_period(times - times[0], _JITTER * np.diff(times).min(), most=8)
    period = period if period <= window else 0.0
    width = period or window

    density = 10 * _POINTS_PER_LOBE if is_two_point(model) else _POINTS_PER_LOBE
    points = int(np.clip(math.ceil(density * width * span), _FEWEST_POINTS, _MOST_POINTS))
    fields = width * (np.arange(-1, points + 1) / points - 0.5)
    pairs = _pairs_by_lag(times)
    angles = 2 * np.pi * np.outer(fields, [times[k] - times[j] for (j, k), *_ in pairs])
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(fields), -1)
    prior = _OFF_CENTRE * _has_exact_swap(model) * (np.sin(np.pi * fields / width) / np.pi) ** 2

    r2stars = [r for r in _R2STARS if r <= 0.5 * objective(model).largest_r2star] or [_R2STARS[0]]
    forms = [_form(model, r, pairs) for r in (r2stars if r2star is None else [r2star])]
    per_period = max(2, 2 * species - 2)
    unit = min(natural, 3 * _SWAP_PPM * hz_per_ppm)  # a swap is a third of this, or so
    return SearchPlan(
        forms=None if is_two_point(model) else Constants(Forms(pairs, forms)),
        grid=Table(np.column_stack([fields, prior, waves])),
        spacing=float(width / points),
        candidates=min(_MOST_CANDIDATES, per_period * max(1, math.ceil(width / natural - 0.05))),
        ruler=Ruler(period, 1 / period if period else 0.0, float(unit**-2), _LARGEST_JUMP),
        incoherence=_INCOHERENCE * (len(times) == species + 1),
    )


def _leading_echoes(model: SignalModel) -> SignalModel:
    order = time_order(model)
    leading = subset(model, order[:_MOST_ECHOES])
    return leading if conditioning(leading) > 0.5 * conditioning(model) else subset(model, order)


def _pairs_by_lag(times: np.ndarray) -> list[list[tuple[int, int]]]:
    pairs = list(itertools.combinations(range(len(times)), 2))
    if np.ptp(np.diff(times)) > 1e-5 * times[-1]:
        return [[pair] for pair in pairs]
    return [[(j, k) for j, k in pairs if k - j == lag] for lag in range(1, len(times))]


def _form(model: SignalModel, r2star: float, pairs: list[list[tuple[int, int]]]) -> Form:
    times = model.echo_times
    matrix = np.exp(-r2star * (times - times[0]))[:, None] * model.matrix
    inverse = np.linalg.pinv(matrix)
    form = np.eye(len(times)) - matrix @ inverse
    # Pure water and pure silicone fit each other's signal exactly. The commoner one wins.
    for index in _rare_species(model):
        row = inverse[index]
        form = form + _RARE_SPECIES * np.outer(row.conj(), row) / np.vdot(row, row).real
    weights = [
        [Complex(2 * form[p].real.item(), 2 * form[p].imag.item()) for p in lag] for lag in pairs
    ]
    return Form(r2star, np.diag(form).real.tolist(), weights)


def _rare_species(model: SignalModel) -> list[int]:
    is_water = [bool(np.allclose(column, column[0])) for column in model.matrix.T]
    if len(is_water) < 3:
        return []
    return [i for i, flags in enumerate(zip(is_water, model.is_fat, strict=True)) if not any(flags)]


def _has_exact_swap(model: SignalModel) -> bool:
    """Whether a voxel of one species always fits the other equally well."""
    return is_two_point(model) or (
        len(model.names) == 2 and bool(np.allclose(abs(model.matrix), 1))
    )

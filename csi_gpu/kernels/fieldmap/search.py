"""Each voxel's best few fields: the local minima of its residual on a grid.

At a fixed R2* the residual is a Hermitian form in the echoes. As a function of the field it is
then a short Fourier series, with one term for each distinct lag between echoes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, fold, needed_where, only_where
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Vector,
    dot,
    norm2,
    reciprocal,
    total,
)
from csi_gpu.kernels.core.basis import Basis
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fit import common_phase, orthogonal
from csi_gpu.kernels.fit.steps import Objective, predict_cost, step_from
from csi_gpu.tuning import start as tuned

_ABSENT = 1e30  # the cost of a candidate not found; infinity has misled CuPy


class Form(NamedTuple):
    """The residual at one R2*: Σ diagonal·|sⱼ|² + Re Σ weights·conj(sⱼ)·sₖ·exp(−2πiφ·lag)."""

    r2star: float
    diagonal: Sequence[float]
    weights: Sequence[Vector]  # by lag, then by pair


class Forms(NamedTuple):
    pairs: Sequence[Sequence[tuple[int, int]]]  # the echo pairs (j, k) of each lag
    forms: Sequence[Form]


class FieldGrid(NamedTuple):
    rows: Table  # the field, then the cosine and the sine of each lag
    spacing: float
    candidates: int  # how many minima to keep


class Candidate(NamedTuple):
    cost: Plane
    field: Plane
    r2star: Plane
    handicap: Plane | None = None  # counts in the choice, but is no evidence for or against it


class Preferences(NamedTuple):
    """Costs per unit of ‖s‖²."""

    species_prior: Sequence[float]  # for a voxel made of each species
    incoherence: float  # for species that cancel each other at t = 0
    phase_penalty: float | None  # for amounts that noise could not have moved so far from real ones
    overfit: float  # for a voxel of fat: not per ‖s‖², but per residual beyond the ordinary


Residual = Callable[[Sequence[Any]], tuple[Plane, Plane]]


@kernel
def search(xp: Namespace, signals: Signals, forms: Forms, grid: FieldGrid) -> list[Candidate]:
    """Find the best minima, best first."""
    echoes = signals.echoes
    powers = [echoes[j].abs2() for j in range(len(forms.forms[0].diagonal))]
    products = [[echoes[j].conj() * echoes[k] for j, k in pairs] for pairs in forms.pairs]
    series = []
    for form in forms.forms:
        mean = total(power * weight for power, weight in zip(powers, form.diagonal, strict=True))
        terms = [dot(weights, pairs) for pairs, weights in zip(products, form.weights, strict=True)]
        series.append(
            (mean, [part for term in terms for part in term], xp.zeros_like(mean) + form.r2star)
        )

    def residual(row: Sequence[Any]) -> Any:
        costs = [
            (total([mean, *(a * b for a, b in zip(terms, row[1:], strict=True))]), r2star)
            for mean, terms, r2star in series
        ]
        return least(xp, costs)

    return _minima(xp, residual, signals.energy, grid)


@kernel
def search_common_phase(
    xp: Namespace,
    signals: Signals,
    r2star: Plane,
    basis: Basis,
    species_prior: Sequence[float],
    grid: FieldGrid,
    inherited: Plane | None,
    wrapping: Wrapping,
) -> list[Candidate]:
    """Do as `search`, for two echoes.

    A voxel with as much water as fat may lack the minimum of its `inherited` field, and would then
    force a swap on all its neighbours. So that field is always among the candidates.
    """
    echoes, energy = signals

    def residual(row: Sequence[Any]) -> tuple[Plane, Plane]:
        fitted, _ = common_phase.fit(xp, echoes, xp.zeros_like(r2star) + row[0], r2star, basis)
        first, second = fitted.concentrations
        negative = xp.maximum(-first.re * second.re, 0.0)
        rare = total(
            c.re * c.re * w for c, w in zip(fitted.concentrations, species_prior, strict=True)
        )
        return norm2(fitted.error) + tuned.NEGATIVE_AMPLITUDE_COST * negative + rare, r2star

    found = _minima(xp, residual, energy, grid)
    if inherited is None:
        return found
    nearest = functools.reduce(
        xp.minimum, (wrapping.swaps_apart(xp, c.field, inherited) for c in found)
    )
    own = Candidate(residual([inherited])[0], inherited, r2star)
    return [*found[:-1], only_where(xp, (nearest > 0.5) & (energy > 0), own, found[-1])]


def assessed(
    xp: Namespace,
    signals: Signals,
    candidate: Candidate,
    goal: Objective,
    preferences: Preferences,
    noise2: float,
) -> Candidate:
    """Take one more step. The candidate gets the cost that this predicts, with its priors."""
    basis = goal.basis
    echoes = signals.echoes
    energy = signals.energy
    field = candidate.field
    r2star = candidate.r2star
    fitted = orthogonal.fit(xp, echoes, field, r2star, basis)
    here = orthogonal.expansion(fitted, basis)
    after = step_from(xp, here, field, r2star, goal)
    cost = predict_cost(here, field, r2star, after)

    sizes = [xp.sqrt(c.abs2()) for c in fitted.concentrations]
    inverse = 1 / (total(sizes) + TINY)
    penalty = inverse * total(s * w for s, w in zip(sizes, preferences.species_prior, strict=True))
    incoherence = orthogonal.incoherence(xp, fitted.concentrations)
    penalty += preferences.incoherence * incoherence * incoherence  # or noise would count
    if preferences.phase_penalty is not None:
        phase_penalty = _phase_penalty(xp, fitted, goal) / (energy + TINY)
        penalty += preferences.phase_penalty * phase_penalty / (phase_penalty + tuned.CLEAR_PENALTY)
    fats = (size for size, is_fat in zip(sizes, basis.is_fat, strict=True) if is_fat)
    fat = inverse * total([xp.zeros_like(energy), *fats])
    cost = xp.maximum(cost, 0.0)
    is_spare = candidate.cost > tuned.SPARE_CANDIDATE_COST * energy
    by_noise = tuned.MOST_RESIDUAL_OVER_NOISE * len(echoes) * noise2
    ordinary = xp.maximum(tuned.GOOD_FIT_ENERGY_SHARE * energy, by_noise)
    return Candidate(
        xp.where(is_spare, candidate.cost, cost + penalty * energy),
        after.fieldmap,
        after.r2star,
        handicap=preferences.overfit * fat * xp.maximum(cost - ordinary, 0.0),
    )


@kernel
def assess(
    xp: Namespace,
    signals: Signals,
    candidate: Candidate,
    goal: Objective,
    preferences: Preferences,
    noise2: float,
    repeats: Table,
    settled: float,
) -> Candidate:
    """Move a candidate off the grids of field and R2*, and add what speaks against it a priori.

    After a step that changes R2* by less than `settled`, its prediction holds and it is the last.
    """

    def advance(carry: tuple[Candidate, Plane], _: object) -> tuple[Candidate, Plane]:
        at, unrest = carry
        after = assessed(
            xp, signals, at._replace(cost=candidate.cost), goal, preferences, noise2=noise2
        )
        beyond = xp.abs(after.r2star - at.r2star) - settled
        return only_where(xp, unrest > 0, (after, beyond), carry)

    start = candidate._replace(handicap=xp.zeros_like(signals.energy))
    found, _ = fold(xp, advance, (start, signals.energy), repeats)
    return needed_where(xp, signals.energy > 0, found)


@kernel
def least_cost(xp: Namespace, candidates: Sequence[Candidate], energy: Plane) -> Plane:
    return xp.where(energy > 0, functools.reduce(xp.minimum, (c.cost for c in candidates)), 0.0)


def _phase_penalty(xp: Namespace, fitted: orthogonal.Fit, goal: Objective) -> Plane:
    """Estimate the residual that it would cost to make the species in phase and not negative."""
    c = fitted.concentrations
    inverse = reciprocal(total(fitted.concentrations))
    costs = []
    for own in range(len(c)):
        share = c[own] * inverse
        slopes = [(Complex(int(own == other), 0) - share) * inverse for other in range(len(c))]
        variance = orthogonal.variance(xp, fitted, slopes, goal.basis, goal.unknowns == "both")
        negative = xp.minimum(share.re, 0.0)
        costs.append((0.5 * share.im * share.im + negative * negative) / (variance + TINY))
    return total(costs)


def _minima(xp: Namespace, residual: Residual, energy: Plane, grid: FieldGrid) -> list[Candidate]:
    def visit(carry: Any, row: Sequence[Any]) -> Any:
        before, last, last_r2star, found = carry
        cost, r2star = residual(row)
        # The vertex of the parabola through the last three points. In this order of operations,
        # rounding cannot cancel the denominator at a minimum, even of a flat curve.
        tilt = before - cost
        offset = 0.5 * tilt / ((before - last) + (cost - last) + TINY)
        field = row[0] + (offset - 1) * grid.spacing
        new = Candidate(last - 0.25 * tilt * offset, field, last_r2star)
        is_minimum = (last <= before) & (last < cost)
        return last, cost, r2star, only_where(xp, is_minimum, _insert(xp, found, new), found)

    zero = xp.zeros_like(energy)
    nothing = [Candidate(zero + _ABSENT, zero, zero)] * grid.candidates
    # No cost is below `last` at first, and `before` is lower still: the ends are never minima.
    start = (zero - 2 * energy - 1, zero - energy - 0.5, zero, nothing)
    found = fold(xp, visit, start, grid.rows)[3]
    best = found[0]._replace(cost=xp.minimum(found[0].cost, energy))
    spare = best._replace(cost=2 * energy)
    others = [Candidate(*_choose(xp, c.cost < _ABSENT, c, spare)) for c in found[1:]]
    return needed_where(xp, energy > 0, [best, *others])


def _insert(xp: Namespace, ranked: Sequence[Candidate], new: Candidate) -> list[Candidate]:
    result = []
    for old in ranked:
        wins = new.cost < old.cost
        result.append(Candidate(*_choose(xp, wins, new, old)))
        new = Candidate(*_choose(xp, wins, old, new))
    return result


def _choose(xp: Namespace, condition: Plane, chosen: Sequence[Any], other: Sequence[Any]) -> Any:
    pairs = zip(chosen, other, strict=True)
    return tuple(None if a is None else xp.where(condition, a, b) for a, b in pairs)


def least(xp: Namespace, options: Sequence[Sequence[Plane]]) -> Any:
    """Choose, voxel by voxel, the option whose first entry is least."""
    return functools.reduce(lambda best, new: _choose(xp, new[0] < best[0], new, best), options)

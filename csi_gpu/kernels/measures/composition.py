"""Fit the fat's spectrum: its double bonds, and perhaps a triglyceride's other two counts."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table, as_constants
from csi_gpu.compiler.derivatives import Linearised
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, choice, fold, pack, stack
from csi_gpu.kernels.core.arithmetic import (
    ONE,
    TINY,
    Complex,
    Factors,
    Vector,
    clamp,
    dot,
    factorize,
    inner,
    minus,
    norm2,
    real_inner,
    scale_each,
    select,
    split,
    total,
)
from csi_gpu.kernels.core.basis import with_columns
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.maps import Maps, fat_fraction, voxel_maps
from csi_gpu.kernels.fit.steps import Objective, take_step
from csi_gpu.model.fat import main_peak
from csi_gpu.model.signal_model import SignalModel, dof_among, only_fat
from csi_gpu.model.species import MAIN_FAT_PPM, PRESETS, Species, all_counts, protons
from csi_gpu.tuning import measures as tuned

QUANTITIES = (
    "double_bonds",
    "interrupted_double_bonds",
    "chain_length",
    "saturated",
    "monounsaturated",
    "polyunsaturated",
)


class Chemistry(NamedTuple):
    peaks: Sequence[Vector]  # the signal of each peak of `protons`, in order of time
    unknowns: int  # the first so many of QUANTITIES


@functools.lru_cache(maxsize=16)
def chemistry_for(model: SignalModel, unknowns: int) -> Chemistry:
    """Set up the chemistry at the temperature that the main peak of the model's fat shows."""
    cooling = main_peak(only_fat(model) or PRESETS["fat"]) + MAIN_FAT_PPM
    lines = (Species("peak", [ppm + cooling]) for ppm in protons(0, 0, 0))
    times = np.sort(model.echo_times)
    signals = (line.signal(times, model.field_strength or 0).tolist() for line in lines)
    peaks = [[Complex(z.real, z.imag) for z in own] for own in signals]
    return as_constants(Chemistry(peaks, unknowns))


@kernel
def fit(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    chemistry: Chemistry,
    holds_field: bool,
    repeats: Table,
) -> tuple[Plane, Plane, Planes]:
    """For each row of `repeats`, take a Gauss–Newton step on the counts, and then one on ξ."""

    def step(at: Any, _: object) -> Any:
        here = _Voxel(xp, signals, at[0], at[1], counts=at[2], goal=goal, chemistry=chemistry)
        pulls = [Complex(real_inner(way, here.fitted.error), 0) for way in here.directions]
        most = tuned.LARGEST_COMPOSITION_STEP
        moves = [clamp(xp, move.re, -most, most) for move in here.normal.solve(pulls)]
        counts = [
            clamp(xp, at[2][i] + move, *tuned.COMPOSITION_RANGES[i]) for i, move in enumerate(moves)
        ]
        own = _with_fat(goal, _spectrum(xp, counts, chemistry))
        moved = take_step(xp, signals.echoes, at[0], at[1], own)
        return at[0] if holds_field else moved.fieldmap, moved.r2star, counts

    start = all_counts([xp.zeros_like(fieldmap) + tuned.FIRST_DOUBLE_BONDS])[: chemistry.unknowns]
    return fold(xp, step, (fieldmap, r2star, start), repeats)


@kernel
def maps(
    xp: Namespace,
    signals: Signals,
    solution: tuple[Plane, Plane, Planes],
    noise2: Plane,
    goal: Objective,
    chemistry: Chemistry,
    unit: float,
) -> Maps:
    fieldmap, r2star, counts = solution
    here = _Voxel(xp, signals, fieldmap, r2star, counts=counts, goal=goal, chemistry=chemistry)
    quantities = Linearised(xp, _quantities, [counts])
    slopes = zip(*_slopes(xp, quantities, counts), strict=True)
    deviations = [xp.sqrt(noise2 * here.variance([x for (x,) in own])) for own in slopes]
    found: Any = voxel_maps(xp, signals, fieldmap, r2star, goal=here.goal, unit=unit, noise=noise2)

    def widened(std: Plane | None, slopes: Planes) -> Plane | None:
        return None if std is None else xp.sqrt(std * std + noise2 * here.variance(slopes))

    by_pdff, by_r2star = zip(*map(here.response, here.changes), strict=True)
    echoes = len(signals.echoes)
    dof = dof_among(echoes, 2)
    return found._replace(
        pdff_std=widened(found.pdff_std, by_pdff),
        r2star_std=widened(found.r2star_std, by_r2star),
        misfit=found.misfit * (dof / (dof - len(counts))) ** 0.5,
        composition=stack(xp, [*(x for (x,) in quantities.outputs), *deviations]),
    )


@kernel
def choose_maps(xp: Namespace, first: Any, found: Any, min_pdff: float) -> Maps:
    """Take the maps `found` with a free spectrum where there is enough fat, and else the `first`.

    Both are `Maps` with their stacks as lists of planes. The answer lacks the mask.
    """
    is_precise = found.composition[len(QUANTITIES)] < tuned.LARGEST_DOUBLE_BONDS_STD
    is_fitted = first.mask & is_precise & (first.pdff >= min_pdff)

    def choose_amount(new: Plane, old: Plane) -> Plane:
        return pack(xp, select(xp, is_fitted, split(xp, new), split(xp, old)))

    amounts = list(map(choose_amount, found.concentrations, first.concentrations))
    quantities = [xp.where(is_fitted, x, math.nan) for x in found.composition]
    first = first._replace(concentrations=None, mask=None)
    found = found._replace(concentrations=None, mask=None, composition=None)
    chosen = choice(xp, is_fitted, found, first)
    return chosen._replace(concentrations=stack(xp, amounts), composition=stack(xp, quantities))


@kernel
def objective_of(xp: Namespace, residual: Plane) -> Plane:
    return 0.5 * residual * residual


class _Voxel:
    """The fit at these counts, the changes of the signal by each, and what only they can make."""

    def __init__(
        self,
        xp: Namespace,
        signals: Signals,
        fieldmap: Plane,
        r2star: Plane,
        counts: Planes,
        goal: Objective,
        chemistry: Chemistry,
    ) -> None:
        spectrum = Linearised(xp, _spectrum, [counts], chemistry)
        self.goal = _with_fat(goal, _vector(spectrum.outputs))
        self.fitted = orthogonal.fit(xp, signals.echoes, fieldmap, r2star, self.goal.basis)
        fat = self.fitted.concentrations[goal.basis.is_fat.index(1)]
        slopes = map(_vector, _slopes(xp, spectrum, counts))
        self.changes = [scale_each([z * fat for z in slope], self.fitted.decay) for slope in slopes]
        tangents = orthogonal.tangents(xp, self.fitted, self.goal.basis)
        self.directions = [orthogonal.beside(tangents, change) for change in self.changes]
        rows = [
            [Complex(real_inner(a, b), 0) for b in self.directions[: i + 1]]
            for i, a in enumerate(self.directions)
        ]
        self.normal: Factors = factorize(xp, rows)

    def variance(self, slopes: Planes) -> Plane:
        """Return the variance under unit noise, of what has these slopes by the counts."""
        return self.normal.quadratic([Complex(x, 0) for x in slopes])

    def response(self, change: Vector) -> tuple[Plane, Plane]:
        """Say by how much the fit's PDFF and R2* follow a change of the signal."""
        fitted = self.fitted
        basis = self.goal.basis
        slope = scale_each(fitted.signal, basis.times)
        of_slope = fitted.gram.solve(orthogonal.correlate(slope, fitted.decay, basis))
        of_change = fitted.gram.solve(orthogonal.correlate(change, fitted.decay, basis))
        rest = minus(slope, scale_each(orthogonal.synthesize(of_slope, basis), fitted.decay))
        rate = inner(rest, change) * (1 / (norm2(rest) + TINY))
        amounts = minus(of_change, [z * rate for z in of_slope])
        return dot(fat_fraction(fitted.concentrations, basis.is_fat)[1], amounts).re, -rate.re


def _spectrum(xp: Namespace, free: Planes, chemistry: Chemistry) -> Vector:
    double_bonds, interrupted, chain = all_counts(free)
    weights = list(protons(chain, double_bonds, interrupted).values())
    inverse = 1 / total(weights)
    return [total(scale_each(row, weights)) * inverse for row in zip(*chemistry.peaks, strict=True)]


def _quantities(xp: Namespace, free: Planes) -> Planes:
    """The shares count a triglyceride's three chains, with at most two double bonds in each."""
    double_bonds, interrupted, _ = counts = all_counts(free)
    unsaturated = (double_bonds - interrupted) / 3
    poly = interrupted / 3
    return [*counts, 1 - unsaturated, unsaturated - poly, poly]


def _with_fat(goal: Objective, fat: Vector) -> Objective:
    columns = [fat if is_fat else [ONE] * len(fat) for is_fat in goal.basis.is_fat]
    return goal._replace(basis=with_columns(goal.basis, columns))


def _slopes(xp: Namespace, function: Linearised, counts: Planes) -> list[list[Any]]:
    """Return the slopes of the outputs, by each count."""
    one = (xp.ones_like(counts[0]),)
    places = range(len(counts))
    return [function.push([one if i == j else None for j in places]) for i in places]


def _vector(parts: Sequence[Any]) -> list[Complex]:
    return [Complex(re, im) for (re,), (im,) in zip(parts[::2], parts[1::2], strict=True)]

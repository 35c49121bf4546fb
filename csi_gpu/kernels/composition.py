"""Fit the fat's spectrum: its double bonds, and perhaps a triglyceride's other two counts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.derivatives import Linearised
from csi_gpu.compiler.fusion import Plane, Planes, fold, kernel
from csi_gpu.compiler.trees import Table
from csi_gpu.kernels import orthogonal
from csi_gpu.kernels.arithmetic import (
    ONE,
    Complex,
    Factors,
    Vector,
    clamp,
    factorize,
    inner,
    minus,
    real_inner,
    scaled,
    total,
)
from csi_gpu.kernels.basis import with_columns
from csi_gpu.kernels.maps import Maps, voxel_maps
from csi_gpu.kernels.preparation import Signals
from csi_gpu.kernels.steps import Objective, take_step
from csi_gpu.model.species import all_counts, protons

QUANTITIES = (
    "double_bonds",
    "interrupted_double_bonds",
    "chain_length",
    "saturated",
    "monounsaturated",
    "polyunsaturated",
)
_START, _RANGES = 3.0, ((-4.0, 12.0), (-6.0, 9.0), (6.0, 40.0))  # wide, or noise would be biased
_LARGEST_STEP = 2.0


class Chemistry(NamedTuple):
    peaks: Sequence[Vector]  # the signal of each peak of `protons`, in order of time
    unknowns: int  # the first so many of QUANTITIES


class Composition(NamedTuple):
    maps: Maps
    values: Planes  # of QUANTITIES
    deviations: Planes


@kernel
def fit(
    xp: Namespace,
    signals: Signals,
    fieldmap: Plane,
    r2star: Plane,
    goal: Objective,
    chemistry: Chemistry,
    repeats: Table,
) -> tuple[Plane, Plane, Planes]:
    """For each row of `repeats`, a Gauss–Newton step on the counts, and then on field and R2*."""

    def step(at: Any, _: object) -> Any:
        here = _Voxel(xp, signals, at[0], at[1], at[2], goal, chemistry)
        pulls = [
            Complex(real_inner(direction, here.fitted.error), 0) for direction in here.directions
        ]
        moves = [
            clamp(xp, move.re, -_LARGEST_STEP, _LARGEST_STEP) for move in here.normal.solve(pulls)
        ]
        counts = [
            clamp(xp, x + d, *limits) for x, d, limits in zip(at[2], moves, _RANGES, strict=False)
        ]
        moved = take_step(
            xp, signals.echoes, at[0], at[1], _with_fat(goal, _spectrum(xp, counts, chemistry))
        )
        return moved.fieldmap, moved.r2star, counts

    start = all_counts([xp.zeros_like(fieldmap) + _START])[: chemistry.unknowns]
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
) -> Composition:
    fieldmap, r2star, counts = solution
    here = _Voxel(xp, signals, fieldmap, r2star, counts, goal, chemistry)
    quantities = Linearised(xp, _quantities, [counts])
    slopes = zip(*_slopes(xp, quantities, counts), strict=True)
    variances = (here.normal.quadratic([Complex(x, 0) for (x,) in own]) for own in slopes)
    return Composition(
        voxel_maps(xp, signals, fieldmap, r2star, here.goal, unit, noise2),
        [x for (x,) in quantities.outputs],
        [xp.sqrt(noise2 * variance) for variance in variances],
    )


class _Voxel:
    """The fit at these counts, and the changes of the signal that only they can make."""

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
        tangents, fat = (
            orthogonal.tangents(xp, self.fitted, self.goal.basis),
            self.fitted.concentrations[1],
        )
        self.directions = []
        for slope in _slopes(xp, spectrum, counts):
            direction = scaled([z * fat for z in _vector(slope)], self.fitted.decay)
            for tangent in tangents:
                overlap = inner(tangent, direction)
                direction = minus(direction, [z * overlap for z in tangent])
            self.directions.append(direction)
        rows = [
            [real_inner(a, b) for b in self.directions[: i + 1]]
            for i, a in enumerate(self.directions)
        ]
        self.normal: Factors = factorize(xp, [[Complex(x, 0) for x in row] for row in rows])


def _spectrum(xp: Namespace, free: Planes, chemistry: Chemistry) -> Vector:
    double_bonds, interrupted, chain = all_counts(free)
    weights = list(protons(chain, double_bonds, interrupted).values())
    inverse = 1 / total(weights)
    return [total(scaled(row, weights)) * inverse for row in zip(*chemistry.peaks, strict=True)]


def _quantities(xp: Namespace, free: Planes) -> Planes:
    """The shares count a triglyceride's three chains, with at most two double bonds in each."""
    double_bonds, interrupted, _ = counts = all_counts(free)
    unsaturated, poly = (double_bonds - interrupted) / 3, interrupted / 3
    return [*counts, 1 - unsaturated, unsaturated - poly, poly]


def _with_fat(goal: Objective, fat: Vector) -> Objective:
    """`goal` is for water and one fat, in that order."""
    return goal._replace(basis=with_columns(goal.basis, [[ONE] * len(fat), fat]))


def _slopes(xp: Namespace, function: Linearised, counts: Planes) -> list[list[Any]]:
    """Of the outputs, by each count."""
    one, places = (xp.ones_like(counts[0]),), range(len(counts))
    return [function.push([one if i == j else None for j in places]) for i in places]


def _vector(parts: Sequence[Any]) -> list[Complex]:
    return [Complex(re, im) for (re,), (im,) in zip(parts[::2], parts[1::2], strict=True)]

"""A voxel's fit with all species in phase at t = 0, and with the scan's own fat."""

from collections.abc import Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    ZERO,
    Complex,
    Vector,
    as_complex_numbers,
    clamp,
    factorize,
    norm2,
    real_inner,
    scale_each,
    total,
)
from csi_gpu.kernels.core.basis import TWO_PI, Basis, with_columns
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import common_phase
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.tuning import echo_errors as tuned

Fats = Sequence[Sequence[Sequence[tuple[float, float]]]]  # `model.fat.signals` of one item


class InPhase:
    """The fit at a field and an R2*, and what its unknowns can change of the signal.

    They are the amounts, the phase, the field and the decay, the last two in Hz.
    """

    def __init__(
        self, xp: Namespace, signals: Signals, at: Planes, basis: Basis, fats: Fats
    ) -> None:
        own, *self._slopes = ([as_complex_numbers(fat) for fat in part] for part in fats)
        columns = [
            own.pop(0) if is_fat else column
            for column, is_fat in zip(basis.columns, basis.is_fat, strict=True)
        ]
        self._basis = with_columns(basis, columns)
        self.fit, _ = common_phase.fit(xp, signals.echoes, at[0], at[1], self._basis)
        self._amounts = [c.re for c in self.fit.concentrations]
        self._fats = [a for a, is_fat in zip(self._amounts, basis.is_fat, strict=True) if is_fat]
        signal = self.fit.signal
        rates = [TWO_PI * t for t in basis.times]
        self._by_amounts = [scale_each(column, self.fit.decay) for column in columns]
        self._factors = [  # by which the phase, the field and the decay multiply the signal
            [Complex(0, 1)] * len(rates),
            [Complex(0, rate) for rate in rates],
            [Complex(-rate, 0) for rate in rates],
        ]
        self.power = [Complex(z.abs2(), 0) for z in signal]
        rows = [*map(self._overlaps, self._by_amounts), *map(self._scaling, self._factors)]
        self.gram = factorize(xp, [row[: i + 1] for i, row in enumerate(rows)])
        self._lengths = [xp.sqrt(x) for x in self.gram.inverse_diagonal]
        self.pulls = self.absorbed(self.fit.error)
        misfit = norm2(self.fit.error) - total(x * x for x in self.pulls)
        self.misfit = xp.maximum(misfit, 0.0)  # after the best step

    def relative(self, change: Vector) -> Vector:
        """Its inner product with the signal times any factors is that of this with the factors."""
        return [s.conj() * z for s, z in zip(self.fit.signal, change, strict=True)]

    def _overlaps(self, change: Vector) -> Vector:
        relative = self.relative(change)
        found = [real_inner(own, change) for own in self._by_amounts]
        return [Complex(x, 0) for x in (*found, *(real_inner(f, relative) for f in self._factors))]

    def _scaling(self, factors: Vector) -> Vector:
        """Return the overlaps of the signal times these."""
        found = [real_inner(self.relative(own), factors) for own in self._by_amounts]
        relative = scale_each(factors, self.power)
        return [Complex(x, 0) for x in (*found, *(real_inner(f, relative) for f in self._factors))]

    def absorbed(self, change: Vector, is_factor: bool = False) -> list[Plane]:
        """Return the part of a change that the fit absorbs, in an orthonormal basis.

        The change may also be the signal times these factors.
        """
        overlaps = self._scaling(change) if is_factor else self._overlaps(change)
        return [z.re for z in scale_each(self.gram.forward(overlaps), self._lengths)]

    def by_departure(self) -> list[Vector]:
        """Return the change of the signal by each part of the fat's departure."""
        return [
            [
                total([ZERO, *scale_each((fat[k] for fat in slopes), self._fats)]) * decay
                for k, decay in enumerate(self.fit.decay)
            ]
            for slopes in self._slopes
        ]

    def energy_beyond_water(self) -> Plane:
        """Return the energy of the other species, as if each were one line."""
        pairs = zip(self._amounts, self._basis.columns, strict=True)
        others = (a * a for a, own in pairs if not isinstance(own[0].re, int))  # see as_vector
        return total([0, *others]) * total(d * d for d in self.fit.decay)

    def fat_share(self, xp: Namespace) -> Plane:
        sizes = [xp.abs(amount) for amount in self._amounts]
        fats = (size for size, is_fat in zip(sizes, self._basis.is_fat, strict=True) if is_fat)
        return total([xp.zeros_like(sizes[0]), *fats]) / (total(sizes) + TINY)

    def richness(self, xp: Namespace) -> list[Plane]:
        """Rate the richness in fat, and in the rest: each from 0 without it to nearly 1."""
        whole = total(self._amounts)
        fat = total([xp.zeros_like(self._amounts[0]), *self._fats])
        squares = (xp.maximum(x, 0.0) * x for x in (fat, 2 * (whole - fat)))
        return [x / (x + tuned.RICH_FAT_FRACTION**2 * whole * whole + TINY) for x in squares]


class Fit(NamedTuple):
    fieldmap: Plane
    r2star: Plane
    fat_share: Plane  # before the step
    misfit: Plane  # after it


@kernel
def step(xp: Namespace, signals: Signals, at: Planes, goal: Objective, fats: Fats) -> Fit:
    """Take a damped Gauss–Newton step from the field and R2* in `at`."""
    voxel = InPhase(xp, signals, at, goal.basis, fats)
    damping = 0.5 * goal.damping * norm2(voxel.fit.error)
    *_, of_field, of_decay = (1 / xp.sqrt(x) for x in voxel.gram.inverse_diagonal)

    def move(pull: Plane, slope: Plane) -> Plane:
        return pull * slope / (slope * slope + damping)

    decay = move(voxel.pulls[-1], of_decay)
    rest = voxel.pulls[-2] - voxel.gram.lower[-1][-1].re * of_field * decay
    fieldmap = at[0] + move(rest, of_field)
    r2star = clamp(xp, at[1] + TWO_PI * decay, goal.least_r2star, goal.largest_r2star)
    return only_where(
        xp, signals.energy > 0, Fit(fieldmap, r2star, voxel.fat_share(xp), voxel.misfit)
    )

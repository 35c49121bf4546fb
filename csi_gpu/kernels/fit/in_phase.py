"""A voxel's fit with all species in phase at t = 0, and with the scan's own fat."""

from collections.abc import Sequence

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane, Planes, only_where
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    ZERO,
    Complex,
    Vector,
    clamp,
    minus,
    norm2,
    real_inner,
    scaled,
    total,
)
from csi_gpu.kernels.core.basis import TWO_PI, Basis, with_columns
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import common_phase
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.tuning import echo_errors as tuned

Fats = Sequence[Sequence[Sequence[tuple[float, float]]]]  # `model.fat.signals` of one item


class InPhase:
    """The fit at a field and an R2*, and an orthonormal basis of what its unknowns can change."""

    def __init__(
        self, xp: Namespace, signals: Signals, at: Planes, basis: Basis, fats: Fats
    ) -> None:
        own, *self._slopes = ([list(map(Complex._make, fat)) for fat in part] for part in fats)
        columns = [
            own.pop(0) if is_fat else column
            for column, is_fat in zip(basis.columns, basis.is_fat, strict=True)
        ]
        self._basis = with_columns(basis, columns)
        self.fit, _ = common_phase.fit(xp, signals.echoes, at[0], at[1], self._basis)
        self._amounts = [c.re for c in self.fit.concentrations]
        self._fats = [a for a, is_fat in zip(self._amounts, basis.is_fat, strict=True) if is_fat]
        by_phase = [z.times_i() for z in self.fit.signal]
        self.by_field = scaled(by_phase, [TWO_PI * t for t in basis.times])
        self.by_decay = scaled(self.fit.signal, [-TWO_PI * t for t in basis.times])  # per Hz too
        self.tangents: list[Vector] = []
        by_amounts = (scaled(column, self.fit.decay) for column in columns)
        for change in map(self.unexplained, (*by_amounts, by_phase, self.by_field, self.by_decay)):
            inverse_length = 1 / xp.sqrt(norm2(change) + TINY)
            self.tangents.append([z * inverse_length for z in change])

    def unexplained(self, change: Vector) -> Vector:
        for tangent in self.tangents:
            overlap = real_inner(tangent, change)
            change = minus(change, [z * overlap for z in tangent])
        return change

    def by_departure(self) -> list[Vector]:
        """The change of the signal by each part of the fat's departure."""
        return [
            [
                total([ZERO, *scaled((fat[k] for fat in slopes), self._fats)]) * decay
                for k, decay in enumerate(self.fit.decay)
            ]
            for slopes in self._slopes
        ]

    def energy_beyond_water(self) -> Plane:
        """Of the other species, as if each were one line."""
        pairs = zip(self._amounts, self._basis.columns, strict=True)
        others = (a * a for a, own in pairs if not isinstance(own[0].re, int))  # see as_vector
        return total([0, *others]) * total(d * d for d in self.fit.decay)

    def richness(self, xp: Namespace) -> list[Plane]:
        """In fat, and in the rest: each from 0 without it to nearly 1."""
        whole, fat = total(self._amounts), total([xp.zeros_like(self._amounts[0]), *self._fats])
        squares = (xp.maximum(x, 0.0) * x for x in (fat, 2 * (whole - fat)))
        return [x / (x + tuned.RICH**2 * whole * whole + TINY) for x in squares]


@kernel
def step(xp: Namespace, signals: Signals, at: Planes, goal: Objective, fats: Fats) -> Planes:
    """The field and R2* after a damped Gauss–Newton step from `at`, and the misfit that is left."""
    voxel = InPhase(xp, signals, at, goal.basis, fats)
    error = voxel.fit.error
    damping = 0.5 * goal.damping * norm2(error) + TINY

    def move(tangent: Vector, change: Vector, error: Vector) -> Plane:
        slope = real_inner(tangent, change)
        return real_inner(tangent, error) * slope / (slope * slope + damping)

    decay = move(voxel.tangents[-1], voxel.by_decay, error)
    rest = minus(error, [z * decay for z in voxel.by_decay])
    fieldmap = at[0] + move(voxel.tangents[-2], voxel.by_field, rest)
    r2star = clamp(xp, at[1] + TWO_PI * decay, goal.least_r2star, goal.largest_r2star)
    return only_where(xp, signals.energy > 0, (fieldmap, r2star, norm2(voxel.unexplained(error))))

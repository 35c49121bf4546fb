"""Fit magnitudes m(t) = |W + F·Φ(t)|·exp(−R2*·t) with real W and F, under Rician noise.

The root of the sum of squares of several coils has a higher floor: that of a noncentral χ.

Exchanging water and fat fits almost as well. Only the fat's many peaks tell the two apart.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.base.trees import Table
from csi_gpu.compiler.fusion import kernel, sweep
from csi_gpu.compiler.language import Plane, Planes, choice, fold, pack, partial_sums, shift, stack
from csi_gpu.kernels.core.arithmetic import (
    TINY,
    Complex,
    Factors,
    clamp,
    factorize,
    real_inner,
    total,
)
from csi_gpu.kernels.core.basis import decays
from csi_gpu.kernels.core.differences import Axes
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.statistics import indicator
from csi_gpu.kernels.fit import orthogonal
from csi_gpu.kernels.fit.maps import NO_MAPS, Maps, fat_fraction, limit_pdff
from csi_gpu.kernels.fit.steps import Objective
from csi_gpu.kernels.quality.noise import Votes, votes_of
from csi_gpu.tuning import measures as tuned
from csi_gpu.tuning.quality import DOUBTFUL_CONFIDENCE

_UNFITTED_SHARE = 1e-10  # the share of the energy that single precision may leave unfitted


class RealFit(NamedTuple):
    first: Plane  # the amounts of the two species, at the first echo
    second: Plane
    r2star: Plane
    cost: Plane  # the squared residual before the last step


class Floor(NamedTuple):
    """The noise, and the number of coils whose magnitudes were summed in squares."""

    variance: Plane
    coils: float


class _Linear(NamedTuple):
    errors: list[Plane]
    slopes: list[list[Plane]]  # of the echoes, by each unknown
    scatter: Plane  # the mean variance of the echoes over σ², which is under 1 near the floor


def unknowns(goal: Objective) -> int:
    """Return the two amounts, and R2* unless it is held."""
    return 3 if goal.unknowns == "both" else 2


@kernel
def start(
    xp: Namespace, signals: Signals, goal: Objective, r2star: float | None
) -> Sequence[RealFit]:
    """Make a start for each species alone. R2* follows from the signal's lean to early echoes."""
    sizes = [z.re for z in signals.echoes]
    times = goal.basis.times
    middle = total(times) * (1 / len(times))
    spread = total((t - middle) * (t - middle) for t in times) * (1 / len(times))
    lean = total(m * (middle - t) for m, t in zip(sizes, times, strict=True))
    lean = lean / (total(sizes) + TINY)
    zero = xp.zeros_like(signals.energy)
    rate = clamp(xp, lean / spread, 0.0, goal.largest_r2star) if r2star is None else zero + r2star
    decay = decays(xp, rate, goal.basis)
    size = total(sizes) / total(decay)
    return RealFit(size, zero, rate, zero), RealFit(zero, size, rate, zero)


@kernel
def polish(
    xp: Namespace, signals: Signals, fit: RealFit, noise: Floor, goal: Objective, repeats: Table
) -> RealFit:
    """Take one damped Gauss–Newton step for each row of `repeats`."""

    def step(at: RealFit, _: object) -> RealFit:
        errors, slopes, _ = _linear(xp, signals, at, noise, goal)
        cost = _dot(errors, errors)
        pulls = [_dot(slope, errors) for slope in slopes]
        is_held = (at.r2star <= 0) & (pulls[-1] < 0)
        damping = tuned.MAGNITUDE_DAMPING * xp.sqrt(cost / (signals.energy + TINY))
        moves = _normal(xp, slopes, damping, is_held).solve([Complex(x, 0) for x in pulls])
        rate = at.r2star
        if len(moves) > 2:
            rate = clamp(xp, rate + moves[2].re, 0.0, goal.largest_r2star)
        return RealFit(at.first + moves[0].re, at.second + moves[1].re, rate, cost)

    return fold(xp, step, fit, repeats)


@kernel
def noise_votes(
    xp: Namespace, signals: Signals, fits: Sequence[RealFit], noise: Floor, goal: Objective
) -> Votes:
    """Cast votes from both fits' residuals, by their odds.

    The last echo's energy takes the place of the voxel's.
    """
    scatter = _linear(xp, signals, fits[0], noise, goal).scatter
    gap = xp.abs(fits[0].cost - fits[1].cost)
    odds = xp.exp(xp.maximum(-gap / (2 * scatter * noise.variance + TINY), -30.0))
    # The lesser alone makes σ a tenth too low, and the full odds a tenth too high.
    cost = xp.minimum(fits[0].cost, fits[1].cost) + 0.5 * gap * odds / (1 + odds)
    votes = votes_of(xp, cost / scatter, signals)
    return votes._replace(energy_roots=votes.weight * xp.sqrt(xp.abs(signals.echoes[-1].re)))


@kernel
def evidence(
    xp: Namespace, signals: Signals, fits: Sequence[RealFit], noise2: Plane, axes: Axes
) -> tuple[Planes, Planes]:
    """Return the log odds of the second fit, and 1 if they count.

    Also return each voxel's likeness to the one before it, along each axis.
    """
    sizes = [z.re for z in signals.echoes]
    energy = signals.energy
    count = len(signals.echoes)
    odds = (fits[0].cost - fits[1].cost) / (2 * noise2 + _UNFITTED_SHARE * energy + TINY)
    odds = clamp(xp, odds, -tuned.MOST_LOG_ODDS_PER_VOXEL, tuned.MOST_LOG_ODDS_PER_VOXEL)

    def likeness(axis: int) -> Plane:
        gaps = [m - shift(xp, m, axis, -1) for m in sizes]
        ratio = _dot(gaps, gaps) / (
            4 * count * noise2 + tuned.SAME_TISSUE_SIGNAL_SHARE**2 * energy + TINY
        )
        ratio = xp.minimum(ratio * ratio, 1e6)
        return xp.where(
            shift(xp, energy, axis, -1) > 0, tuned.ODDS_DECAY_PER_VOXEL / (1 + ratio * ratio), 0.0
        )

    present = xp.where(energy > 0, xp.ones_like(energy), 0.0)
    return (odds * present, present), [likeness(axis) * present for axis in axes]


@sweep
def spread(
    xp: Namespace, carried: Planes, own: Planes, so_far: Planes, likeness: Plane, is_back: bool
) -> tuple[Planes, Planes]:
    """Add to `so_far` the sums of `own` that reach a voxel through its like neighbours."""
    arriving = carried if is_back else [likeness * x for x in carried]
    leaving = [a + x for a, x in zip(arriving, own, strict=True)]
    leaving = [likeness * x for x in leaving] if is_back else leaving
    return leaving, [a + x for a, x in zip(arriving, so_far, strict=True)]


@kernel
def maps(
    xp: Namespace,
    signals: Signals,
    fits: Sequence[RealFit],
    pooled: Planes,
    floor: Floor,
    goal: Objective,
    unit: float,
    knows_noise: bool,
) -> tuple[Maps, Plane]:
    """Return the maps of the likelier fit, and where R2* is not at rest.

    The signal is scaled back by `unit`.
    """
    basis = goal.basis
    energy = signals.energy
    sums, voxels = pooled
    noise2 = floor.variance
    dof = len(signals.echoes) - unknowns(goal)
    # Either fit matches as many echoes as it has unknowns.
    most = tuned.MOST_VOTING_VOXELS if dof else 0.0
    odds = sums * xp.minimum(most / (voxels + TINY), 1.0)
    prior = -tuned.WATER_LOG_ODDS if basis.is_fat[1] else tuned.WATER_LOG_ODDS
    fit = choice(xp, odds + prior > 0, fits[1], fits[0])
    shares = [fat_fraction(_amounts(each), basis.is_fat) for each in (*fits, fit)]
    gap = xp.abs(shares[0][0].re - shares[1][0].re)
    apart = clamp(xp, gap * (2 / tuned.SAME_FAT_FRACTION) - 1, 0.0, 1.0)
    support = xp.maximum(xp.where(odds + prior > 0, odds + prior, -odds), 0.0)
    confidence = 1 - apart * xp.exp(support * -tuned.CONFIDENCE_PER_LOG_ODDS)

    def kept(x: Plane) -> Plane:
        return xp.where(energy > 0, x + xp.zeros_like(energy), 0.0)

    errors, slopes, scatter = _linear(xp, signals, fit, floor, goal)
    normal = _normal(xp, slopes, 0, None)
    weights = [*shares[2][1], Complex(0, 0)][: len(slopes)]
    pdff_std = r2star_std = sigma = misfit = None
    if knows_noise:
        pdff_std = kept(xp.minimum(xp.sqrt(noise2 * normal.quadratic(weights)), 1.0))
        sigma = kept(xp.sqrt(noise2) * unit)
    if knows_noise and len(slopes) > 2:
        deviation = xp.sqrt(noise2 * normal.inverse_diagonal[-1])
        r2star_std = kept(xp.minimum(deviation, goal.largest_r2star))
    if knows_noise and dof:
        by_noise = dof * scatter * noise2 + _UNFITTED_SHARE * energy + TINY
        misfit = kept(xp.sqrt(_dot(errors, errors) / by_noise))
    signed = xp.where(fit.first + fit.second < 0, -unit + xp.zeros_like(energy), unit)
    gain = xp.exp(fit.r2star * basis.first_time) * signed
    is_moving = energy < 0
    if len(slopes) > 2:  # an undamped step, beside the deviation and 1/s
        move = normal.solve([Complex(_dot(slope, errors), 0) for slope in slopes])[2].re
        move = clamp(xp, fit.r2star + move, 0.0, goal.largest_r2star) - fit.r2star
        is_moving = move * move > noise2 * normal.inverse_diagonal[-1] + 1
    amounts = [pack(xp, (kept(c.re * gain), xp.zeros_like(energy))) for c in _amounts(fit)]
    found = NO_MAPS._replace(
        concentrations=stack(xp, amounts),
        pdff=kept(limit_pdff(xp, shares[2][0].re)),
        r2star=kept(fit.r2star),
        residual=kept(xp.sqrt(_dot(errors, errors)) * unit),
        pdff_std=pdff_std,
        r2star_std=r2star_std,
        noise_map=sigma,
        misfit=misfit,
        mask=energy > 0,
        swap_confidence=kept(confidence),
    )
    return found, is_moving


class TissueCounts(NamedTuple):
    """Counts of voxels."""

    tissue: Any
    doubtful: Any
    moving: Any


@kernel
def judge_sample(
    xp: Namespace,
    energy: Plane,
    residual: Plane,
    confidence: Plane,
    is_moving: Plane,
    scale: float,
    least_tissue: float,
) -> tuple[Plane, Plane]:
    """Return the share of each voxel's energy that the fit leaves, and the `TissueCounts`."""
    is_tissue = energy > least_tissue
    counts = TissueCounts(
        tissue=indicator(xp, is_tissue, energy),
        doubtful=indicator(xp, is_tissue & (confidence < DOUBTFUL_CONFIDENCE), energy),
        moving=indicator(xp, is_tissue & is_moving, energy),
    )
    left = residual * scale
    return left * left / (energy + TINY), partial_sums(xp, counts)


def _linear(
    xp: Namespace, signals: Signals, fit: RealFit, noise: Floor, goal: Objective
) -> _Linear:
    noise2, coils = noise
    basis = goal.basis
    errors = []
    scatters = []
    slopes: list[list[Plane]] = [[], [], []]
    decay = decays(xp, fit.r2star, basis)
    mixtures = orthogonal.synthesize(_amounts(fit), basis)
    # Under the floor any signal fits, so that the steps would run away. Air is fitted without it.
    in_air = 2 * len(decay) * coils * noise2
    excess = signals.energy / (in_air + _UNFITTED_SHARE * signals.energy + TINY) - 1
    beyond_air = excess * xp.sqrt(xp.zeros_like(noise2) + coils) + 1  # more coils scatter less
    floor = noise2 * clamp(xp, beyond_air / tuned.AIR_ENERGY_RATIO - 1, 0.0, 1.0)
    for k, (echo, mixture) in enumerate(zip(signals.echoes, mixtures, strict=True)):
        power = mixture.abs2() * decay[k] * decay[k]
        excess = _excess(xp, power, noise)
        mean = xp.sqrt(
            power + floor * (2 * coils - 1 + excess) + _UNFITTED_SHARE * signals.energy + TINY
        )
        errors.append(echo.re - mean)
        for slope, column in zip(slopes, basis.columns, strict=False):
            slope.append(real_inner([mixture], [column[k]]) * (decay[k] * decay[k] / mean))
        slopes[2].append(-basis.times[k] * power / mean)
        scatters.append(1 - excess)
    slopes = slopes[: unknowns(goal)]
    return _Linear(errors, slopes, total(scatters) * (1 / len(scatters)))


def _excess(xp: Namespace, power: Plane, noise: Floor) -> Plane:
    """The mean of a magnitude A from n coils is √(A² + σ²·(2n − 1 + this)), to 0.01σ."""
    each = 1 / noise.coils
    x = xp.minimum(power * each / (noise.variance + TINY), 1e6)
    return (0.5 + 0.0708 * each) / (1 + x * (0.5 - 0.12 * each + 0.057 * each * each * x))


def _normal(
    xp: Namespace, slopes: list[list[Plane]], damping: Plane | float, is_held: Plane | None
) -> Factors:
    """Return the Gauss–Newton matrix. Where `is_held`, R2* is all but fixed."""
    rows = [[_dot(a, b) for b in slopes[: i + 1]] for i, a in enumerate(slopes)]
    for row in rows:
        row[-1] = row[-1] * (1 + damping)
    if is_held is not None and len(rows) > 2:
        rows[2][2] = xp.where(is_held, 1e6 * rows[2][2], rows[2][2])
    return factorize(xp, [[Complex(x, 0) for x in row] for row in rows])


def _amounts(fit: RealFit) -> list[Complex]:
    return [Complex(fit.first, 0), Complex(fit.second, 0)]


def _dot(a: Planes, b: Planes) -> Plane:
    return total(x * y for x, y in zip(a, b, strict=True))

"""Which pattern of echo errors the evidence supports, and how strong it is. All on the host.

The error of echo k is Σ patternₖ·polynomial. Each known cause has its own few patterns; the
simplest cause that explains the evidence wins, since every free pattern lets in some noise.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.pipeline.error_equations import Cause, Equations, System, unknowns_up_to

Polarities = tuple[float, ...]  # ±1 for each echo, in order of time

_EACH, _READOUTS = "each echo", "alternate readouts or two shots"
_OWN_ERRORS = 16  # later echoes have only the errors that they share by a readout or a shot
# By chance, each coefficient explains one independent value's worth of the misfit. An error must
# explain three times that, and a margin of so many values: of noise, which is five deviations, and
# of the model's own error. With more of that, a real scan's three shots go unnoticed.
_PER_COEFFICIENT, _NOISE_MARGIN, _MODEL_MARGIN = 3.0, 25.0, 10.0
# A misfit that neighbours share counts as this many independent values, however fine the image.
_SHARED_VALUES = 100.0
# A decay that is not exponential looks like a gain, though hardly like one that alternates.
_GAIN_CAUTION, _OTHER_GAIN_CAUTION = 20.0, 100.0
_SECOND_ORDER = 1.0  # noise biases a non-linear fit; down to an SNR of 5, this covers what it fakes
_SECOND_CAUSE = 100.0  # beside a bipolar error, 60 lets a real liver's own misfit through
_LEFT_AT_LEAST = 0.25  # of the shared misfit; a fit of many coefficients can seem to remove it all
_GAIN_DEGREE = 2
_ON_GRID = 0.15  # of the shortest gap
_NEGLIGIBLE = 1e-6  # rad²; moves PDFF by a few hundredths of a point


class Explanation(NamedTuple):
    causes: tuple[Cause, ...]
    coefficients: np.ndarray  # [echo, term]
    progress: float  # the misfit that it removes beyond the last one
    chance: float  # the misfit that any one coefficient would remove


def describe(causes: Sequence[Cause], coefficients: np.ndarray, equations: Equations) -> list[str]:
    """The phase and the gain in words, each by its size in the echo where that is largest."""
    lines = []
    for is_gain, text in ((False, "a phase of {:.2f} rad"), (True, "a gain of {:.1%}")):
        if names := dict.fromkeys(cause.name for cause in causes if cause.is_gain == is_gain):
            values = (coefficients.real if is_gain else coefficients.imag)[:, equations.terms]
            size = np.sqrt(np.sum(values @ equations.mean_square * values, axis=1).max())
            lines.append(f"{text.format(size)} (RMS) in {' and '.join(names)}")
    return lines


@functools.lru_cache(maxsize=64)
def likely_polarities(times: tuple[float, ...]) -> tuple[Polarities, ...]:
    """Readouts alternate from echo to echo, counting any that were left out of an even train."""
    gaps = np.diff(times) / np.diff(times).min()
    in_turn = tuple((-1.0) ** k for k in range(len(times)))
    with_gaps = tuple(((-1.0) ** np.cumsum([0, *np.round(gaps)])).tolist())
    is_train = np.abs(gaps - np.round(gaps)).max() < _ON_GRID
    return (in_turn, with_gaps) if is_train and with_gaps != in_turn else (in_turn,)


@functools.lru_cache(maxsize=64)
def echo_groups(count: int, polarities: tuple[Polarities, ...]) -> tuple[tuple[int, ...], ...]:
    """The echoes that share their error under every cause."""
    groups: dict[object, list[int]] = {}
    for k in range(count):
        shared = (k % 3, *(signs[k] for signs in polarities))
        groups.setdefault(k if k < _OWN_ERRORS else shared, []).append(k)
    return tuple(map(tuple, groups.values()))


@functools.lru_cache(maxsize=64)
def phase_causes(times: tuple[float, ...], polarities: tuple[Polarities, ...]) -> tuple[Cause, ...]:
    """From the fewest patterns to the most."""
    k = np.arange(len(times))
    causes = [Cause("the first echo", _rows(k == np.c_[[0]]), is_held=False)]
    causes += [bipolar_causes(signs)[0] for signs in polarities]
    if len(times) > 4:
        causes.append(Cause("three shots", _rows(k % 3 == np.c_[[1, 2]])))
    # What is constant or linear in time is the voxel's own phase and field.
    own = k[:_OWN_ERRORS]
    lines = np.vander(np.array(times)[own] / times[-1], 2 * (len(own) == len(k)))
    free = np.zeros((len(own) - lines.shape[1], len(k)))
    free[:, own] = np.linalg.qr(lines, "complete")[0][:, lines.shape[1] :].T
    return (*causes, Cause(_EACH, _rows(free)))


def bipolar_causes(polarities: Polarities) -> list[Cause]:
    """The phase; and the receiver's filter also gives the two directions different gains."""
    phase = Cause(_READOUTS, (polarities,), is_held=False)
    return [phase, phase._replace(is_gain=True, degree=0)]


def readout_among(causes: Sequence[Cause]) -> Polarities | None:
    """The polarities, if one of the causes is a phase between them."""
    return next((c.patterns[0] for c in causes if c.name == _READOUTS and not c.is_gain), None)


def has_clear_error(equations: Equations, possible: Sequence[Cause]) -> np.ndarray:
    """For all items at once: whether `explain` would find any of these causes, from no error."""
    system = System(equations)
    options = _options(system, [], [*possible, *_gains_for(possible, equations)])
    bar = _bar(equations, system, options.explained.max(axis=0), is_second_cause=False)
    return bar.excess(options).max(axis=0) > 0


def explain(
    equations: Equations,
    so_far: np.ndarray,
    certain: Sequence[Cause],
    possible: Sequence[Cause],
) -> Explanation:
    """One item's errors from `certain` causes, with a `possible` phase and gain if clear.

    `so_far` had been removed when the evidence was taken. The answer replaces it.
    """
    shown = np.ix_(equations.first_echoes, equations.terms)
    moved = np.einsum("stjk,kt->sj", equations.weight, so_far[shown])
    removed = float(np.sum(so_far[shown].T.conj() * (2 * equations.pull + moved)).real)
    equations = equations._replace(pull=equations.pull + moved)

    possible = [cause._replace(is_held=True) if certain else cause for cause in possible]
    gains, system = _gains_for(possible, equations), System(equations)
    phases, lone_gains = (_options(system, certain, causes) for causes in (possible, gains))
    further = max([*phases.explained, *lone_gains.explained], default=removed) - removed
    bar = _bar(equations, system, further, is_second_cause=bool(certain))

    phase, gain = bar.clearest(phases), bar.clearest(lone_gains)
    if phase:  # either may have stood in for the other, so each gets to go first
        pairs = [(phase, bar.clearest(_options(system, [*certain, *phase], gains)))]
        if gain:
            pairs.append((bar.clearest(_options(system, [*certain, *gain], possible)), gain))
        phase, gain = max(
            pairs, key=lambda p: bar.merit(system.explained([*certain, *p[0], *p[1]]))
        )

    causes = (*certain, *phase, *gain)
    if not causes:
        return Explanation(causes, np.zeros_like(so_far), 0.0, bar.chance)
    coefficients = system.solve(causes)
    change = (coefficients - so_far)[shown]
    progress = np.einsum("js,stjk,kt->", change.conj(), equations.weight, change).real
    return Explanation(causes, coefficients, float(progress), bar.chance)


class _Options(NamedTuple):
    """Each cause at each degree. Arrays have an entry for each, and then any axis of items."""

    causes: list[Cause]
    explained: np.ndarray  # together with the causes given
    added: np.ndarray  # beyond them
    coefficients: list[int]


class _Bar(NamedTuple):
    """How much of the misfit an error must explain to count as clear."""

    chance: Any  # what any one coefficient explains
    margin: Any
    by_model: Any  # the part of `chance` that is the model's own error

    def excess(self, options: _Options) -> np.ndarray:
        by_chance = np.multiply.outer(options.coefficients, _PER_COEFFICIENT * self.chance)
        caution = np.multiply.outer([cause.caution for cause in options.causes], self.by_model)
        return options.added - by_chance - self.margin - caution

    def clearest(self, options: _Options) -> list[Cause]:
        excess = self.excess(options)
        return [options.causes[excess.argmax()]] if (excess > 0).any() else []

    def merit(self, explained: np.ndarray) -> float:
        return float(explained.sum() - _PER_COEFFICIENT * self.chance * len(explained))


def _bar(equations: Equations, system: System, further: Any, is_second_cause: bool) -> _Bar:
    """From what will be left once `further` misfit has been removed."""
    misfit = equations.misfit
    by_noise = np.maximum(misfit - further, 0.1 * misfit) / equations.values
    scatter = by_noise * equations.values**0.5  # of the shared misfit, if there is only noise
    shared = np.maximum(equations.shared_misfit - scatter, 0)
    left = np.maximum(shared - further, _LEFT_AT_LEAST * shared)
    by_model = equations.fragility / _SHARED_VALUES * left
    noisy = np.maximum(1 - equations.shared_misfit / (misfit + 1e-30), 0)
    by_bias = _SECOND_ORDER * noisy**2 * equations.misfit_share * misfit
    margin = _NOISE_MARGIN * by_noise + (_MODEL_MARGIN + _SECOND_CAUSE * is_second_cause) * by_model
    chance = by_noise + by_model + _NEGLIGIBLE * system.largest_weight + 1e-30
    return _Bar(chance, margin + by_bias + equations.by_wraps, by_model)


def _options(system: System, given: Sequence[Cause], causes: Sequence[Cause]) -> _Options:
    """One factorisation serves all degrees of a cause."""
    graded, explained, added, coefficients = [], [], [], []
    for cause in causes:
        gains, (degrees, counts) = system.explained([*given, cause]).T, _graded(cause, system.terms)
        own = gains[-counts[-1] :].cumsum(axis=0)[[count - 1 for count in counts]]
        explained += list(own + gains[: -counts[-1]].sum(axis=0) if given else own)
        added += list(own)
        graded += degrees
        coefficients += counts
    return _Options(graded, np.array(explained), np.array(added), coefficients)


@functools.lru_cache(maxsize=256)
def _graded(cause: Cause, terms: tuple[int, ...]) -> tuple[list[Cause], list[int]]:
    """The cause at each degree that the terms can show, and its unknowns there."""
    counts = unknowns_up_to(cause, terms)
    return [cause._replace(degree=degree) for degree in range(len(counts))], counts


def _gains_for(phases: Sequence[Cause], equations: Equations) -> list[Cause]:
    """With one spare echo, the first echo's phase and gain together could pass for anything."""
    return [
        Cause(
            name,
            patterns,
            True,
            _GAIN_DEGREE,
            caution=_GAIN_CAUTION if name == _READOUTS else _OTHER_GAIN_CAUTION,
        )
        for name, patterns, *_ in phases[equations.spare <= 2 :]
        if name != _EACH
    ]


def _rows(patterns: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, patterns.astype(float).tolist()))

"""Which pattern of echo errors the evidence supports, and how strong it is. All on the host.

The error of echo k is Σ patternₖ·polynomial. Each known cause has its own few patterns; the
simplest cause that explains the evidence wins, since every free pattern lets in some noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csi_gpu.pipeline.error_equations import Cause, Equations, System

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
_NEGLIGIBLE = 1e-6  # rad²; moves PDFF by a few hundredths of a point


class Explanation(NamedTuple):
    causes: tuple[Cause, ...]
    coefficients: np.ndarray  # [echo, term]
    progress: float  # the misfit that it removes beyond the last one
    chance: float  # the misfit that any one coefficient would remove


def describe(causes: Sequence[Cause], coefficients: np.ndarray, equations: Equations) -> list[str]:
    """The phase and the gain in words, each by its size in the echo where that is largest."""
    lines = []
    for part, text in ((np.imag, "a phase of {:.2f} rad"), (np.real, "a gain of {:.1%}")):
        if names := dict.fromkeys(cause.name for cause in causes if part(cause.patterns).any()):
            values = part(coefficients)[:, equations.terms]
            size = np.sqrt(np.sum(values @ equations.mean_square * values, axis=1).max())
            lines.append(f"{text.format(size)} (RMS) in {' and '.join(names)}")
    return lines


def echo_groups(count: int, polarities: Sequence[np.ndarray]) -> tuple[tuple[int, ...], ...]:
    """The echoes that share their error under every cause."""
    groups: dict[object, list[int]] = {}
    for k in range(count):
        shared = (k % 3, *(signs[k] for signs in polarities))
        groups.setdefault(k if k < _OWN_ERRORS else shared, []).append(k)
    return tuple(map(tuple, groups.values()))


def phase_causes(times: np.ndarray, polarities: Sequence[np.ndarray]) -> list[Cause]:
    """From the fewest patterns to the most."""
    k = np.arange(len(times))
    causes = [Cause("the first echo", 1j * (k == 0)[None], is_held=False)]
    causes += [readout_cause(signs) for signs in polarities]
    if len(times) > 4:
        causes.append(Cause("three shots", 1j * (k % 3 == np.c_[[1, 2]])))
    # What is constant or linear in time is the voxel's own phase and field.
    own = k[:_OWN_ERRORS]
    lines = np.vander(times[own] / times[-1], 2 * (len(own) == len(k)))
    free = np.zeros((len(own) - lines.shape[1], len(k)))
    free[:, own] = np.linalg.qr(lines, "complete")[0][:, lines.shape[1] :].T
    return [*causes, Cause(_EACH, 1j * free)]


def readout_cause(polarities: np.ndarray) -> Cause:
    return Cause(_READOUTS, 1j * polarities[None], is_held=False)


def readout_among(causes: Sequence[Cause]) -> np.ndarray | None:
    """The polarities, if one of the causes is a phase between them."""
    patterns = (cause.patterns[0].imag for cause in causes if cause.name == _READOUTS)
    return next((signs for signs in patterns if signs.any()), None)


def explain(
    equations: Equations,
    so_far: np.ndarray,
    certain: Sequence[Cause],
    possible: Sequence[Cause],
) -> Explanation:
    """The errors from the `certain` causes, with a `possible` phase and gain if they are clear.

    `so_far` had been removed when the evidence was taken. The answer replaces it.
    """
    current = so_far[equations.first_echoes][:, equations.terms]
    moved = np.einsum("jkst,kt->js", equations.weight, current)
    removed = float(np.sum(current.conj() * (2 * equations.pull + moved)).real)
    equations = replace(equations, pull=equations.pull + moved)

    possible = [cause._replace(is_held=True) if certain else cause for cause in possible]
    # With one spare echo, the first echo's phase and gain together could pass for anything.
    gains = [_gain_of(cause) for cause in possible[equations.spare <= 2 :] if cause.name != _EACH]
    system = System(equations, [*certain, *possible, *gains])
    phases, lone_gains = (_options(system, certain, causes) for causes in (possible, gains))
    further = max((option.explained for option in phases + lone_gains), default=removed) - removed
    bar = _bar(equations, further, is_second_cause=bool(certain))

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
    change = (coefficients - so_far)[equations.first_echoes][:, equations.terms]
    progress = np.einsum("js,jkst,kt->", change.conj(), equations.weight, change).real
    return Explanation(causes, coefficients, float(progress), bar.chance)


class _Option(NamedTuple):
    cause: Cause
    explained: float  # together with the causes given
    added: float  # beyond them
    coefficients: int


class _Bar(NamedTuple):
    """How much of the misfit an error must explain to count as clear."""

    chance: float  # what any one coefficient explains
    margin: float
    by_model: float  # the part of `chance` that is the model's own error

    def clearest(self, options: Sequence[_Option]) -> list[Cause]:
        def excess(option: _Option) -> float:
            needed = _PER_COEFFICIENT * self.chance * option.coefficients + self.margin
            return option.added - needed - option.cause.caution * self.by_model

        best = max(options, key=excess, default=None)
        return [best.cause] if best and excess(best) > 0 else []

    def merit(self, explained: np.ndarray) -> float:
        return float(explained[-1]) - _PER_COEFFICIENT * self.chance * len(explained)


def _bar(equations: Equations, further: float, is_second_cause: bool) -> _Bar:
    """From what will be left once `further` misfit has been removed."""
    by_noise = max(equations.misfit - further, 0.1 * equations.misfit) / equations.values
    scatter = by_noise * equations.values**0.5  # of the shared misfit, if there is only noise
    shared = max(equations.shared_misfit - scatter, 0)
    by_model = equations.fragility * max(shared - further, _LEFT_AT_LEAST * shared) / _SHARED_VALUES
    noisy = max(1 - equations.shared_misfit / (equations.misfit + 1e-30), 0)
    by_bias = _SECOND_ORDER * noisy**2 * equations.misfit_share * equations.misfit
    margin = _NOISE_MARGIN * by_noise + (_MODEL_MARGIN + _SECOND_CAUSE * is_second_cause) * by_model
    chance = by_noise + by_model + _NEGLIGIBLE * equations.largest_weight + 1e-30
    return _Bar(chance, margin + by_bias + equations.by_wraps, by_model)


def _options(system: System, given: Sequence[Cause], causes: Sequence[Cause]) -> list[_Option]:
    """Each cause at each degree, from one factorisation for all of its degrees."""
    options, terms = [], np.cumsum(np.bincount(system.degrees)).tolist()
    for cause in causes:
        explained = system.explained([*given, cause]).tolist()
        counts = [len(cause.patterns) * count for count in terms[: cause.degree + 1]]
        before = explained[-1 - counts[-1] :]
        options += [
            _Option(cause._replace(degree=degree), before[count], before[count] - before[0], count)
            for degree, count in enumerate(counts)
        ]
    return options


def _gain_of(phase: Cause) -> Cause:
    caution = _GAIN_CAUTION if phase.name == _READOUTS else _OTHER_GAIN_CAUTION
    return Cause(phase.name, phase.patterns.imag, _GAIN_DEGREE, caution=caution)

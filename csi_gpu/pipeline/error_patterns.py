"""Which pattern of echo errors the evidence supports, and how strong it is. All on the host.

The error of echo k is Σ patternₖ·polynomial. Each known cause has its own few patterns; the
simplest cause that explains the evidence wins, since every free pattern lets in some noise.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csi_gpu.solvers.polynomials import DEGREE, TERMS

_READOUTS = "alternate readouts or two shots"
_OWN_ERRORS = 16  # later echoes have only the errors that they share by a readout or a shot
# By chance, each coefficient explains one independent value's worth of the misfit. An error must
# explain three times that, and a margin of so many values: of noise, which keeps false alarms
# below one in a thousand, and of the model's own error, of which sound scans reach 5.
_PER_COEFFICIENT, _NOISE_MARGIN, _MODEL_MARGIN = 3.0, 25.0, 10.0
# A misfit that neighbours share counts as this many independent values, however fine the image.
_SHARED_VALUES = 100.0
# A decay that is not exponential looks like a gain, though hardly like one that alternates.
_GAIN_CAUTION, _OTHER_GAIN_CAUTION = 20.0, 100.0
_SECOND_ORDER = 1.0  # noise biases a non-linear fit; down to an SNR of 5, this covers what it fakes
_SECOND_CAUSE = 100.0  # beside a bipolar error, a real liver's own misfit reaches 60 to 90
# Free patterns together can imitate fat, and so leave almost no trace in the residual. As far as
# the misfit is the model's own, an error is held back as if this share of it stayed there.
# Without that, four echoes of a real liver read 25% fat; from 0.3, true errors are left in part.
_RESTRAINT = 0.1
_LEFT_AT_LEAST = 0.25  # of the shared misfit; a fit of many coefficients can seem to remove it all
_GAIN_DEGREE = 2
_LIKELY_SIZE = 0.5  # radians; holds back the patterns that the data can hardly see
_NEGLIGIBLE = 1e-6  # rad²; moves PDFF by a few hundredths of a point
_ROUNDING = 1e-5  # of single-precision sums


class Cause(NamedTuple):
    name: str
    patterns: np.ndarray  # (pattern, echo); real for a gain, imaginary for a phase
    degree: int = DEGREE
    is_held: bool = True  # whether `_RESTRAINT` applies
    caution: float = 0.0  # a further margin of the model's own error


@dataclass(frozen=True)
class Equations:
    """The evidence of a sample, summed against the terms of the polynomials."""

    weight: np.ndarray  # [group, group, term, term]
    pull: np.ndarray  # [group, term]
    mean_square: np.ndarray  # [term, term], over the tissue
    first_echoes: Sequence[int]  # of each group
    terms: np.ndarray  # the indices in TERMS that the sample's shape can show
    energy: float
    misfit: float
    shared_misfit: float
    values: float  # the real numbers that the voxels' own fits leave over
    spare: int  # the same for one voxel
    misfit_share: float  # of the energy, counting what the voxels' fits have taken up
    cancelled_share: float  # of the energy, by species that are out of phase
    by_wraps: float  # the misfit that nearly even times can leave before the field is unwrapped
    fragility: float  # how much more than usual the protocol magnifies a wrong correction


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
    return [*causes, Cause("each echo", 1j * free)]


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
    phases = _options(equations, certain, possible)
    # With one spare echo, the first echo's phase and gain together could pass for anything.
    with_gain = possible[equations.spare <= 2 : -1]
    gains = [_gain_of(cause) for cause in with_gain]
    lone_gains = _options(equations, certain, gains)
    further = max((option.explained for option in phases + lone_gains), default=removed) - removed
    by_noise = max(equations.misfit - further, 0.1 * equations.misfit) / equations.values
    scatter = by_noise * equations.values**0.5  # of the shared misfit, if there is only noise
    shared = max(equations.shared_misfit - scatter, 0)
    by_model = max(shared - further, _LEFT_AT_LEAST * shared) / _SHARED_VALUES
    noisy = max(1 - equations.shared_misfit / (equations.misfit + 1e-30), 0)
    by_bias = _SECOND_ORDER * noisy**2 * equations.misfit_share * equations.misfit
    by_model *= equations.fragility
    chance = by_noise + by_model + _NEGLIGIBLE * abs(equations.weight).max() + 1e-30

    def clearest(options: Sequence[_Option]) -> list[Cause]:
        merits = [
            option.added
            - _PER_COEFFICIENT * chance * option.coefficients
            - (_NOISE_MARGIN * by_noise + by_bias + equations.by_wraps)
            - (_MODEL_MARGIN + option.cause.caution + _SECOND_CAUSE * bool(certain)) * by_model
            for option in options
        ]
        return [options[int(np.argmax(merits))].cause] if max(merits, default=0) > 0 else []

    phase, gain = clearest(phases), clearest(lone_gains)
    if phase:  # either may have stood in for the other, so each gets to go first
        pairs = [(phase, clearest(_options(equations, [*certain, *phase], gains)))]
        if gain:
            pairs.append((clearest(_options(equations, [*certain, *gain], possible)), gain))
        phase, gain = max(pairs, key=lambda p: _merit(equations, [*certain, *p[0], *p[1]], chance))

    causes, coefficients = (*certain, *phase, *gain), np.zeros_like(so_far)
    if not causes:
        return Explanation(causes, coefficients, 0.0, chance)
    matrix, pull, patterns, terms = _normal_equations(equations, causes)
    solution = np.linalg.solve(matrix, pull)
    np.add.at(coefficients.T, terms, solution[:, None] * patterns)
    change = (coefficients - so_far)[equations.first_echoes][:, equations.terms]
    progress = np.einsum("js,jkst,kt->", change.conj(), equations.weight, change).real
    return Explanation(causes, coefficients, float(progress), chance)


class _Option(NamedTuple):
    cause: Cause
    explained: float  # together with the causes given
    added: float  # beyond them
    coefficients: int


def _options(
    equations: Equations, given: Sequence[Cause], causes: Sequence[Cause]
) -> list[_Option]:
    """Each cause at each degree. One factorisation serves all degrees, as terms come in order."""
    options, degrees = [], np.sum(TERMS, axis=1)[equations.terms]
    for cause in causes:
        matrix, pull = _normal_equations(equations, [*given, cause])[:2]
        explained = np.cumsum([0, *np.linalg.solve(np.linalg.cholesky(matrix), pull) ** 2])
        counts = len(cause.patterns) * np.cumsum(np.bincount(degrees))[: cause.degree + 1]
        before = len(pull) - counts[-1]
        for degree, count in enumerate(counts):
            both = explained[before + count]
            options.append(
                _Option(cause._replace(degree=degree), both, both - explained[before], count)
            )
    return options


def _gain_of(phase: Cause) -> Cause:
    caution = _GAIN_CAUTION if phase.name == _READOUTS else _OTHER_GAIN_CAUTION
    return Cause(phase.name, phase.patterns.imag, _GAIN_DEGREE, caution=caution)


def _merit(equations: Equations, causes: Sequence[Cause], chance: float) -> float:
    matrix, pull = _normal_equations(equations, causes)[:2]
    return float(pull @ np.linalg.solve(matrix, pull)) / chance - _PER_COEFFICIENT * len(pull)


def _normal_equations(equations: Equations, causes: Sequence[Cause]) -> tuple[np.ndarray, ...]:
    """The matrix and the right side, then each unknown's pattern and term."""
    degrees, rows = np.sum(TERMS, axis=1)[equations.terms], 0
    unknowns: list[tuple[int, int]] = []
    for cause in causes:
        own = range(rows, rows := rows + len(cause.patterns))
        unknowns += itertools.product(np.flatnonzero(degrees <= cause.degree), own)
    term, row = np.transpose(unknowns)
    patterns = np.concatenate([cause.patterns for cause in causes])
    grouped = patterns[:, equations.first_echoes]
    weight = np.tensordot(grouped.conj(), np.tensordot(grouped, equations.weight, (1, 1)), (1, 1))
    matrix = weight.real[row[:, None], row, term[:, None], term]
    held = (
        grouped
        * np.concatenate([[cause.is_held] * len(cause.patterns) for cause in causes])[:, None]
    )
    sizes = (held.conj() @ held.T).real[row[:, None], row] * equations.mean_square[
        term[:, None], term
    ]
    shared_share = max(equations.shared_misfit, 0) / (equations.misfit + 1e-30)
    matrix = matrix + _RESTRAINT * shared_share * equations.energy / held.shape[1] * sizes
    prior = equations.misfit / equations.values / _LIKELY_SIZE**2
    ridge = prior + _ROUNDING * abs(equations.weight).max() + 1e-30
    pull = (grouped.conj() @ equations.pull).real[row, term]
    return matrix + ridge * np.eye(len(row)), pull, patterns[row], equations.terms[term]

"""The causes of echo errors, as unknowns. The error of echo k is Σ patternₖ·polynomial."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_gpu.data.polynomials import DEGREE, TERMS
from csi_gpu.kernels.fit.echo_errors import Pattern
from csi_gpu.model.fat import PARTS
from csi_gpu.model.signal_model import SignalModel, residual_dof
from csi_gpu.pipeline.setup.settings import Polarities
from csi_gpu.tuning import echo_errors as tuned

READOUTS, FIRST, EACH = "alternate readouts or two shots", "the first echo", "each echo"


@dataclass(frozen=True, eq=False)
class Design:
    """The unknowns come in groups, the likeliest first, after the parts of the fat's departure.

    A group shrinks to nothing if it explains less than its bar, in units of what it would by
    chance. A further bar, for a gain, is halved at a certain phase between alternate echoes.
    """

    readouts: tuple[Polarities, ...]  # those that a bipolar train may have
    patterns: tuple[Pattern, ...]  # the phases of `readouts` come first
    by_cause: dict[str, np.ndarray]  # [echo, pattern]: each one's share in the errors
    certain: tuple[str, ...]  # the causes whose phase the caller asked for
    pattern: np.ndarray  # of each unknown
    term: np.ndarray  # of each unknown, in TERMS
    prior: np.ndarray  # the precision with which each is zero
    starts: np.ndarray  # of each group
    sizes: np.ndarray
    bars: np.ndarray  # the bar, the further bar and that phase, by group

    def errors(self, unknowns: np.ndarray, causes: tuple[str, ...] | None = None) -> np.ndarray:
        """As [item, echo, term]; by default, of all causes."""
        flat = unknowns @ _errors_of_each(self, causes)
        return flat.view(complex).reshape(len(unknowns), -1, len(TERMS))


@functools.lru_cache(maxsize=256)
def _errors_of_each(design: Design, causes: tuple[str, ...] | None) -> np.ndarray:
    """As [unknown, (echo, term, real or imaginary)]."""
    shares = sum(x * (causes is None or cause in causes) for cause, x in design.by_cause.items())
    by_pattern = np.pad(shares, [(0, 0), (PARTS, 0)]).T[design.pattern]
    errors = by_pattern[:, :, None] * np.eye(len(TERMS))[design.term][:, None]
    return np.ascontiguousarray(errors).reshape(len(errors), -1).view(float)


def likely_polarities(times: Sequence[float]) -> tuple[Polarities, ...]:
    """Readouts alternate from echo to echo, perhaps counting some that were left out."""
    gaps = np.round(np.diff(times) / np.diff(times).min())
    counts = (np.arange(len(times)), np.cumsum([0, *gaps]))
    return tuple(dict.fromkeys(tuple(((-1.0) ** count).tolist()) for count in counts))


@functools.lru_cache(maxsize=64)
def design_for(
    model: SignalModel, bipolar: tuple[Polarities, ...] | None, forced: bool, terms: tuple[int, ...]
) -> Design:
    """For a sample that can show `terms`. If `forced`, no phase shrinks; nor does `bipolar`'s."""
    times, spare = np.sort(model.echo_times), residual_dof(model)
    k, readouts = np.arange(len(times)), bipolar or likely_polarities(times.tolist())
    lines = np.array([k**0, times / times[-1]])  # the voxel's own phase and field
    causes, phases = _phases(readouts, lines)
    by_cause = _shares(np.array(phases, float), causes, lines)
    certain = (*dict.fromkeys([*causes, EACH]),) if forced else (READOUTS,) * bool(bipolar)
    unknowns, groups = [(part, 0) for part in range(PARTS)], [(0.0, 0.0, 0.0, 1.0)]

    def add(of: list[int], degrees: list[int], bar: float, further: float, at: float) -> None:
        own = [(PARTS + p, t) for p in of for t in terms if sum(TERMS[t]) in degrees]
        groups.extend([(len(unknowns), bar, further, at)] * bool(own))
        unknowns.extend(own)

    for cause, degree in itertools.product(dict.fromkeys(causes), range(DEGREE + 1)):
        add([p for p, c in enumerate(causes) if c == cause], [degree], cause not in certain, 0, 1)
    patterns, caution = [1j * np.array(row) for row in phases], tuned.GAIN_CAUTION * spare
    # With one spare echo, the first echo's phase and gain together could pass for anything.
    gains = [(READOUTS, row) for row in readouts] + [(FIRST, k == 0)] * (spare > 2)
    for cause, row in gains:
        own = [len(patterns)]
        patterns.append(np.array(row, complex))
        by_cause = {c: np.c_[x, patterns[-1] * (c == cause)] for c, x in by_cause.items()}
        if cause == READOUTS:  # the receiver's filter slopes along the readout
            add(own, [1], 0, 3, tuned.LARGE)
            add(own, [0], 2, caution, 2 * tuned.LARGE)  # this one looks most like fat
        add(own, [2] if cause == READOUTS else [0, 1, 2], 1 + caution / 3, 0, 1)
    pattern, term = np.array(unknowns).T
    compiled = tuple(tuple((int(z.real), int(z.imag)) for z in row) for row in patterns)
    starts, bars = np.array(groups, int)[:, 0], np.array(groups).T[1:]
    sizes = np.diff(starts, append=len(term))
    prior = np.where(pattern < PARTS + len(phases), pattern >= PARTS, tuned.LIKELY_GAIN**-2)
    return Design(readouts, compiled, by_cause, certain, pattern, term, prior, starts, sizes, bars)


def _phases(readouts: Sequence[Polarities], lines: np.ndarray) -> tuple[list[str], Any]:
    """The cause and the pattern of each phase that those before it cannot make."""
    k, causes, rows = np.arange(lines.shape[1]), [READOUTS] * len(readouts), list[Any](readouts)
    shots = [("three shots", k % 3 == n) for n in (1, 2) if len(k) > 4]
    for cause, row in ((FIRST, k == 0), *shots, *((EACH, k == n) for n in k[1 : tuned.OWN_ERRORS])):
        known = np.array([*lines, *rows])
        if np.linalg.matrix_rank(np.r_[known, [row]], 1e-3) > np.linalg.matrix_rank(known, 1e-3):
            rows.append(row)
            causes.append(cause)
    return causes, rows


def _shares(rows: np.ndarray, causes: list[str], lines: np.ndarray) -> dict[str, np.ndarray]:
    """Each cause's part in each phase pattern, as [echo, pattern]. That of `lines` is dropped."""
    named = [p for p, cause in enumerate(causes) if cause != EACH]
    basis = np.concatenate([rows[named], lines])
    amounts = rows @ np.linalg.pinv(basis)
    shares = {cause: np.zeros(rows.shape) for cause in (READOUTS, FIRST, *causes)}
    for place, p in enumerate(named):
        shares[causes[p]] += np.outer(amounts[:, place], rows[p])
    shares[EACH] = rows - amounts @ basis
    return {cause: 1j * share.T for cause, share in shares.items()}

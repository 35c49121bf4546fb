"""The causes of echo errors, as unknowns. The error of echo k is Σ patternₖ·polynomial."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csi_gpu.data.polynomials import DEGREE, TERMS
from csi_gpu.kernels.fit.echo_errors import Pattern
from csi_gpu.model.fat import PARTS
from csi_gpu.model.signal_model import SignalModel, residual_dof
from csi_gpu.pipeline.setup.settings import Polarities
from csi_gpu.tuning import echo_errors as tuned

READOUTS = "alternate readouts or two shots"
FIRST = "the first echo"
THREE_SHOTS = "three shots"
EACH = "each echo"
_RANK_TOLERANCE = 1e-3  # far below any pattern, and above the jitter of nearly even times


class Bar(NamedTuple):
    """What a group of unknowns must explain, in units of what it would by chance."""

    always: float | np.ndarray
    further: float | np.ndarray = 0.0  # for a gain, unless the readout is seen to be bipolar
    halved_at: float | np.ndarray = 1.0  # the phase between alternate echoes that halves `further`


class _Source(NamedTuple):
    cause: str
    pattern: np.ndarray  # over the echoes


class _Group(NamedTuple):
    patterns: list[int]
    degrees: list[int]
    bar: Bar


@dataclass(frozen=True, eq=False)
class Design:
    """The unknowns come in groups, the likeliest first, after the parts of the fat's departure.

    A group shrinks to nothing if it explains less than its bar.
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
    bars: Bar  # with an entry for each group

    def errors(self, unknowns: np.ndarray, causes: tuple[str, ...] | None = None) -> np.ndarray:
        """Return the errors of those causes, by default of all, as [item, echo, term]."""
        flat = unknowns @ _errors_of_each(self, causes)
        return flat.view(complex).reshape(len(unknowns), -1, len(TERMS))


def likely_polarities(times: Sequence[float]) -> tuple[Polarities, ...]:
    """Readouts alternate from echo to echo, perhaps counting some that were left out."""
    gaps = np.round(np.diff(times) / np.diff(times).min())
    counts = (np.arange(len(times)), np.cumsum([0, *gaps]))
    return tuple(dict.fromkeys(tuple(((-1.0) ** count).tolist()) for count in counts))


@functools.lru_cache(maxsize=64)
def design_for(
    model: SignalModel, bipolar: tuple[Polarities, ...] | None, forced: bool, terms: tuple[int, ...]
) -> Design:
    """Design it for a sample that can show `terms`. A phase that is certain never shrinks."""
    times = np.sort(model.echo_times)
    readouts = bipolar or likely_polarities(times.tolist())
    lines = np.array([np.ones(len(times)), times / times[-1]])  # the voxel's own phase and field
    phases = _list_phases(readouts, lines)
    gains = _list_gains(readouts, residual_dof(model))
    certain: tuple[str, ...] = (READOUTS,) if bipolar else ()
    if forced:
        certain = tuple(dict.fromkeys([*(phase.cause for phase in phases), EACH]))

    groups = _group_phases(phases, certain) + _group_gains(gains, len(phases), residual_dof(model))
    unknowns = [(part, 0) for part in range(PARTS)]
    starts = [0]
    bars = [Bar(always=0.0)]
    for group in groups:
        shown = [term for term in terms if sum(TERMS[term]) in group.degrees]
        if shown:
            starts.append(len(unknowns))
            bars.append(group.bar)
            unknowns += [(PARTS + pattern, term) for pattern in group.patterns for term in shown]

    pattern, term = np.array(unknowns).T
    prior = np.ones(len(unknowns))  # a phase is likely within a radian
    prior[pattern < PARTS] = 0.0  # the fat has its own
    prior[pattern >= PARTS + len(phases)] = tuned.GAIN_PRIOR_STD**-2
    return Design(
        readouts=readouts,
        patterns=(
            *(tuple((0, int(x)) for x in phase.pattern) for phase in phases),
            *(tuple((int(x), 0) for x in gain.pattern) for gain in gains),
        ),
        by_cause=_share_among_causes(phases, gains, lines),
        certain=certain,
        pattern=pattern,
        term=term,
        prior=prior,
        starts=np.array(starts),
        sizes=np.diff(starts, append=len(unknowns)),
        bars=Bar(*np.array(bars, float).T),
    )


def _list_phases(readouts: Sequence[Polarities], lines: np.ndarray) -> list[_Source]:
    """List the patterns of phase, leaving out each that those before it can make."""
    echo = np.arange(lines.shape[1])
    offered = [_Source(FIRST, echo == 0)]
    if len(echo) > 4:
        offered += [_Source(THREE_SHOTS, echo % 3 == shot) for shot in (1, 2)]
    offered += [_Source(EACH, echo == own) for own in echo[1 : tuned.ECHOES_WITH_OWN_ERRORS]]

    def rank(sources: Sequence[_Source]) -> int:
        rows = [*lines, *(source.pattern for source in sources)]
        return int(np.linalg.matrix_rank(np.array(rows), _RANK_TOLERANCE))

    phases = [_Source(READOUTS, np.array(readout)) for readout in readouts]
    for source in offered:
        if rank([*phases, source]) > rank(phases):
            phases.append(source)
    return phases


def _list_gains(readouts: Sequence[Polarities], spare_values: int) -> list[_Source]:
    gains = [_Source(READOUTS, np.array(readout)) for readout in readouts]
    if spare_values > 2:  # or the first echo's phase and gain together could pass for anything
        gains.append(_Source(FIRST, np.arange(len(readouts[0])) == 0))
    return gains


def _group_phases(phases: Sequence[_Source], certain: Sequence[str]) -> list[_Group]:
    groups = []
    for cause in dict.fromkeys(phase.cause for phase in phases):
        own = [number for number, phase in enumerate(phases) if phase.cause == cause]
        bar = Bar(always=0.0 if cause in certain else 1.0)
        groups += [_Group(own, degrees=[degree], bar=bar) for degree in range(DEGREE + 1)]
    return groups


def _group_gains(gains: Sequence[_Source], first_pattern: int, spare_values: int) -> list[_Group]:
    caution = tuned.GAIN_EVIDENCE_PER_SPARE_VALUE * spare_values
    large = tuned.LARGE_ERROR_RAD
    sloping = Bar(always=0.0, further=tuned.SLOPING_GAIN_FURTHER_EVIDENCE, halved_at=large)
    constant = Bar(always=tuned.CONSTANT_GAIN_EVIDENCE, further=caution, halved_at=2 * large)
    other = Bar(always=1 + tuned.OTHER_GAIN_CAUTION_SHARE * caution)
    groups = []
    for number, gain in enumerate(gains, start=first_pattern):
        if gain.cause == READOUTS:
            groups.append(_Group([number], degrees=[1], bar=sloping))
            groups.append(_Group([number], degrees=[0], bar=constant))
            groups.append(_Group([number], degrees=[2], bar=other))
        else:
            groups.append(_Group([number], degrees=[0, 1, 2], bar=other))
    return groups


def _share_among_causes(
    phases: Sequence[_Source], gains: Sequence[_Source], lines: np.ndarray
) -> dict[str, np.ndarray]:
    """Find each cause's part in each pattern, as [echo, pattern]. That of `lines` is dropped."""
    rows = np.array([phase.pattern for phase in phases], float)
    named = [phase for phase in phases if phase.cause != EACH]
    basis = np.array([*(phase.pattern for phase in named), *lines])
    amounts = rows @ np.linalg.pinv(basis)
    causes = (READOUTS, FIRST, *(phase.cause for phase in phases))
    of_phases = {cause: np.zeros(rows.shape) for cause in causes}
    for place, phase in enumerate(named):
        of_phases[phase.cause] += np.outer(amounts[:, place], phase.pattern)
    of_phases[EACH] = rows - amounts @ basis
    shares = {}
    for cause, share in of_phases.items():
        of_gains = [gain.pattern * (gain.cause == cause) for gain in gains]
        shares[cause] = np.array([*(1j * share), *of_gains]).T
    return shares


@functools.lru_cache(maxsize=256)
def _errors_of_each(design: Design, causes: tuple[str, ...] | None) -> np.ndarray:
    """Return each unknown's errors, as [unknown, (echo, term, real or imaginary)]."""
    shares = np.zeros_like(design.by_cause[READOUTS])
    for cause in design.by_cause if causes is None else causes:
        shares += design.by_cause[cause]
    by_pattern = np.pad(shares, [(0, 0), (PARTS, 0)]).T[design.pattern]
    errors = by_pattern[:, :, None] * np.eye(len(TERMS))[design.term][:, None]
    return np.ascontiguousarray(errors).reshape(len(errors), -1).view(float)

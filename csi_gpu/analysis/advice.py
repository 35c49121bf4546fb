"""Judge a protocol before scanning, and look for a better one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csi_gpu.analysis.identifiability import jacobian_condition
from csi_gpu.analysis.precision import TYPICAL_R2STAR, NoiseBound, cramer_rao
from csi_gpu.analysis.swaps import MOST_ECHOES, Swap, find_swaps, search_range
from csi_gpu.model.conditioning import conditioning_warning, noise_gain, worst_pdff_noise
from csi_gpu.model.periods import lattice_period, magnitude_period
from csi_gpu.model.signal_model import (
    SignalModel,
    check_field_strength,
    is_two_point,
    require_enough_to_separate,
    residual_dof,
)
from csi_gpu.model.species import Species, fat_shift

_FIRST_ECHOES = 16  # tried over one turn of fat against water
_SPACINGS = 32  # likewise
_NEAR_TIE = 0.02  # of the signal: the noise at SNR 50, and about what real tissue misfits by
_AS_GOOD = 1.02  # among protocols this close to the best, the shortest spacing wins


@dataclass(frozen=True)
class ProtocolReport:
    """What `assess_protocol` finds.

    Attributes:
        separable: Whether the echoes can separate the species.
        problems: Why they cannot, or do so badly.
        period_hz, lattice_hz: See `magnitude_period` and `lattice_period`.
        locally_identifiable: Whether every mixture is; see `jacobian_condition`.
        searched_hz: Swaps were sought within ± this.
        swaps: Each exact `Swap` and near miss.
        noise: The `NoiseBound`.
        noise_gain: The noise of PDFF over that of ideal echo times. `separate` warns above 4.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> report = csi_gpu.analysis.assess_protocol(model)
        >>> round(report.period_hz), report.problems
        (952, ())
    """

    separable: bool
    problems: tuple[str, ...]
    period_hz: float
    lattice_hz: float
    locally_identifiable: bool
    searched_hz: float
    swaps: tuple[Swap, ...]
    noise: NoiseBound
    noise_gain: float


def assess_protocol(
    model: SignalModel, *, pdff: float = 0.2, r2star: float = TYPICAL_R2STAR, snr: float = 50.0
) -> ProtocolReport:
    """Whether the protocol can separate its species, what it may swap, and how noisy it is.

    Args:
        model: The species and echo times.
        pdff, r2star, snr: What to expect, as for `cramer_rao`.

    Returns:
        A `ProtocolReport`.

    Raises:
        ValueError: There are over 128 echoes, or an expectation is out of range.

    Example:
        >>> import csi_gpu
        >>> in_phase = csi_gpu.SignalModel([0.0023, 0.0046, 0.0069], 3.0)
        >>> csi_gpu.analysis.assess_protocol(in_phase).noise_gain > 4
        True
    """
    _check_count(len(model.echo_times))
    noise = cramer_rao(model, pdff, r2star, snr)
    separable = True
    try:
        require_enough_to_separate(model)
        problems = [conditioning_warning(model)]
    except ValueError as reason:
        separable = False
        problems = [str(reason)]
    searched = separable and not is_two_point(model)
    swaps = tuple(find_swaps(model)) if searched else ()
    if separable and is_two_point(model):
        problems.append(
            "Two echoes cannot measure R2*, and most voxels fit two mixtures exactly, so only a "
            "field that is smooth and near zero prevents swaps."
        )
    elif not residual_dof(model) and any(swap.mismatch < _NEAR_TIE for swap in swaps):
        problems.append(
            "These echoes fit a pure species almost as well when it is swapped, so in such tissue "
            "only a field that is smooth and near zero prevents swaps. Add an echo, or move them."
        )
    return ProtocolReport(
        separable=separable,
        problems=tuple(problem for problem in problems if problem),
        period_hz=magnitude_period(model),
        lattice_hz=lattice_period(model),
        locally_identifiable=jacobian_condition(model).holds,
        searched_hz=search_range(model) if searched else 0.0,
        swaps=swaps,
        noise=noise if separable else NoiseBound(math.inf, math.inf, math.inf),
        noise_gain=noise_gain(model) if separable else math.inf,
    )


def suggest_echo_times(
    count: int,
    field_strength: float,
    species: Sequence[str | Species] = ("water", "fat"),
    *,
    min_first_echo: float,
    min_spacing: float,
    max_last_echo: float = math.inf,
    r2star: float = TYPICAL_R2STAR,
    temperature: float | None = None,
) -> np.ndarray:
    """Suggest the evenly spaced times within a scanner's limits that give the least noise in PDFF.

    The noise is the Cramér–Rao bound at its worst fat fraction.

    Args:
        count: Of echoes.
        field_strength, species, temperature: As for `csi_gpu.SignalModel`.
        min_first_echo, min_spacing, max_last_echo: The limits, in seconds.
        r2star: The decay to expect, in 1/s.

    Returns:
        `count` times in seconds.

    Raises:
        ValueError: No times within the limits separate the species.

    Example:
        >>> import csi_gpu
        >>> limits = {"min_first_echo": 0.001, "min_spacing": 0.0007}
        >>> times = csi_gpu.analysis.suggest_echo_times(3, 3.0, **limits)
        >>> (1000 * times).round(1).tolist()
        [1.0, 2.1, 3.1]
    """
    _check_count(count)
    room = max_last_echo - min_first_echo - (count - 1) * min_spacing
    if not (min_first_echo >= 0 and min_spacing > 0 and room >= -1e-12):
        raise ValueError(
            f"{count} echoes do not fit these limits; pass positive times, and allow a later last "
            "echo or a shorter spacing."
        )
    turn = 1 / fat_shift(check_field_strength(field_strength))
    room = max(room, 0.0)
    spacings = min_spacing + np.linspace(0, min(turn, room / max(count - 1, 1)), _SPACINGS)
    firsts = min_first_echo + np.linspace(0, min(turn, room), _FIRST_ECHOES)
    options = [
        first + spacing * np.arange(count) for spacing, first in itertools.product(spacings, firsts)
    ]
    options = [times for times in options if times[-1] <= max_last_echo + 1e-12]
    models = (
        SignalModel(times, field_strength, species, temperature=temperature) for times in options
    )
    noise = np.array([worst_pdff_noise(model, r2star) for model in models])
    if not np.isfinite(noise.min()):
        raise ValueError(f"No {count} echoes within these limits separate the species; add echoes.")
    return np.asarray(options[np.argmax(noise <= _AS_GOOD * noise.min())])


def _check_count(count: int) -> None:
    if not 1 <= count <= MOST_ECHOES:
        raise ValueError(f"The analysis takes 1 to {MOST_ECHOES} echoes, not {count}; pass fewer.")

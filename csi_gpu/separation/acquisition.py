"""Undo what the scanner did: coils, the sign convention and bipolar readouts."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.inputs.source import Source, survey
from csi_gpu.kernels import preparation
from csi_gpu.model.signal_model import SignalModel, host_numbers, time_order
from csi_gpu.solvers import bipolar, conjugation
from csi_gpu.solvers.coils import combine_coils
from csi_gpu.solvers.protocol import Protocol
from csi_gpu.solvers.sampling import sample_index


class Oriented(NamedTuple):
    sources: list[Source]
    confirmed: bool
    notes: list[str]


def checked_coil_axis(coil_axis: Any, shape: Sequence[int]) -> int | None:
    if coil_axis is None:
        return None
    ndim = len(shape)
    is_axis = isinstance(coil_axis, numbers.Integral) and -ndim <= int(coil_axis) < ndim
    if isinstance(coil_axis, bool) or not is_axis or coil_axis % ndim == 0:
        raise ValueError(
            f"coil_axis is {coil_axis!r}, but echoes have shape {tuple(shape)} with the echoes on "
            f"axis 0; pass the axis of the coils, from 1 to {ndim - 1}."
        )
    return int(coil_axis) % ndim


def without_coils(echoes: Sequence[Array], axis: int) -> list[Array]:
    """Combine the coils along `axis` of each echo."""
    xp = array_namespace(echoes[0])
    echoes = [xp.moveaxis(echo, axis, 0) for echo in echoes]
    coils = [[echo[c, ...] for echo in echoes] for c in range(echoes[0].shape[0])]
    if len(coils) == 1:
        return coils[0]
    scale = survey(echoes, None).scale
    sample = (slice(None), *sample_index(echoes[0].shape[1:], 1024))
    energy = preparation.prepare([echo[sample] for echo in echoes], None, scale, 1.0).energy
    strongest = xp.argmax(xp.sum(xp.reshape(energy, (len(coils), -1)), axis=1))
    return combine_coils(coils, scale, int(read(strongest)[0]))


def checked_polarities(bipolar: Any, model: SignalModel) -> list[float] | None:
    """Each echo's polarity as ±1, in order of time, or None if there is only one."""
    count, species = model.matrix.shape
    if isinstance(bipolar, bool | np.bool_):
        polarities = (-1.0) ** np.arange(count) if bipolar else np.ones(count)
    else:
        values = np.ravel(host_numbers(bipolar, "bipolar", "+1 or -1 for each echo"))
        if len(values) != count or not (set(values) <= {1, -1} or set(values) <= {0, 1}):
            raise ValueError(
                f"bipolar is {bipolar!r}; pass True, or +1 or -1 for each of the {count} echoes."
            )
        polarities = np.where(values > 0, 1.0, -1.0)[time_order(model)]
    if np.ptp(polarities) == 0:
        return None
    if count < species + 2:
        raise ValueError(
            f"A bipolar readout adds an unknown phase and gain, so {species} species need at least "
            f"{species + 2} echoes, but there are {count}. Correct the echoes first, or "
            "acquire more."
        )
    return [float(p) for p in polarities]


def checked_conjugate(conjugate: Any) -> bool | str:
    if isinstance(conjugate, bool | np.bool_):
        return bool(conjugate)
    if isinstance(conjugate, str) and conjugate == "auto":
        return "auto"
    raise ValueError(f"conjugate is {conjugate!r}; pass True, False or 'auto'.")


def orient(
    sources: Sequence[Source],
    protocol: Protocol,
    conjugate: bool | str,
    polarities: Sequence[float] | None,
) -> Oriented:
    """Give all items of a batch one sign, and each its own readout correction."""

    def with_sign(sign: float) -> list[Source]:
        return [_balanced(replace(source, sign=sign), protocol, polarities) for source in sources]

    sign = -1.0 if conjugate is True else 1.0
    signed = with_sign(sign)
    samples = (source.read(source.sample(conjugation.SAMPLE_SIZE)) for source in signed)
    votes = sum(conjugation.preferred_sign(sample, protocol) for sample in samples)
    if conjugate == "auto" and votes < 0:
        return Oriented(with_sign(-sign), True, [])
    notes = []
    if votes < 0:
        notes.append(
            "The conjugate of the echoes as used fits clearly better, so the sign convention or "
            f"the file's flag is probably wrong and water and fat may be swapped. Pass "
            f"conjugate={conjugate is not True} or 'auto' (--conjugate auto)."
        )
    elif votes == 0 and conjugate == "auto":
        notes.append(
            "The data cannot decide the sign convention, so the echoes were used as they are. If "
            "water and fat are swapped everywhere, pass conjugate=True (--conjugate yes)."
        )
    return Oriented(signed, votes > 0, notes)


def _balanced(source: Source, protocol: Protocol, polarities: Sequence[float] | None) -> Source:
    if polarities is None:
        return source
    index = source.sample()
    error = bipolar.estimate(source.read(index), source.coordinates(index), polarities, protocol)
    return replace(source, error=error)

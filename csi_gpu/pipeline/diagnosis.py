"""Name the fault of a scan that does not fit, by undoing each likely one on a sample."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.kernels.arithmetic import Complex, Vector, norm2, unit
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, is_separable, time_order
from csi_gpu.pipeline.candidates import ROUNDING, total_cost
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.echoes import EchoReader, Index
from csi_gpu.solvers.sampling import quantiles

OPPOSITE_SIGN = "They fit far better with the opposite sign. Pass conjugate='auto'."
_SAMPLE_SIZE = 2048
_FIELDS = (0.55, 1.5, 3.0, 7.0)  # T
_ANY_PAIR_UP_TO = 6  # echoes; among more, only neighbours are exchanged
# The share of the cost that undoing a fault must get below: alone, beside a fault found by other
# means, and for an offset. Water fits at any field strength, and a phantom of it reaches 0.61.
_BETTER, _FAR_BETTER, _BETTER_WITHOUT_OFFSET = 0.5, 0.25, 0.65
_NOTICEABLE = 0.005  # an offset, as a share of bright tissue
_FITTED = 0.2  # the most that the fit may leave of the energy without the offset, or all is noise


class _Fault(NamedTuple):
    in_words: str
    undone: Vector
    fitting: Fitting


def offset(reader: EchoReader, fitting: Fitting) -> list[str]:
    """A large offset passes for water, so this test cannot wait for a misfit.

    Air and the last echo's varied phases both put the median at the offset.
    """
    index = reader.sample(_SAMPLE_SIZE)
    raw = replace(reader, errors=None).read(index)
    xp, present = array_namespace(raw.energy), raw.energy > 0
    centre = Complex._make(quantiles(raw.echoes[-1], present, 0.5))
    if centre.abs2() < _NOTICEABLE**2:
        return []
    shift = Complex._make(xp.astype(present, raw.energy.dtype) * part for part in centre)
    undone = _signals([s - shift for s in raw.echoes])
    before, after, energy = read(
        total_cost(reader.read(index), fitting), total_cost(undone, fitting), xp.sum(undone.energy)
    )
    is_all_offset = energy <= ROUNDING * centre.abs2() * math.prod(raw.energy.shape)
    is_better = after + ROUNDING * energy < _BETTER_WITHOUT_OFFSET * before
    if is_all_offset or not is_better or after > _FITTED * energy:
        return []
    value = complex(centre.re, reader.sign * centre.im) / reader.scale
    return [
        f"They fit far better without an offset of about {value:.3g}, as when real and imaginary "
        "images are stored without their rescale intercept. Subtract it."
    ]


def other_faults(reader: EchoReader, fitting: Fitting, has_a_rival: bool) -> list[str]:
    """The fault whose undoing fits best, under either sign, if it fits far better."""
    index = reader.sample(_SAMPLE_SIZE)
    raw = replace(reader, errors=None)
    faults = [*_likely_faults(raw.read(index), fitting), *_slipped_slices(raw, index, fitting)]
    trials = (
        total_cost(_signals(echoes), fault.fitting)
        for fault in faults
        for echoes in (fault.undone, [s.conj() for s in fault.undone])
    )
    before, *after = read(total_cost(reader.read(index), fitting), *trials)
    best = int(np.argmin(after))
    return (
        [faults[best // 2].in_words]
        if after[best] < (_FAR_BETTER if has_a_rival else _BETTER) * before
        else []
    )


def _likely_faults(raw: Signals, fitting: Fitting) -> Iterator[_Fault]:
    xp, model, numbers = array_namespace(raw.energy), fitting.model, time_order(fitting.model)
    yield _Fault(OPPOSITE_SIGN, raw.echoes, fitting)
    for order in _orders(len(raw.echoes)):
        named = np.array(numbers)[order][np.argsort(numbers)] + 1
        yield _Fault(
            f"They fit far better in the order {', '.join(map(str, named))}. Check which echo "
            "time belongs to which image.",
            [raw.echoes[k] for k in order],
            fitting,
        )
    for tesla in _FIELDS if model.names == ("water", "fat") else ():
        other = SignalModel(model.echo_times, tesla)
        if abs(tesla / fitting.field_strength - 1) > 0.2 and is_separable(other):
            text = (
                f"They fit far better at a field strength of {tesla:g} T. Check it and the times."
            )
            yield _Fault(text, raw.echoes, Fitting.of(other, tesla, fitting.fixed_r2star))
    yield _Fault(
        "They fit far better with twice the phase. Check the phase scale.",
        [s * unit(xp, s) for s in raw.echoes],
        fitting,
    )


def _slipped_slices(raw: EchoReader, index: Index, fitting: Fitting) -> Iterator[_Fault]:
    """One echo a slice out of step, as when its images were sorted or counted wrongly."""
    if raw.shape[0] < 2:
        return
    xp, columns = array_namespace(raw.echoes[0]), (slice(None), index[1], index[2])
    echoes, mask = [z[columns] for z in raw.echoes], None if raw.mask is None else raw.mask[columns]
    for (k, number), step in itertools.product(enumerate(time_order(fitting.model)), (-1, 1)):
        moved = [xp.roll(z, step, axis=0) if j == k else z for j, z in enumerate(echoes)]
        yield _Fault(
            f"They fit far better with echo {number + 1} moved by a slice. Check its slices.",
            replace(raw, echoes=moved, mask=mask).read(index[:1]).echoes,
            fitting,
        )


def _orders(count: int) -> Iterator[list[int]]:
    """Two echoes exchanged; all reversed; and those stored by shot or sorted by name, put back."""
    plain = list(range(count))
    for j, k in itertools.combinations(plain, 2):
        if k == j + 1 or count <= _ANY_PAIR_UP_TO:
            yield [k if i == j else j if i == k else i for i in plain]
    stored = [plain[::-1], plain[::2] + plain[1::2], sorted(plain, key=lambda i: str(i + 1))]
    yield from (np.argsort(order).tolist() for order in stored if order != plain)


def _signals(echoes: Vector) -> Signals:
    return Signals(echoes, norm2(echoes))

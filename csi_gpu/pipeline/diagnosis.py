"""Name the fault of a scan that does not fit, by undoing each likely one on a sample."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import array_namespace
from csi_gpu.compiler.trees import per_item
from csi_gpu.kernels import preparation
from csi_gpu.kernels.arithmetic import Complex, Vector, norm2, unit
from csi_gpu.kernels.costs import ROUNDING
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, is_separable, time_order
from csi_gpu.pipeline.candidates import total_costs
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.pipeline.slabs import SlabReader
from csi_gpu.solvers.echoes import Echoes, EchoReader
from csi_gpu.solvers.sampling import Index, in_three, item_sums, quantiles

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


def offsets(slabs: SlabReader, fitting: Fitting) -> dict[int, str]:
    """The items that have one. A large offset passes for water, so this cannot wait for a misfit.

    Air and the last echo's varied phases both put the median at the offset.
    """
    reader = slabs.reader
    index, as_given = reader.sample(_SAMPLE_SIZE), reader._replace(errors=None)
    raw = slabs.read(index) if reader.errors is None else as_given.read(index)
    centre = Complex._make(quantiles(raw.echoes[-1], raw.energy, 0 * reader.scale, 0.5))
    which = np.flatnonzero(centre.abs2() >= _NOTICEABLE**2)
    if not which.size:
        return {}
    reader, centre = reader.select(which), Complex(centre.re[which], centre.im[which])
    shift = Complex._make(map(per_item, centre))
    undone = preparation.without_offset(as_given.select(which).read(index), shift)
    before, after = total_costs((signals, fitting) for signals in (reader.read(index), undone))
    (energy,) = item_sums(undone.energy)
    is_all_offset = energy <= ROUNDING * centre.abs2() * math.prod(raw.energy.shape[1:])
    is_better = after + ROUNDING * energy < _BETTER_WITHOUT_OFFSET * before
    has_one = is_better & ~is_all_offset & (after <= _FITTED * energy)
    values = (centre.re + 1j * reader.sign * centre.im) / reader.scale
    return {
        item: f"They fit far better without an offset of about {value:.3g}, as when real and "
        "imaginary images are stored without their rescale intercept. Subtract it."
        for item, value in zip(which[has_one].tolist(), values[has_one].tolist(), strict=True)
    }


def other_faults(
    reader: EchoReader, fitting: Fitting, has_a_rival: Sequence[bool]
) -> dict[int, str]:
    """For each item, the fault whose undoing fits best, under either sign, if far better."""
    index, texts = reader.sample(_SAMPLE_SIZE), []
    raw = reader._replace(errors=None).with_both_signs()

    def trials() -> Iterator[tuple[Signals, Fitting]]:
        for fault in itertools.chain(
            _likely_faults(raw.read(index), fitting), _slipped_slices(raw, index, fitting)
        ):
            texts.append(fault.in_words)
            yield Signals(fault.undone, norm2(fault.undone)), fault.fitting

    (before,) = total_costs([(reader.read(index), fitting)])
    after = total_costs(trials()).reshape(-1, 2, len(before)).min(axis=1)
    is_better = after.min(axis=0) < np.where(has_a_rival, _FAR_BETTER, _BETTER) * before
    return {item: texts[after[:, item].argmin()] for item in np.flatnonzero(is_better).tolist()}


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
    xp, index = array_namespace(raw.echoes.values), in_three(index)
    planes, mask = raw.echoes.planes(raw.items, (slice(None), *index[1:]))
    for (k, number), step in itertools.product(enumerate(time_order(fitting.model)), (-1, 1)):
        moved = xp.stack([xp.roll(z, step, axis=1) if j == k else z for j, z in enumerate(planes)])
        echoes, items = Echoes(moved, range(len(planes)), mask), np.arange(len(raw.items))
        yield _Fault(
            f"They fit far better with echo {number + 1} moved by a slice. Check its slices.",
            raw._replace(echoes=echoes, items=items).read(index[:1]).echoes,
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

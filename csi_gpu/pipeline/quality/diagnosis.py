"""Name the fault of a scan that does not fit, by undoing each likely one on a sample."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import Echoes, EchoReader
from csi_gpu.data.sampling import Index, fetched_together, in_three, quantiles, summed
from csi_gpu.kernels.core import preparation, statistics
from csi_gpu.kernels.core.arithmetic import Complex, Vector, norm2, unit
from csi_gpu.kernels.core.costs import ROUNDING
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import at_field, is_separable, spectra_of, time_order
from csi_gpu.pipeline.fieldmap.candidates import least_cost, total_costs
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.tuning import quality as tuned

OPPOSITE_SIGN = "They fit far better with the opposite sign. Pass conjugate='auto'."
_SAMPLE_SIZE = 2048
_FIELDS = (0.55, 1.5, 3.0, 7.0)  # T
# Of the fat's frequency. Within the second pair lie cold fat and, by their fit, the real bodies.
_SCALES = np.divide([18, 36, 47, 56, 66, 74, 82, 92, 108, 122, 135, 155, 185, 210, 260, 520], 100)
_POSSIBLE = (0.85, 1.15)


class _Fault(NamedTuple):
    in_words: str
    undone: Vector
    fitting: Fitting


def centre_of(slabs: SlabReader) -> Array:
    """The median of the last echo. Air and that echo's varied phases both put it at any offset."""
    reader = slabs.reader
    index = reader.sample(_SAMPLE_SIZE)
    raw = slabs.read(index) if reader.errors is None else reader._replace(errors=None).read(index)
    return quantiles(raw.echoes[-1], raw.energy, per_item(np.zeros(len(reader.items))), 0.5)


def offsets(reader: EchoReader, centre: Complex, fitting: Fitting) -> dict[int, str]:
    """The items that have one. A large offset passes for water, so no misfit need show it."""
    which = np.flatnonzero(centre.abs2() >= tuned.NOTICEABLE**2)
    if not which.size:
        return {}
    reader, centre = reader.select(which), Complex(centre.re[which], centre.im[which])
    sums = _with_and_without(reader, Complex._make(map(per_item, centre)), fitting)
    (before, after, energy, removed), scale = fetched_together((sums, reader.scale.array))
    is_all_offset = energy <= ROUNDING * removed
    is_better = after + ROUNDING * energy < tuned.BETTER_WITHOUT_OFFSET * before
    has_one = is_better & ~is_all_offset & (after <= tuned.FITTED * energy)
    values = (centre.re + 1j * reader.sign.values[:, 0] * centre.im) / scale
    return {
        item: f"They fit far better without an offset of about {value:.3g}, as when real and "
        "imaginary images are stored without their rescale intercept. Subtract it."
        for item, value in zip(which[has_one].tolist(), values[has_one].tolist(), strict=True)
    }


@replayed
def _with_and_without(reader: EchoReader, offset: Complex, fitting: Fitting) -> Array:
    """The sums of a sample's cost, of its cost without the offset, and of both energies."""
    index = reader.sample(_SAMPLE_SIZE)
    raw = reader._replace(errors=None).read(index)
    undone = preparation.without_offset(raw, offset)
    costs = [least_cost(signals, fitting) for signals in (reader.read(index), undone)]
    return summed(statistics.sums([*costs, undone.energy, raw.energy]))


def other_faults(
    reader: EchoReader, fitting: Fitting, has_a_rival: Sequence[bool], in_frequency: np.ndarray
) -> dict[int, str]:
    """For each item, the fault whose undoing fits best, under either sign, if far better.

    The fat's frequency is questioned in the items flagged `in_frequency`.
    """
    index, texts = reader.sample(_SAMPLE_SIZE), []
    count, errors = len(reader.items), reader.errors
    both, signs = reader.select(np.arange(2 * count) % count), np.repeat([1.0, -1.0], count)
    raw = corrected = both.signed(signs)
    if errors is not None:
        own = errors.values.view(complex).reshape(count, *errors.entry[:-1])
        corrected = both.signed(signs, np.r_[own, own.conj()])

    def trials(faults: Iterable[_Fault]) -> Iterator[tuple[Signals, Fitting]]:
        for fault in faults:
            texts.append(fault.in_words)
            yield Signals(fault.undone, norm2(fault.undone)), fault.fitting

    def costs(*faults: Iterable[_Fault]) -> np.ndarray:
        found = total_costs(trials(itertools.chain(*faults)))
        return found.reshape(-1, 2, len(reader.items))

    (before,) = total_costs([(reader.read(index), fitting)])
    after = costs(_likely_faults(raw.read(index), fitting), _slipped_slices(raw, index, fitting))
    after = after.min(axis=1)
    if in_frequency.any() and spectra_of(fitting.model) and any(fitting.model.is_fat):
        # A correction may have taken up the fault, or be needed to see it.
        for form in [raw] if errors is None else [raw, corrected]:
            same, other = costs(_frequencies(form.read(index), fitting)).swapaxes(0, 1)
            least = np.minimum(same, other / tuned.BETTER)  # the other sign only gives an alias
            after = np.r_[after, np.where(in_frequency, least, np.inf)]
    is_better = after.min(axis=0) < np.where(has_a_rival, tuned.FAR_BETTER, tuned.BETTER) * before
    best = {item: texts[after[:, item].argmin()] for item in np.flatnonzero(is_better).tolist()}
    return {item: text for item, text in best.items() if text}


def _likely_faults(raw: Signals, fitting: Fitting) -> Iterator[_Fault]:
    xp, numbers = array_namespace(raw.energy), time_order(fitting.model)
    yield _Fault(OPPOSITE_SIGN, raw.echoes, fitting)
    for order in _orders(len(raw.echoes)):
        named = np.array(numbers)[order][np.argsort(numbers)] + 1
        yield _Fault(
            f"They fit far better in the order {', '.join(map(str, named))}. Check which echo "
            "time belongs to which image.",
            [raw.echoes[k] for k in order],
            fitting,
        )
    yield _Fault(
        "They fit far better with twice the phase. Check the phase scale.",
        [s * unit(xp, s) for s in raw.echoes],
        fitting,
    )


def _frequencies(signals: Signals, fitting: Fitting) -> Iterator[_Fault]:
    """Wrong echo times and a wrong field strength both scale the fat's frequency."""
    for scale in _SCALES.tolist():
        tesla = scale * fitting.field_strength
        usual = min(_FIELDS, key=lambda known: abs(known - tesla))
        text = (
            f"They fit far better with the fat at about {scale:.2g} times its frequency, as no fat "
            f"is: with echo times {scale:.2g} times as long, or at a field strength of "
            f"{usual if abs(usual / tesla - 1) < 0.15 else tesla:.2g} T. Check both."
        )
        other = at_field(fitting.model, tesla)
        is_a_fault = not _POSSIBLE[0] < scale < _POSSIBLE[1]
        own = Fitting.of(other, tesla, fitting.fixed_r2star) if is_separable(other) else fitting
        yield _Fault(text * is_a_fault, signals.echoes, own)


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
        if k == j + 1 or count <= tuned.ANY_PAIR_UP_TO:
            yield [k if i == j else j if i == k else i for i in plain]
    stored = [plain[::-1], plain[::2] + plain[1::2], sorted(plain, key=lambda i: str(i + 1))]
    yield from (np.argsort(order).tolist() for order in stored if order != plain)

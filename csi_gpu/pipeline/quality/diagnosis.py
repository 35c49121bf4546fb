"""Name the fault of a scan that does not fit, by undoing each likely one on a sample."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.echoes import Echoes, EchoReader
from csi_gpu.data.fetching import fetch
from csi_gpu.data.items import places_of
from csi_gpu.data.reductions import find_medians, sum_planes
from csi_gpu.data.sampling import Index, in_three
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.arithmetic import Complex, Vector
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import at_field, is_separable, spectra_of, time_order
from csi_gpu.pipeline.fieldmap.candidates import fetch_total_costs, find_least_cost
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.pipeline.setup.slabs import SlabReader
from csi_gpu.tuning import quality as tuned
from csi_gpu.tuning.samples import FAULT_SAMPLE_VOXELS

OPPOSITE_SIGN = "They fit far better with the opposite sign. Pass conjugate='auto'."
_USUAL_TESLAS = (0.55, 1.5, 3.0, 7.0)


class Suspect(NamedTuple):
    place: int  # among the reader's items
    has_other_fault: bool  # which was found by other means, and which a new one must clearly beat
    questions_frequency: bool  # of the fat


class _Fault(NamedTuple):
    in_words: str | None  # None for a trial that is no fault if it wins
    undone: Vector
    fitting: Fitting


class _Trials(NamedTuple):
    texts: list[str | None]
    as_given: np.ndarray  # the costs, as [trial, item]
    conjugated: np.ndarray


def measure_centre(slabs: SlabReader) -> Array:
    """Find the median of the last echo. Air and its varied phases both put that at any offset."""
    reader = slabs.reader
    index = reader.sample(FAULT_SAMPLE_VOXELS)
    raw = slabs.read(index) if reader.errors is None else reader._replace(errors=None).read(index)
    return find_medians(raw.echoes[-1], raw.energy, floor=per_item(np.zeros(len(reader.items))))


def find_offsets(reader: EchoReader, centre: Complex, fitting: Fitting) -> dict[int, str]:
    """Describe the items that have one. A large offset passes for water, and leaves no misfit."""
    places = np.array(places_of(centre.abs2() >= tuned.NOTICEABLE_OFFSET**2))
    if not places.size:
        return {}
    reader = reader.select(places)
    centre = Complex(centre.re[places], centre.im[places])
    offset = Complex(per_item(centre.re), per_item(centre.im))
    before, after, energy, raw_energy = fetch(_compare_without_offset(reader, offset, fitting))
    is_all_offset = energy <= tuned.EXACT_FIT_ENERGY_SHARE * raw_energy
    is_better = after + tuned.EXACT_FIT_ENERGY_SHARE * energy < tuned.OFFSET_COST_RATIO * before
    has_one = is_better & ~is_all_offset & (after <= tuned.MISFIT_SHARE_WITHOUT_OFFSET * energy)
    values = (centre.re + 1j * reader.sign.values[:, 0] * centre.im) * reader.unit.values[:, 0]
    return {
        item: f"They fit far better without an offset of about {value:.3g}, as when real and "
        "imaginary images are stored without their rescale intercept. Subtract it."
        for item, value in zip(places[has_one].tolist(), values[has_one].tolist(), strict=True)
    }


@replayed
def _compare_without_offset(reader: EchoReader, offset: Complex, fitting: Fitting) -> Array:
    """Sum a sample's cost with the offset and without, and its energy without and with."""
    index = reader.sample(FAULT_SAMPLE_VOXELS)
    raw = reader._replace(errors=None).read(index)
    undone = preparation.without_offset(raw, offset)
    costs = [find_least_cost(signals, fitting) for signals in (reader.read(index), undone)]
    return sum_planes([*costs, undone.energy, raw.energy])


def try_faults(reader: EchoReader, fitting: Fitting, suspects: Sequence[Suspect]) -> dict[int, str]:
    """Name for each suspect the fault whose undoing fits best, under either sign, if far better."""
    reader = reader.select(np.array([suspect.place for suspect in suspects]))
    index = reader.sample(FAULT_SAMPLE_VOXELS)
    (before,) = fetch_total_costs([(reader.read(index), fitting)])
    raw, corrected = _under_both_signs(reader)

    likely = _likely_faults(raw.read(index), fitting)
    trials = _try_each(itertools.chain(likely, _find_slipped_slices(raw, index, fitting)))
    texts = trials.texts
    costs = np.minimum(trials.as_given, trials.conjugated)

    is_questioned = np.array([suspect.questions_frequency for suspect in suspects])
    if is_questioned.any() and spectra_of(fitting.model) and any(fitting.model.is_fat):
        # A correction may have taken up the fault, or be needed to see it.
        for form in [raw] if corrected is None else [raw, corrected]:
            trials = _try_each(_other_frequencies(form.read(index), fitting))
            # The other sign only gives an alias, so it has to be far better.
            least = np.minimum(trials.as_given, trials.conjugated / tuned.FAULT_COST_RATIO)
            texts += trials.texts
            costs = np.concatenate([costs, np.where(is_questioned, least, np.inf)])

    found = {}
    for suspect, own, cost_before in zip(suspects, costs.T, before, strict=True):
        ratio = tuned.SECOND_FAULT_COST_RATIO if suspect.has_other_fault else tuned.FAULT_COST_RATIO
        text = texts[own.argmin()]
        if text and own.min() < ratio * cost_before:
            found[suspect.place] = text
    return found


def _under_both_signs(reader: EchoReader) -> tuple[EchoReader, EchoReader | None]:
    """Repeat the items conjugated: once as they came, and once corrected if they were."""
    count = len(reader.items)
    both = reader.select(np.tile(np.arange(count), 2))
    signs = np.repeat([1.0, -1.0], count)
    if reader.errors is None:
        return both.signed(signs), None
    errors = reader.errors.values.view(complex).reshape(count, *reader.errors.entry[:-1])
    return both.signed(signs), both.signed(signs, np.concatenate([errors, errors.conj()]))


def _try_each(faults: Iterable[_Fault]) -> _Trials:
    """The faults come one at a time, so that only one sample lies in memory."""
    texts = []

    def trials() -> Iterator[tuple[Signals, Fitting]]:
        for fault in faults:
            texts.append(fault.in_words)
            yield Signals(fault.undone, preparation.energy_of(fault.undone)), fault.fitting

    as_given, conjugated = np.split(fetch_total_costs(trials()), 2, axis=1)
    return _Trials(texts=texts, as_given=as_given, conjugated=conjugated)


def _likely_faults(raw: Signals, fitting: Fitting) -> Iterator[_Fault]:
    numbers = time_order(fitting.model)
    yield _Fault(OPPOSITE_SIGN, raw.echoes, fitting)
    for order in _likely_orders(len(raw.echoes)):
        named = np.array(numbers)[order][np.argsort(numbers)] + 1
        text = (
            f"They fit far better in the order {', '.join(map(str, named))}. Check which echo "
            "time belongs to which image."
        )
        yield _Fault(text, [raw.echoes[k] for k in order], fitting)
    text = "They fit far better with twice the phase. Check the phase scale."
    yield _Fault(text, preparation.double_phase(raw.echoes), fitting)


def _other_frequencies(signals: Signals, fitting: Fitting) -> Iterator[_Fault]:
    """Wrong echo times and a wrong field strength both scale the fat's frequency."""
    for factor in tuned.FREQUENCY_FACTORS:
        tesla = factor * fitting.field_strength
        model = at_field(fitting.model, tesla)
        other = Fitting.of(model, tesla, fitting.fixed_r2star) if is_separable(model) else fitting
        yield _Fault(_describe_frequency(factor, tesla), signals.echoes, other)


def _describe_frequency(factor: float, tesla: float) -> str | None:
    if tuned.LEAST_POSSIBLE_FREQUENCY_FACTOR < factor < tuned.MOST_POSSIBLE_FREQUENCY_FACTOR:
        return None
    usual = min(_USUAL_TESLAS, key=lambda known: abs(known - tesla))
    named = usual if abs(usual / tesla - 1) < tuned.USUAL_FIELD_TOLERANCE else tesla
    return (
        f"They fit far better with the fat at about {factor:.2g} times its frequency, as no fat "
        f"is: with echo times {factor:.2g} times as long, or at a field strength of "
        f"{named:.2g} T. Check both."
    )


def _find_slipped_slices(raw: EchoReader, index: Index, fitting: Fitting) -> Iterator[_Fault]:
    """Move one echo by a slice, in case its images were sorted or counted wrongly."""
    if raw.shape[0] < 2:
        return
    xp = array_namespace(raw.echoes.values)
    along_z, *in_plane = in_three(index)
    planes, mask = raw.echoes.planes(raw.items, (slice(None), *in_plane))
    for (k, number), step in itertools.product(enumerate(time_order(fitting.model)), (-1, 1)):
        moved = xp.stack([xp.roll(z, step, axis=1) if j == k else z for j, z in enumerate(planes)])
        echoes = Echoes(values=moved, order=range(len(planes)), mask=mask)
        reader = raw._replace(echoes=echoes, items=np.arange(len(raw.items)))
        text = f"They fit far better with echo {number + 1} moved by a slice. Check its slices."
        yield _Fault(text, reader.read((along_z,)).echoes, fitting)


def _likely_orders(count: int) -> Iterator[list[int]]:
    """Exchange two echoes; reverse all; or put back those stored by shot or sorted by name."""
    plain = list(range(count))
    for j, k in itertools.combinations(plain, 2):
        if k == j + 1 or count <= tuned.MOST_ECHOES_FOR_ANY_EXCHANGE:
            yield [k if i == j else j if i == k else i for i in plain]
    backwards = plain[::-1]
    by_shot = plain[::2] + plain[1::2]
    by_name = sorted(plain, key=lambda i: str(i + 1))
    for stored in (backwards, by_shot, by_name):
        if stored != plain:
            yield np.argsort(stored).tolist()

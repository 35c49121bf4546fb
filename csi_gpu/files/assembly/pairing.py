"""Put together the images that provably come from one acquisition."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from csi_gpu.files.assembly.images import Grid, StoredImage, group_by
from csi_gpu.files.scan import FileError

PARTNERS = {"phase": "magnitude", "imaginary": "real"}
_SAME_START = 3.0  # seconds; no breath-hold is repeated sooner
_IDENTITY = ("subject", "study", "folder")


@dataclass(frozen=True, eq=False)
class Stack:
    """The echoes of one component."""

    images: Sequence[StoredImage]

    @property
    def first(self) -> StoredImage:
        return self.images[0]

    @functools.cached_property
    def numbers(self) -> list[int]:
        return sorted({image.number for image in self.images if image.number is not None})

    @functools.cached_property
    def echoes(self) -> set[object]:
        """Their times, or their numbers where the times do not tell them apart."""
        times, numbers = (
            {getattr(i, key) for i in self.images} for key in ("time_key", "echo_number")
        )
        return numbers if None in times or len(times) < len(numbers) else times

    @functools.cached_property
    def start(self) -> float | None:
        return min(
            (i.origin.start for i in self.images if i.origin.start is not None), default=None
        )

    @functools.cached_property
    def grid(self) -> Grid | None:
        try:
            return self.first.grid()
        except FileError:
            return None


Form = tuple[Stack, ...]  # complex; real and imaginary; magnitude and phase; or a lone component
Candidate = tuple[Form, ...]  # one acquisition, in each form that it was stored in


def candidates_among(
    images: Iterable[StoredImage], present: Collection[int], is_told: bool = False
) -> list[Candidate]:
    """`present` are the numbers of all series. With `is_told`, the caller vouches for these."""
    found = []
    for stacks in group_by(_stacks(images), lambda s: is_told or _family(s)):
        stacks = _join_echoes(stacks, present, is_told)
        pairs = _pairs(stacks, present, is_told)
        paired = {stack for pair in pairs for stack in pair}
        found += _join_twins([*pairs, *((s,) for s in stacks if s not in paired)])
    return found


def conflict(a: Stack, b: Stack, is_told: bool = False) -> str | None:
    """Say in what two stacks are known to differ. A caller can overrule all but who was scanned."""
    for name in _IDENTITY[:2] if is_told else (*_IDENTITY, "protocol"):
        own = getattr(a.first.origin, name)
        other = getattr(b.first.origin, name)
        if None not in (own, other) and own != other:
            return name
    if not is_told and (setting := find_other_setting(a, b)):
        return setting
    return "format" if a.first.format != b.first.format else None


def mismatch(a: Stack, b: Stack) -> str | None:
    if a.echoes != b.echoes:
        return "echo times"
    return None if a.grid and b.grid and a.grid.matches(b.grid) else "grid"


def are_simultaneous(a: Stack, b: Stack) -> bool | None:
    return None if a.start is None or b.start is None else abs(a.start - b.start) <= _SAME_START


def may_be_one(a: Stack, b: Stack) -> bool:
    """Tell whether their acquisitions differ only in what users choose: names and folders."""
    is_repeated = a.first.format != "NIfTI" and a.first.origin.folder != b.first.origin.folder
    differs = is_repeated or conflict(a, b, is_told=True) or find_other_setting(a, b)
    return not differs and are_simultaneous(a, b) is not False


def find_other_setting(a: Stack, b: Stack) -> str | None:
    for name in ("repetition_time", "flip_angle"):
        own = getattr(a.first.acquisition, name)
        other = getattr(b.first.acquisition, name)
        if own and other and abs(own - other) > 0.01 * own:
            return name.replace("_", " ")
    return None


def _family(stack: Stack) -> object:
    """Only stacks of one family are compared, which keeps the time linear in a large folder."""
    image = stack.first
    return image.format, image.origin.folder or image.origin[:2]


def _stacks(images: Iterable[StoredImage]) -> list[Stack]:
    groups = group_by(images, lambda i: (i.format, i.series, i.component, i.version, i.origin[:4]))
    return sorted(map(Stack, groups), key=lambda stack: stack.numbers)


def _join_echoes(stacks: Sequence[Stack], present: Collection[int], is_told: bool) -> list[Stack]:
    """Some exports have a series for each echo."""
    chains: list[list[Stack]] = []
    latest: dict[object, list[Stack]] = {}
    for stack in stacks:
        key = (stack.first.component, is_told or (stack.first.version, stack.first.origin.protocol))
        is_known = stack.first.echo_time is not None or (stack.numbers and stack.first.echo_number)
        is_single = len(stack.images) == 1 and is_known
        if is_single and key in latest and _continues(latest[key], stack, present, is_told):
            latest[key].append(stack)
        else:
            chains.append([stack])
            latest.update({key: chains[-1]} if is_single else {})
    return [chain[0] if len(chain) == 1 else Stack([s.first for s in chain]) for chain in chains]


def _continues(
    chain: Sequence[Stack], stack: Stack, present: Collection[int], is_told: bool
) -> bool:
    last = chain[-1]
    number = stack.first.echo_number or 0
    if conflict(last, stack, is_told) or any(stack.echoes == other.echoes for other in chain):
        return False
    if is_told:
        return True
    if not (last.grid and stack.grid and last.grid.matches(stack.grid)):
        return False
    if number > (last.first.echo_number or 0):  # one train, of which an echo may be missing
        return bool(stack.numbers) and are_simultaneous(last, stack) is not False
    return number == (last.first.echo_number or 0) and _are_in_a_row(last, stack, present)


def _are_in_a_row(
    a: Stack, b: Stack, present: Collection[int], barred: Collection[int] = ()
) -> bool:
    """Tell whether `b` follows `a`, with every series between them accounted for."""
    if not (a.numbers and b.numbers) or a.numbers[0] > b.numbers[0]:
        return False
    return all(n in present and n not in barred for n in range(a.numbers[0] + 1, b.numbers[0]))


def _pairs(stacks: Sequence[Stack], present: Collection[int], is_told: bool) -> list[Form]:
    """A pair that does not match is kept, for its refusal, unless either half has a match."""
    pairs = [
        pair for names in PARTNERS.items() for pair in _partners(stacks, names, present, is_told)
    ]
    matched = {stack for pair in pairs if not mismatch(*pair) for stack in pair}
    return [pair for pair in pairs if not (mismatch(*pair) and matched.intersection(pair))]


def _partners(
    stacks: Sequence[Stack], names: tuple[str, str], present: Collection[int], is_told: bool
) -> Iterator[tuple[Stack, Stack]]:
    seconds, firsts = ([s for s in stacks if s.first.component == name] for name in names)
    barred = {number for second in seconds for number in second.numbers}
    whole = {a.first.series for a in firsts} & {b.first.series for b in seconds}
    for a, b in itertools.product(firsts, seconds):
        if a.first.series != b.first.series and {a.first.series, b.first.series} <= whole:
            continue  # each has its own partner
        is_linked = (
            is_told or a.first.series == b.first.series or _are_in_a_row(a, b, present, barred)
        )
        together = None if is_told else are_simultaneous(a, b)
        if (is_linked if together is None else together) and not conflict(a, b, is_told):
            yield a, b


def _join_twins(forms: Sequence[Form]) -> list[Candidate]:
    """Complex images and real parts lead, and take in the other forms of their acquisition."""
    leaders = [form for form in forms if form[-1].first.component in ("complex", "imaginary")]
    joined = {
        leader: [form for form in forms if form not in leaders and _is_twin(leader, form)]
        for leader in leaders
    }
    taken = {*leaders, *itertools.chain(*joined.values())}
    return [(leader, *twins) for leader, twins in joined.items()] + [
        (form,) for form in forms if form not in taken
    ]


def _is_twin(leader: Form, form: Form) -> bool:
    a = leader[0]
    b = form[0]
    if conflict(a, b) or are_simultaneous(a, b) is False:
        return False
    numbers = {number for stack in (*leader, *form) for number in stack.numbers}
    is_one_run = bool(a.numbers and b.numbers) and max(numbers) - min(numbers) < len(numbers)
    return a.first.series == b.first.series or (is_one_run and not mismatch(a, b))

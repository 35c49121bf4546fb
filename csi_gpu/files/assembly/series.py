"""Choose the one scan among the candidates of a folder, or refuse and list them."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_gpu.files.assembly import pairing, plausibility
from csi_gpu.files.assembly.contrast import describe_flaws
from csi_gpu.files.assembly.images import Found, StoredImage
from csi_gpu.files.assembly.pairing import PARTNERS, Candidate, Form, Stack
from csi_gpu.files.assembly.separate_scans import find_runs
from csi_gpu.files.common.request import Request
from csi_gpu.files.scan import FileError, SeveralStations

_FORMATS = ("DICOM", "PAR/REC", "ISMRMRD", "NIfTI")  # the later may be converted from the earlier
_MOST_LISTED = 12
_MOST_COMPARED = 4
MAGNITUDE_ONLY = "or fit the magnitudes with magnitude_only (--magnitude-only)"
_LOOSE_FILES = (
    "If each echo is a file, and their names differ only in numbers, pass echo_times "
    "(--echo-times-ms), the first magnitude as the input, and the first phase with phase "
    "(--phase). Otherwise rename them as NAME_e1, NAME_e1_ph and so on, or stack each part into "
    "one 4D file"
)


class _Promise(NamedTuple):
    """What ranks a candidate, with the weightiest first."""

    has_echoes: bool
    has_phase: bool  # or needs none
    has_phase_at_several: bool
    is_sound: bool


def choose(
    found: Found, path: Path, request: Request, own: Path | None
) -> tuple[Candidate, list[str]]:
    """Return the scan, and what was decided. If `own` is given, it has to include that file."""
    present = found.other_series | {image.number or 0 for image in found.images}
    everything = _in_order(pairing.candidates_among(found.images, present), request)
    candidates = everything
    if request.series is not None:
        candidates = _named(everything, request.series) or _in_order(
            _told(found, request.series), request
        )
        if not candidates:
            remedy = (
                f"Choose from {_list_candidates(everything, everything)}"
                if everything
                else "Check the path"
            )
            raise FileError(path, f"it has no series {request.series!r}", remedy)
    if own is not None:
        candidates = [c for c in candidates if any(own in image.paths for image in images_of(c))]
    if not candidates:
        instead = f", only {found.describe_derived()}" if found.kinds else ""
        remedy = "Export the source echoes, with their phase"
        raise FileError(path, f"it holds no echo images{instead}", remedy)
    best = max(_promise(candidate, request) for candidate in candidates)
    first, *rivals = [c for c in candidates if _promise(c, request) == best]
    if request.series is None and not (best.has_echoes and best.is_sound):
        _refuse_separate_scans(path, find_runs(everything), own)
    if not (best.has_echoes and best.has_phase):
        raise _incomplete(first, everything, request)
    if rivals and (
        len(rivals) >= _MOST_COMPARED or not all(_agree(first, c, request) for c in rivals)
    ):
        cause = (
            f"it holds several candidate series: {_list_candidates([first, *rivals], everything)}"
        )
        remedy = "Choose one with series (--series)"
        if not all(itertools.starmap(_are_stations, itertools.combinations([first, *rivals], 2))):
            raise FileError(path, cause, remedy)
        error = SeveralStations(path, cause, f"{remedy}. `csi-gpu batch` makes a result for each")
        error.series = tuple(_word_for(c, everything) for c in (first, *rivals))
        raise error
    image = first[0][0].first
    taken = f"{image.format} series {_numbers(first) or 'first by name'}"
    note = f"{len(rivals) + 1} candidates give the same maps; took {taken}."
    return first, [note] if rivals else []


def images_of(candidate: Candidate) -> list[StoredImage]:
    return [image for form in candidate for stack in form for image in stack.images]


def is_complex(form: Form) -> bool:
    return len(form) == 2 or form[0].first.component == "complex"


def _in_order(candidates: list[Candidate], request: Request) -> list[Candidate]:
    if request.magnitude_only:  # a magnitude needs no partner, and suffers from none
        lone = (
            (form[:1],) for c in candidates for form in c if form[0].first.component == "magnitude"
        )
        has_none = (c for c in candidates if all(f[0].first.component != "magnitude" for f in c))
        candidates = list(dict.fromkeys([*lone, *has_none]))

    def rank(candidate: Candidate) -> tuple[object, ...]:
        stack = candidate[0][0]
        return (
            _FORMATS.index(stack.first.format),
            stack.numbers,
            stack.first.version,
            str(stack.first.path),
        )

    return sorted(candidates, key=rank)


def _promise(candidate: Candidate, request: Request) -> _Promise:
    form = candidate[0]
    is_enough = request.magnitude_only and form[0].first.component == "magnitude"
    times = [image.echo_time or 0 for image in form[0].images]
    return _Promise(
        has_echoes=any(len(stack.images) > 1 for stack in form),
        has_phase=is_enough or any(map(is_complex, candidate)),
        has_phase_at_several=len(form[-1].images) > 1,
        is_sound=not describe_flaws(form[0].first.acquisition.traits, times),
    )


def _refuse_separate_scans(
    path: Path, runs: Sequence[Sequence[StoredImage]], own: Path | None
) -> None:
    """Name the words that join each run."""
    routes = []
    for run in runs:
        if own is None or any(own in image.paths for image in run):
            words = dict.fromkeys(x.label if x.number is None else str(x.number) for x in run)
            times = dict.fromkeys(f"{1000 * (image.time_key or 0):g}" for image in run)
            routes.append(f"--series {'+'.join(words)} for those at {', '.join(times)} ms")
    if routes:
        remedy = f"If they are one Dixon scan, join them with series ({'; '.join(routes[:4])})"
        raise FileError(path, "its echoes lie in separate scans", remedy)


def _agree(a: Candidate, b: Candidate, request: Request) -> bool:
    """Tell whether one was converted from the other, or their magnitudes differ only by a gain."""
    x, *rest = a[0]
    y, *others = b[0]
    if x.echoes != y.echoes or not (x.grid and y.grid):
        return False
    request.allow(x.first.path, (len(x.images), x.first.coils, *x.grid.shape), 8)
    if x.first.format != y.first.format:
        has_same_sizes = sorted(x.grid.shape) == sorted(y.grid.shape)
        is_alike = has_same_sizes and x.first.component == y.first.component
        return is_alike and plausibility.hold_the_same_values(_values(x), _values(y))
    if (
        rest != others
        or pairing.conflict(x, y)
        or pairing.mismatch(x, y)
        or x.first.component != "magnitude"
    ):
        return False
    return plausibility.differ_by_a_gain(_values(x), _values(y))


def _are_stations(a: Candidate, b: Candidate) -> bool:
    """Tell whether two scans are of one study, and the centre of one lies outside the other."""
    x = a[0][0]
    y = b[0][0]
    if not (x.grid and y.grid) or x.first.format != y.first.format:
        return False
    mine, other = (stack.first.origin for stack in (x, y))
    if (mine.subject, mine.study) != (other.subject, other.study):
        return False
    centre = y.grid.affine @ [*(np.array(y.grid.shape[::-1]) - 1) / 2, 1]
    place = (np.linalg.pinv(x.grid.affine) @ centre)[:3] + 0.5
    return bool(((place < 0) | (place > x.grid.shape[::-1])).any())


def _word_for(candidate: Candidate, everything: Sequence[Candidate]) -> str:
    """Find a word that picks it: its numbers or name if they do, else its place."""
    word = _numbers(candidate) or candidate[0][0].first.label
    if word and _named(everything, word) == [candidate]:
        return word
    return f"@{everything.index(candidate) + 1}"


def _values(stack: Stack) -> list[np.ndarray]:
    return [
        i.read() for i in sorted(stack.images, key=lambda i: (i.time_key or 0, i.echo_number or 0))
    ]


def _incomplete(
    candidate: Candidate, everything: Sequence[Candidate], request: Request
) -> FileError:
    stack = candidate[0][0]
    image = candidate[0][0].first
    try:
        image.grid()
    except FileError as error:  # what repeats a slice may be the missing echoes, or their phase
        return error
    if len(stack.images) == 1:
        return _lone_echo(image, len(everything))
    lacking = {**PARTNERS, **{first: second for second, first in PARTNERS.items()}}[image.component]
    is_magnitude = image.component == "magnitude"
    cause = (
        "the scan is magnitude-only"
        if is_magnitude
        else f"the scan has only {image.component} images"
    )
    remedy = f"If its {lacking} lies in another folder, pass the parent of both; else export it"
    strays = (c[0][0] for c in everything if len(c[0]) == 1 and c[0][0].first.component == lacking)
    for stray in sorted(strays, key=lambda s: bool(pairing.conflict(stack, s)))[:1]:
        difference = pairing.conflict(stack, stray) or pairing.mismatch(stack, stray)
        difference = difference or (
            "time of acquisition" if pairing.are_simultaneous(stack, stray) is False else None
        )
        if difference == "study":
            difference += " (StudyInstanceUID, which some anonymisers change in each file)"
        why = f"differs in its {difference}" if difference else "is not provably its partner"
        cause += f": the {lacking} in {_describe(((stray,),))} {why}"
        if pairing.may_be_one(stack, stray) and not pairing.mismatch(stack, stray):
            names = "+".join(_numbers(((s,),)) or s.first.label for s in (stack, stray))
            remedy = f"If they belong together, pass series (--series {names}). "
            remedy += f"Otherwise export its {lacking} too"
    if is_magnitude and image.format == "NIfTI":
        remedy += ", or name one file of it with phase (--phase)"
    if is_magnitude:
        remedy += f", {MAGNITUDE_ONLY}"
    return FileError(image.path, cause, remedy)


def _lone_echo(image: StoredImage, candidates: int) -> FileError:
    if image.format != "NIfTI" or image.echo_time:
        remedy = "Export all echoes of a multi-echo scan"
        return FileError(image.path, "the scan has only one echo", remedy)
    cause = "it holds one image"
    if candidates > 1:
        cause += ", and nothing says which of the files beside it are its other echoes"
    return FileError(image.path, cause, _LOOSE_FILES)


def _numbers(candidate: Candidate) -> str:
    numbers = sorted({n for form in candidate for stack in form for n in stack.numbers})
    return "+".join(map(str, numbers))


def _describe(candidate: Candidate) -> str:
    return f"{_numbers(candidate)} {candidate[0][0].first.label!r}".strip()


def _list_candidates(candidates: Sequence[Candidate], everything: Sequence[Candidate]) -> str:
    """Begin each entry with the word that picks it."""

    def entry(candidate: Candidate) -> str:
        word = _word_for(candidate, everything)
        if not word.startswith("@"):
            return _describe(candidate)
        return f"{word} ({_describe(candidate)}, with {candidate[0][0].first.path})"

    entries = [entry(candidate) for candidate in candidates[:_MOST_LISTED]]
    if len(candidates) > _MOST_LISTED:
        entries.append("...")
    return ", ".join(entries)


def _named(candidates: Sequence[Candidate], wanted: str) -> list[Candidate]:
    word = wanted.strip().casefold()
    if word[:1] == "@" and word[1:].isdecimal():
        return [c for place, c in enumerate(candidates, 1) if f"@{place}" == word]
    tests: Sequence[Callable[[Candidate], bool]] = (
        lambda c: word == _numbers(c) or word in _numbers(c).split("+"),
        lambda c: any(word in (i.label.casefold(), i.series.casefold()) for i in images_of(c)),
        lambda c: not word.isdigit() and any(word in i.label.casefold() for i in images_of(c)),
    )
    return next((found for test in tests if (found := list(filter(test, candidates)))), [])


def _told(found: Found, wanted: str) -> list[Candidate]:
    """Return the scan made of the series that `wanted` joins with plus signs."""
    words = {word.strip() for word in wanted.casefold().split("+")}
    names = [{str(image.number), image.label.casefold()} & words for image in found.images]
    if len(words) < 2 or set().union(*names) != words:
        return []
    chosen = (image for image, own in zip(found.images, names, strict=True) if own)
    return pairing.candidates_among(chosen, (), is_told=True)

"""What the name of a NIfTI file suggests. Its sidecar outranks it."""

import re
from collections.abc import Collection
from typing import NamedTuple

from csi_gpu.files.assembly.images import component_of

_BIDS = re.compile(r"_(?:echo-(?P<echo>\d+)|part-(?P<part>mag|phase|real|imag))(?=_|$)")
_FIELD_MAP = re.compile(r"_(?P<part>magnitude|phase)(?P<echo>[12]|diff)$")
# dcm2niix ends a name with the echo, the component, and a letter if that name was taken.
_CONVERTED = re.compile(
    r"(_e(?P<echo>\d+)(?P<decimals>\.\d+)?)?(_(?P<part>ph|real|imaginary))?(?P<clash>(?<=.)[a-z])??$"
)
_WORD = re.compile(r"(?<![a-z])(magnitude|magn?|phase|pha?|real|imaginary|imag)(?![a-z])")
_ECHO = re.compile(r"(?<![a-z])(?:echo|te|e)[-_ ]?(\d+)(\.\d+)?(?![a-z\d])")
_MASK = "/"  # no file name holds it
_GAPS = re.compile(r"[-_ .]+")


class Name(NamedTuple):
    stem: str  # without echo and component
    echo: int | None = None
    component: str | None = None
    clash: str = ""


def by_convention(name: str) -> Name:
    """Read a name as BIDS or dcm2niix would mean it.

    Any word may occur in a protocol's name before that.
    """
    if name.startswith("sub-") and (found := _FIELD_MAP.search(name)):
        return Name(
            name[: found.start()],
            int(found["echo"].replace("diff", "2")),
            _component(found["part"]),
        )
    if entities := {
        k: v for found in _BIDS.finditer(f"_{name}") for k, v in found.groupdict().items() if v
    }:
        echo = entities.get("echo")
        return Name(_BIDS.sub("", f"_{name}")[1:], _number(echo), _component(entities.get("part")))
    found = _CONVERTED.search(name)
    if not found or not (found["echo"] or found["part"]):
        return Name(name)
    echo = None if found["decimals"] else _number(found["echo"])
    return Name(name[: found.start()], echo, _component(found["part"]), found["clash"] or "")


def settle_stems(names: Collection[str]) -> set[str]:
    """Where a convention marks the phase, the names without a mark are its magnitudes."""
    return {
        _remove_date(n.stem)
        for n in map(by_convention, names)
        if n.component not in (None, "magnitude")
    }


def is_settled(stem: str, settled: Collection[str]) -> bool:
    return _remove_date(stem) in settled


def parse(name: str, settled: Collection[str], protocol: str = "") -> Name:
    """`name` is in lower case, without its suffix. The words of its `protocol` say nothing."""
    words = map(re.escape, _GAPS.split(protocol.casefold()))
    found = re.search(f"(?<![a-z]){_GAPS.pattern.join(words)}(?![a-z\\d])", name)
    if protocol and found and not _BIDS.search(name):
        parsed = parse(f"{name[: found.start()]}{_MASK}{name[found.end() :]}", settled)
        return parsed._replace(stem=parsed.stem.replace(_MASK, found[0]))
    if is_settled(name, settled):  # the first echo's magnitude, whatever its protocol ends in
        return Name(name)
    parsed = by_convention(name)
    return parsed if parsed.component or is_settled(parsed.stem, settled) else _by_words(parsed)


def _by_words(parsed: Name) -> Name:
    """Read it as a person would: by the last word for a component, and for an echo."""
    stem = parsed.stem
    word, echo = ([None, *pattern.finditer(stem)][-1] for pattern in (_WORD, _ECHO))
    if word and not echo:  # as in mag1 and phase1
        echo = re.compile(r"[-_ ]?(\d{1,2})()$").match(stem, word.end())
    echo = echo if parsed.echo is None else None
    for found in sorted(filter(None, (word, echo)), key=lambda found: -found.start()):
        stem = stem[: found.start()] + stem[found.end() :]
    number = _number(echo[1]) if echo and not echo[2] else parsed.echo
    stem = re.sub(r"([-_ .])[-_ .]+", r"\1", stem).strip("-_ .")
    return Name(stem, number, _component(word and word[1]), parsed.clash)


def folder_of(name: str, number: int | None) -> Name:
    """Return a folder's name without what tells one series of a scan from the next."""
    name = name.casefold()
    word = _WORD.search(name)
    rest = re.sub(rf"(?<!\d)0*{number}(?!\d)", "", _WORD.sub("", name), count=1)
    return Name(_GAPS.sub("", rest), component=_component(word and word[1]))


def _remove_date(stem: str) -> str:
    """Magnitude and phase may differ by their series numbers."""
    return re.sub(r"\d+", "", stem)


def _number(digits: str | None) -> int | None:
    return int(digits[:9]) if digits else None


def _component(word: str | None) -> str | None:
    return component_of([word.upper()]) if word else None

"""Find the one multi-echo complex scan among the series of a folder."""

from collections.abc import Sequence
from pathlib import Path

from csi_gpu.files.reading.images import StoredImage
from csi_gpu.files.scan import FileError

Series = list[StoredImage]
_PARTNERS = {"phase": "magnitude", "imaginary": "real"}


def choose(
    images: Sequence[StoredImage], folder: Path, wanted: str | None, containing: Path | None
) -> Series:
    """The images of the scan. `wanted` is its number or name; `containing` is one of its files."""
    by_series: dict[str, Series] = {}
    for image in images:
        by_series.setdefault(image.series, []).append(image)
    everything = list(by_series.values())
    groups = _paired(everything)
    if wanted is not None:
        groups = _named(groups, wanted)
        if not groups:
            raise FileError(
                folder, f"it has no series {wanted!r}", f"Choose from {_listed(everything)}"
            )
    if containing is not None:
        groups = [group for group in groups if any(containing in image.paths for image in group)]
    if not groups:
        raise FileError(
            containing or folder,
            "it holds no echo images",
            "Export the source echoes, with their phase",
        )
    best = max(map(_promise, groups))
    groups = [group for group in groups if _promise(group) == best]
    if len(groups) > 1 and best[0] and best[1]:
        raise FileError(
            folder,
            f"it holds several candidate series: {_listed(groups)}",
            "Choose one with series (--series)",
        )
    return groups[0]


def describe(group: Series) -> str:
    numbers = sorted({image.number for image in group if image.number is not None})
    return f"{'+'.join(map(str, numbers))} {group[0].label!r}".strip()


def _listed(groups: Sequence[Series]) -> str:
    return ", ".join(map(describe, groups[:8])) + (", ..." if len(groups) > 8 else "")


def _named(groups: list[Series], wanted: str) -> list[Series]:
    word = wanted.strip().casefold()
    tests = (
        lambda group: (
            word == describe(group).split(" ")[0] or any(word == str(i.number) for i in group)
        ),
        lambda group: any(word in (i.label.casefold(), i.series.casefold()) for i in group),
        lambda group: not word.isdigit() and any(word in i.label.casefold() for i in group),
    )
    return next((found for test in tests if (found := [g for g in groups if test(g)])), [])


def _components(series: Series) -> set[str]:
    return {image.component for image in series}


def _echoes(series: Series) -> set[object]:
    return {image.time_key or image.echo_number for image in series}


def _promise(group: Series) -> tuple[bool, bool, bool]:
    """Ranks groups: several echoes, then some phase, then phase at several echoes."""
    with_phase = [image for image in group if image.component in ("phase", "imaginary", "complex")]
    return len(_echoes(group)) > 1, bool(with_phase), len(_echoes(with_phase)) > 1


def _paired(everything: list[Series]) -> list[Series]:
    """Join series that hold one component each, as Siemens stores them, with their partners."""
    pairs: list[tuple[Series, Series]] = []
    for second, first in _PARTNERS.items():
        seconds = [
            s for s in everything if second in _components(s) and first not in _components(s)
        ]
        firsts = [s for s in everything if first in _components(s) and second not in _components(s)]
        if not (firsts and seconds):
            continue
        pairs += [(max(firsts, key=lambda f: _likeness(f, s)), s) for s in seconds]
        for spare in (f for f in firsts if not any(f is pair[0] for pair in pairs)):
            partner = max(seconds, key=lambda s: _likeness(spare, s))
            if all(_likeness(spare, partner)[:4]):  # such as a second, filtered magnitude
                pairs.append((spare, partner))
    used = [series for pair in pairs for series in pair]
    groups = [first + second for first, second in pairs]
    cartesian = [g for g in groups if "imaginary" in _components(g)]
    groups = [g for g in groups if g in cartesian or not any(_is_twin(g, c) for c in cartesian)]
    return groups + [series for series in everything if not any(series is other for other in used)]


def _is_twin(polar: Series, cartesian: Series) -> bool:
    """Whether one acquisition was stored both ways, in four series next to each other."""
    return (
        all(_likeness(polar, cartesian)[:4])
        and abs((polar[0].number or 0) - (cartesian[0].number or 0)) <= 3
    )


def _likeness(first: Series, second: Series) -> tuple[bool, bool, bool, bool, bool, float]:
    a, b = first[0], second[0]
    gap = (b.number or 0) - (a.number or 0)  # a phase series follows its magnitude
    return (
        a.protocol == b.protocol,
        _echoes(first) == _echoes(second),
        a.plane == b.plane,
        _same_grid(a, b),
        a.label == b.label and (a.number is None or a.path.parent == b.path.parent),
        -abs(gap - 0.6),
    )


def _same_grid(a: StoredImage, b: StoredImage) -> bool:
    try:
        return a.grid().matches(b.grid())
    except FileError:
        return False

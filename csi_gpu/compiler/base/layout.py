"""What all calls of a kernel with arguments of one structure share. It is worked out once.

Walking the arguments anew would take longer than most kernels run on a GPU. So each structure
gets a few lines of Python that recognise it and pick out its leaves.
"""

import itertools
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import LEAF, Coarse, Constants, PerItem, flatten

_KINDS = {
    "float32": ("real", 32),
    "float64": ("real", 64),
    "complex64": ("complex", 32),
    "complex128": ("complex", 64),
    "bool": ("bool", 0),
}
_MATCHER = """
def match(arguments):
    match arguments:
        case {pattern} if [{marks}] == expected:
            return [{arrays}], [{scalars}], [{blocks}], {shapes}
"""

_forms: dict[Hashable, int] = {}
_numbers = itertools.count()

Leaves = tuple[list[Array], list[float], list[Constants], Any]  # the last: whether shapes agree


@dataclass(frozen=True, eq=False)
class Layout:
    structure: Hashable
    kinds: tuple[Any, ...]  # of each leaf
    bits: int  # zero unless all arrays are floating point of one precision, or boolean
    form: int  # the same for layouts that differ only in the arrays' library
    match: Callable[[Sequence[Any]], Leaves | None]  # None for arguments of another layout

    @staticmethod
    def of(arguments: Sequence[Any], is_sweep: bool) -> "Layout":
        """The first argument of a sweep only shows the structure of its carry."""
        leaves: list[Any] = []
        carries: list[Any] = []
        structure = flatten(arguments, leaves)
        flatten(arguments[:is_sweep], carries)
        kinds = ["carry"] * len(carries) + [_kind(leaf) for leaf in leaves[len(carries) :]]
        precisions = {_kind_and_bits(x)[1] for x in leaves if _group(_kind(x)) == "arrays"} - {0}
        bits = max(precisions.pop(), 0) if len(precisions) == 1 else 0
        form = _forms.setdefault((structure, *kinds, bits), next(_numbers))
        return Layout(structure, tuple(kinds), bits, form, _matcher(structure, kinds, leaves))


def builder(structure: Hashable) -> Callable[[Sequence[Any]], Any]:
    """Make a function that does as `rebuild` with this structure, but quick."""
    scope: dict[str, Any] = {"new": tuple.__new__}
    places = itertools.count()

    def text(node: Any) -> str:
        if node is LEAF:
            return f"leaves[{next(places)}]"
        kind, content = node
        scope[name := f"k{len(scope)}"] = kind or content
        return f"new({name}, [{', '.join(map(text, content))}])" if kind else name

    return eval(f"lambda leaves: {text(structure)}", scope)


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, Constants):
        return ("item" if isinstance(leaf, PerItem) else "block", leaf.structure)
    if isinstance(leaf, Coarse):
        return ("coarse", leaf.axes, _kind(leaf.array))
    return "scalar" if isinstance(leaf, float) else _kind_and_bits(leaf)[0]


def _kind_and_bits(leaf: Array | Coarse) -> tuple[str, int]:
    array = leaf.array if isinstance(leaf, Coarse) else leaf
    return _KINDS.get(str(array.dtype).rpartition(".")[2], ("other", -1))


def _group(kind: Any) -> str:
    if isinstance(kind, tuple):
        return "arrays" if kind[0] == "coarse" else "blocks"
    return {"scalar": "scalars", "carry": "carries"}.get(kind, "arrays")


def _matcher(structure: Hashable, kinds: list[Any], leaves: list[Any]) -> Any:
    names: dict[str, list[str]] = {"arrays": [], "scalars": [], "blocks": [], "carries": []}
    # `pattern` calls itself, and so outlives this call. It must not keep the images alive.
    waiting = deque(enumerate(leaves))
    marks = list[str]()
    covered = list[str]()
    expected: list[Any] = []

    def pattern(node: Any) -> str:
        if node is not LEAF:
            kind, content = node
            if not kind:
                return _literal(content)
            name = f"branch{len(marks)}"
            marks.append(f"(tuple if type({name}) is list else type({name}))")
            expected.append(kind)
            return f"([{', '.join(map(pattern, content))}] as {name})"
        number, leaf = waiting.popleft()
        name = f"x{number}"
        group = _group(kinds[number])
        if isinstance(leaf, Coarse):
            names[group].append(f"{name}.array")
            marks.extend([f"{name}.axes", f"{name}.array.dtype"])
            expected.extend([leaf.axes, leaf.array.dtype])
            covered.append(f"{name}.covers({names[group][0]})")
            return name
        names[group].append(name)
        if names["arrays"] == [name]:  # the types of different libraries must not be compared
            marks.append(f"type({name})")
            expected.append(type(leaf))
        if mark := {"arrays": "dtype", "blocks": "token"}.get(group):
            marks.append(f"{name}.{mark}")
            expected.append(getattr(leaf, mark))
        return f"float({name})" if group == "scalars" else name

    whole = pattern(structure)
    alike = " == ".join(f"{name}.shape" for name in names["arrays"] if "." not in name)
    text = _MATCHER.format(
        pattern=whole,
        marks=", ".join(marks),
        shapes=" and ".join([alike, *covered]),
        **{group: ", ".join(found) for group, found in names.items()},
    )
    scope = {"expected": expected}
    exec(text, scope)
    return scope["match"]


def _literal(value: int | str | None) -> str:
    """Return a pattern for a value that is compiled in.

    A plain 1 would match the scalar 1.0 too.
    """
    return f"int({value:d})" if isinstance(value, int) else repr(value)

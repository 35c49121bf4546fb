"""Take the arguments of a stage apart into data and options, and put its answer together."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from csi_gpu.backends.types import Array, is_array
from csi_gpu.compiler.base.trace import Placeholder
from csi_gpu.compiler.base.trees import PerItem, flatten

_OPTION, _BRANCH, _ARRAY, _NUMBERS, _NUMPY, _DICT, _SLICE = range(7)
_roles = {tuple: _BRANCH, PerItem: _NUMBERS, np.ndarray: _NUMPY, dict: _DICT, slice: _SLICE}


Held = TypeVar("Held")


class Handover(list[Held]):
    """An argument that the stage empties, so that its memory can serve for something else.

    Its arrays must be of no further use, and share no memory with any other argument.
    """


class Parts(NamedTuple):
    key: list[Any]  # all that a plan depends on, but for strides
    arrays: list[Array]
    numbers: list[PerItem]  # those that are still on the host


def take_apart(arguments: tuple[Any, ...]) -> Parts:
    parts = Parts([], [], [])
    _collect(arguments, *parts)
    return parts


def _collect(tree: Any, key: list[Any], arrays: list[Array], numbers: list[PerItem]) -> None:
    key.append(len(tree))
    for x in tree:
        kind = type(x)
        role = _roles[kind] if kind in _roles else _learn_role(x)
        if role == _OPTION:
            key += kind, x
        elif role == _ARRAY or (role == _NUMPY and x.ndim != 1):
            key += x.shape, x.dtype
            arrays.append(x)
        elif role == _BRANCH:
            key.append(kind)
            _collect(x, key, arrays, numbers)
        elif role == _NUMBERS and x.array is None:
            key += x.token, len(x.values)
            numbers.append(x)
        elif role == _NUMBERS:
            key += x.token, x.array.shape, x.array.dtype
            arrays.append(x.array)
        elif role == _DICT:
            key.append(kind)
            _collect((*x, *x.values()), key, arrays, numbers)
        elif role == _SLICE:
            key += kind, x.start, x.stop, x.step
        else:
            key += x.dtype.char, x.tobytes()


def _learn_role(example: Any) -> int:
    is_data = is_array(example) and not isinstance(example, np.generic)
    role = _BRANCH if isinstance(example, tuple | list) else _ARRAY if is_data else _OPTION
    return _roles.setdefault(type(example), role)


def with_placeholders(arguments: tuple[Any, ...], inputs: Sequence[Placeholder]) -> tuple[Any, ...]:
    """Undo `take_apart`. The `inputs` stand for its arrays, and then for its numbers."""
    count = len(take_apart(arguments).arrays)
    return _replace(arguments, iter(inputs[:count]), iter(inputs[count:]))


def _replace(x: Any, arrays: Iterator[Array], numbers: Iterator[Array]) -> Any:
    role = _roles[type(x)]
    if role == _BRANCH:
        return getattr(type(x), "_make", type(x))(_replace(y, arrays, numbers) for y in x)
    if role == _NUMBERS:
        return PerItem(x.entry, array=next(numbers if x.array is None else arrays))
    if role == _DICT:
        return {name: _replace(y, arrays, numbers) for name, y in x.items()}
    return next(arrays) if role == _ARRAY or (role == _NUMPY and x.ndim != 1) else x


def list_handed_over(arguments: tuple[Any, ...]) -> list[Placeholder]:
    """List the placeholders in any `Handover`."""
    leaves: list[Any] = []
    flatten([x for x in arguments if type(x) is Handover], leaves)
    return [x for x in leaves if isinstance(x, Placeholder)]


def answer_builder(answer: Any, results: list[Placeholder]) -> Callable[[Sequence[Array]], Any]:
    """Append the answer's placeholders to `results`, and return what puts arrays in their place."""
    scope: dict[str, Any] = {"new": tuple.__new__, "PerItem": PerItem}

    def named(value: Any) -> str:
        name = f"k{len(scope)}"
        scope[name] = value
        return name

    def text(x: Any) -> str:
        if isinstance(x, Placeholder):
            results.append(x)
            return f"arrays[{len(results) - 1}]"
        if isinstance(x, PerItem) and x.array is not None:
            return f"PerItem({x.entry}, None, {text(x.array)})"
        if isinstance(x, dict):
            return f"{{{', '.join(f'{named(name)}: {text(y)}' for name, y in x.items())}}}"
        if isinstance(x, tuple | list):
            parts = f"[{', '.join(map(text, x))}]"
            return parts if isinstance(x, list) else f"new({named(type(x))}, {parts})"
        return named(x)

    return eval(f"lambda arrays: {text(answer)}", scope)

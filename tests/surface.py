"""List the public surface, one promise on each line: `python -m tests.surface`.

A release adds its listing to `tests/released/`, and every later one must keep all of those lines.
"""

import argparse
import dataclasses
import inspect
import tomllib
from pathlib import Path

import csi_gpu
from csi_gpu.cli.arguments import build_parser


def promises():
    for module in (csi_gpu, csi_gpu.analysis, csi_gpu.phantoms):
        for name in module.__all__:
            yield from _of_object(f"{module.__name__}.{name}", getattr(module, name))
    yield from _of_command("csi-gpu", build_parser())
    project = tomllib.loads((Path(csi_gpu.__file__).parents[1] / "pyproject.toml").read_text())
    yield from (f"extra {name}" for name in project["project"]["optional-dependencies"])


def _of_object(name, value):
    yield name
    if inspect.isclass(value):
        yield f"{name} is pickled from {value.__module__}"
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        yield from (f"{name}.{field.name}" for field in fields)
        for member in vars(value):
            if not member.startswith("_") or member in ("__getitem__", "__contains__", "__bool__"):
                yield from _of_object(f"{name}.{member}", getattr(value, member))
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Warning)):
        yield from _of_arguments(name, value)


def _of_arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} needs {[p.name for p in parameters if p.default is p.empty]}"
    for place, p in enumerate(parameters):
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name} takes {p.name} at {place}"
        if p.default is not p.empty:
            yield f"{name}({p.name}={p.default!r})"


def _of_command(name, parser):
    yield f"{name} needs {[action.dest for action in parser._actions if action.required]}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from _of_command(f"{name} {command}", own)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{name} {flag} takes {action.nargs}, default {action.default!r}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


if __name__ == "__main__":
    print("\n".join(dict.fromkeys(promises())))

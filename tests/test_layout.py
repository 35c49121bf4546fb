"""Imports point down the list of layers, and only the lowest two name devices and compilers."""

import ast
from pathlib import Path

import pytest

import csi_gpu

LAYERS = [
    "cli",
    "files.writing",
    "files.reading",
    "files",
    "separation",
    "pipeline",
    "analysis",
    "solvers",
    "kernels",
    "model",
    "compiler",
    "backends",
]
ROOT = Path(csi_gpu.__file__).parent


def layer_of(module):
    return next((name for name in LAYERS if f"{module}.".startswith(f"csi_gpu.{name}.")), None)


def imports(layer):
    """(importing module, imported name) for the whole layer."""
    for path in ROOT.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        if layer_of(module) == layer:
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    yield from ((module, prefix + alias.name) for alias in node.names)


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert folders == {layer for layer in LAYERS if "." not in layer}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    above = LAYERS[: LAYERS.index(layer)]
    assert [pair for pair in imports(layer) if layer_of(pair[1]) in above] == []


@pytest.mark.parametrize("layer", LAYERS[:-2])
def test_only_the_lowest_layers_name_devices_and_compilers(layer):
    reserved = ("torch", "cupy", "cuda", "triton", "llvmlite")
    assert [pair for pair in imports(layer) if pair[1].split(".")[0] in reserved] == []

"""Names for the untyped objects of the Array API, and tests of an array's library."""

import sys
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from csi_gpu import forks

Array: TypeAlias = Any
Namespace: TypeAlias = Any
DType: TypeAlias = Any
Device: TypeAlias = Any


_namespaces: dict[type, Namespace] = {}


def array_namespace(x: Array) -> Namespace:
    """Return the Array API namespace of `x`.

    Finding it anew takes longer than a small operation. NumPy follows the standard by itself, and
    importing its wrapper would take a twentieth of a small command.
    """
    if type(x) not in _namespaces:
        if isinstance(x, np.ndarray | np.generic):
            return _namespaces.setdefault(type(x), np)
        with forks.postponed():  # it imports
            _namespaces[type(x)] = array_api_compat.array_namespace(x)
    return _namespaces[type(x)]


def is_torch_array(x: object) -> bool:
    """This imports nothing, and works where the import of PyTorch has been blocked."""
    return isinstance(x, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_cupy_array(x: object) -> bool:
    return isinstance(x, getattr(sys.modules.get("cupy"), "ndarray", ()))


def is_array(x: object) -> bool:
    return hasattr(x, "__array_namespace__") or is_torch_array(x) or is_cupy_array(x)

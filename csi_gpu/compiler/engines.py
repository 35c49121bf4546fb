"""Which engine can fuse kernels on some arrays."""

import functools
import importlib
import importlib.util
from typing import Any

import numpy as np
from array_api_compat import is_numpy_array

from csi_gpu.backends.types import Array, is_cupy_array, is_torch_array
from csi_gpu.compiler import policy
from csi_gpu.compiler.launch import Engine, Unfused


def will_fuse(like: Array) -> bool:
    """Whether kernels on arrays like this one are expected to run fused."""
    try:
        return select_engine([like]).NAME != "torch.compile"
    except Unfused:
        return False


def select_engine(arrays: list[Array]) -> Engine:
    if policy.switch() is False:
        raise Unfused("fusion is switched off")
    first = arrays[0]
    if type(first) is np.ndarray:
        name = "cpu.engine"
    elif is_torch_array(first):
        name = _torch_engine(arrays)
    elif is_cupy_array(first):
        name = "gpu.cuda"
    elif is_numpy_array(first):
        name = "cpu.engine"
    else:
        raise Unfused(f"{type(first).__module__.split('.')[0]} has no compiler")
    engine = _import_engine(name)
    if isinstance(engine, str):
        raise Unfused(engine)
    return engine


def _torch_engine(arrays: list[Array]) -> str:
    import torch

    is_forward_mode = getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0
    if is_forward_mode or (torch.is_grad_enabled() and any(x.requires_grad for x in arrays)):
        raise Unfused("autograd needs the eager kernels")
    device = arrays[0].device
    if torch.compiler.is_compiling() or device.type == "meta" or not all(map(_has_memory, arrays)):
        raise Unfused("the tensors are being traced")
    if any(array.device != device for array in arrays):
        raise Unfused("the tensors are on different devices")
    if device.type == "cuda" and torch.version.cuda and _has_cuda_bindings():
        return "gpu.cuda"
    return "cpu.engine" if device.type == "cpu" else "gpu.inductor"


def _has_memory(tensor: Array) -> bool:
    """False for fake tensors and for those wrapped by `torch.func`."""
    try:
        return type(tensor).__name__ in ("Tensor", "Parameter") and tensor.data_ptr() != 0
    except RuntimeError:
        return False


@functools.cache
def _has_cuda_bindings() -> bool:
    return all(importlib.util.find_spec(name) for name in ("cuda", "cuda.bindings"))


@functools.cache
def _import_engine(name: str) -> Any:
    """The engine's module, or why it cannot be had."""
    try:
        return importlib.import_module(f"csi_gpu.compiler.{name}")
    except (ImportError, OSError) as error:
        return f"the compiler cannot be imported: {error}"

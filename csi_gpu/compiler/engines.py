"""Which engine can fuse kernels on some arrays."""

import functools
import importlib
import threading
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.backends.devices import borrows_host, device_index
from csi_gpu.backends.foreign import is_plain_inside
from csi_gpu.backends.selection import has_module
from csi_gpu.backends.types import Array, is_cupy_array, is_torch_array
from csi_gpu.compiler import policy, runner, trial
from csi_gpu.compiler.base.launch import Engine, Expected, Unfused
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.trace import Placeholder

_CPU = "cpu.engine"
_NUMPY = (np.ndarray, np.generic)

_objections: dict[tuple[str, type, Any], str | None] = {}  # to each engine on each GPU
_trying = threading.RLock()


def will_fuse(like: Array) -> bool:
    """Tell whether kernels on arrays like this one are expected to run fused."""
    try:
        select_engine([like])
    except Unfused:
        return False
    return isinstance(like, Placeholder) or not runner.has_failed(like)


def queue_of(like: Array) -> Queue | None:
    """Return where routines on this array are sent, unless that work is left to its library."""
    if isinstance(like, Placeholder):
        return like.trace
    try:
        engine = select_engine([like])
    except Unfused:
        return None
    return None if runner.has_failed(like) else engine.queue_for(like)


def select_engine(arrays: list[Array]) -> Engine:
    if policy.switch() is False:
        raise Expected("fusion is switched off")
    first = arrays[0]
    if isinstance(first, _NUMPY):
        name = _CPU
    elif isinstance(first, Placeholder):
        return first.trace.engine
    elif is_torch_array(first):
        name = _torch_engine(arrays)
    elif is_cupy_array(first):
        name = "gpu.cuda"
    else:
        raise Unfused(f"{_name(first)} does not share its memory through DLPack")
    engine = _import_engine(name)
    if name != _CPU and (objection := _objection(name, engine, first)):
        raise Expected(objection)
    if isinstance(engine, str):
        raise Unfused(engine)
    return engine


def _objection(name: str, engine: Engine | str, like: Array) -> str | None:
    """Drivers and compilers vary, so each GPU is tried once before it is trusted."""
    key = (name, type(like), device_index(like))
    if key in _objections:
        return _objections[key]
    with forks.postponed(), _trying:
        if key not in _objections:
            _objections[key] = engine if isinstance(engine, str) else trial.objection(engine, like)
            if objection := _objections[key]:
                runner.report_failure(like, objection)
        return _objections[key]


def _torch_engine(arrays: list[Array]) -> str:
    import torch

    if is_forward_mode() or (torch.is_grad_enabled() and any(x.requires_grad for x in arrays)):
        raise Unfused("autograd needs the eager kernels")
    device = arrays[0].device
    if torch.compiler.is_compiling() or device.type == "meta":
        raise Expected("the tensors are being traced")
    if (hidden := next((x for x in arrays if not has_memory(x)), None)) is not None:
        if is_plain_inside(hidden):
            raise Unfused("torch.func has to see every step")
        raise Unfused(f"{_name(hidden)} intercepts every operation, and hides its memory")
    if any(array.device != device for array in arrays):
        raise Unfused("the tensors are on different devices")
    if device.type == "cuda" and torch.version.cuda and _has_cuda_bindings():
        return "gpu.cuda"
    if borrows_host(arrays[0]):
        raise Unfused("Apple GPUs have no compiler")
    return _CPU if device.type == "cpu" else "gpu.triton"


def _name(array: Array) -> str:
    return f"{type(array).__module__.split('.')[0]}'s {type(array).__name__}"


def is_forward_mode() -> bool:
    import torch

    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def has_memory(tensor: Array) -> bool:
    """Tell whether it has memory, unlike fake tensors and those wrapped by `torch.func`."""
    try:
        return is_plain_inside(tensor) and tensor.data_ptr() != 0
    except RuntimeError:
        return False


def is_transformed(tensor: Array) -> bool:
    """Tell whether `torch.func` wraps it. Inside its `grad`, even a new view is wrapped."""
    is_real = is_plain_inside(tensor) and tensor.device.type != "meta" and tensor.numel() > 0
    return is_real and not has_memory(tensor.detach())


@functools.cache
@forks.postponed()
def _has_cuda_bindings() -> bool:
    return has_module("cuda.bindings")


@functools.cache
@forks.postponed()
def _import_engine(name: str) -> Any:
    """Return the engine's module, or why it cannot be had."""
    try:
        return importlib.import_module(f"csi_gpu.compiler.{name}")
    except (ImportError, OSError) as error:
        return f"the compiler cannot be imported: {error}"

"""The few things that the Array API leaves to each library."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from array_api_compat import device

from csi_gpu.backends import limits
from csi_gpu.backends.types import (
    Array,
    DType,
    Namespace,
    array_namespace,
    is_cupy_array,
    is_torch_array,
)


def real_dtype(x: Array) -> DType:
    """Return the real type with the precision of `x`."""
    xp = array_namespace(x)
    return xp.float64 if x.dtype in (xp.float64, xp.complex128) else xp.float32


def complex_dtype(x: Array) -> DType:
    xp = array_namespace(x)
    return xp.complex128 if real_dtype(x) == xp.float64 else xp.complex64


def numpy_dtype(x: Array) -> np.dtype:
    return _as_numpy(x.__class__.__name__, x.dtype)


def real_of(x: Array) -> np.dtype:
    """Return NumPy's name for `real_dtype`."""
    return _limits(x.__class__.__name__, x.dtype).dtype


def real_bytes(x: Array) -> int:
    return _limits(x.__class__.__name__, x.dtype).bits // 8


def largest_number(x: Array) -> float:
    """Return the largest number of the array's precision.

    It stands in for infinity, which has misled CuPy.
    """
    return float(_limits(x.__class__.__name__, x.dtype).max)


def largest_count(x: Array) -> int:
    """Return the count up to which the array's precision holds every whole number."""
    return 2 << _limits(x.__class__.__name__, x.dtype).nmant


@functools.cache
def _limits(library: str, dtype: DType) -> np.finfo:
    return np.finfo(_as_numpy(library, dtype))


@functools.cache
def _as_numpy(library: str, dtype: DType) -> np.dtype:
    return np.dtype(str(dtype).rpartition(".")[2])


def as_complex(real: Array, imag: Array) -> Array:
    if is_torch_array(real):
        import torch

        return torch.complex(real, imag)
    xp = array_namespace(real)
    dtype = complex_dtype(real)
    return xp.astype(real, dtype) + xp.astype(imag, dtype) * 1j


def constant(values: Any, like: Array) -> Array:
    """Return real host numbers as an array with the library, device and precision of `like`."""
    xp = array_namespace(like)
    dtype = real_dtype(like)
    host = np.array(values, dtype=np.float64 if dtype == xp.float64 else np.float32, order="C")
    if is_torch_array(like):
        import torch

        return torch.from_numpy(host).to(like.device, non_blocking=like.device.type == "cuda")
    with on_device(like):
        return xp.asarray(host, device=device(like))


def to_host(x: Any) -> np.ndarray:
    """Return `x` as a NumPy array. This waits for the device."""
    if type(x) is np.ndarray:
        return x
    if is_torch_array(x):
        return x.numpy(force=True)
    if is_cupy_array(x):
        return np.asarray(x.get())
    if _is_strict(x):
        xp: Namespace = array_namespace(x)
        return np.from_dlpack(xp.asarray(x, device=xp.Device("CPU_DEVICE")))
    return np.asarray(x)


def read(*scalars: Array) -> list[float]:
    """Return several single-element arrays as floats, for the price of one wait."""
    xp = array_namespace(scalars[0])
    dtype = real_dtype(scalars[0])
    stacked = xp.stack([xp.astype(xp.reshape(xp.asarray(x), ()), dtype) for x in scalars])
    return [float(value) for value in to_host(stacked)]


def _is_strict(x: Any) -> bool:
    return type(x).__module__.startswith("array_api_strict")


def detach(x: Any) -> Any:
    return x.detach() if is_torch_array(x) else x


def carries_gradients(x: Any) -> bool:
    """Tell whether autograd follows a tensor, or one in a list."""
    if isinstance(x, list | tuple):
        return any(map(carries_gradients, x))
    if not (is_torch_array(x) and x.requires_grad):
        return False
    import torch

    return torch.is_grad_enabled()


def on_device(x: Array) -> contextlib.AbstractContextManager[Any]:
    """Make the device of `x` current, because CuPy allocates there whatever it is told."""
    if is_cupy_array(x):
        import cupy

        return cupy.cuda.Device(x.device.id)
    if is_torch_array(x):  # mixed precision would halve the small matrix products
        import torch

        kind = x.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def exporting(x: Array) -> contextlib.AbstractContextManager[Any]:
    """Make the device of `x` current while DLPack hands it over.

    Its library orders the hand-over by an event on the current device, whichever that is.
    """
    if is_torch_array(x) and x.device.type == "cuda":
        import torch

        return torch.cuda.device(x.device)
    return on_device(x) if is_cupy_array(x) else contextlib.nullcontext()


def device_index(x: Array) -> Any:
    """Return what tells apart the devices of one library, and can be a key."""
    return x.device.id if is_cupy_array(x) else x.device


def is_on_host(x: Array) -> bool:
    return not is_cupy_array(x) and not (is_torch_array(x) and x.device.type != "cpu")


def borrows_host(x: Array) -> bool:
    """Tell whether whole jobs on `x` run on the CPU. An Apple GPU has no compiler here."""
    return is_torch_array(x) and x.device.type == "mps"


def synchronize(x: Array) -> None:
    """Wait until the device of `x` has finished its work."""
    if is_cupy_array(x):
        x.device.synchronize()
    elif not is_on_host(x):
        import torch

        torch.accelerator.synchronize(x.device)


def exact_matmul(a: Array, b: Array) -> Array:
    """Return a @ b.

    The host program may have let a GPU round single precision to TF32; double is safe.
    """
    if not is_cupy_array(a) and not (is_torch_array(a) and a.device.type == "cuda"):
        return a @ b
    xp = array_namespace(a)
    return xp.astype(xp.astype(a, xp.float64) @ xp.astype(b, xp.float64), a.dtype)


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Return, for each i below `count`, the sum of the 1D `values` where `segments` equals i."""
    xp = array_namespace(values)
    if is_torch_array(values):
        return values.new_zeros(count).index_add_(0, segments, values)
    if is_cupy_array(values) or isinstance(values, np.ndarray):
        sums = xp.zeros(count, dtype=values.dtype)
        xp.add.at(sums, segments, values)
        return sums
    return constant(np.bincount(to_host(segments), to_host(values), count), values)


def free_memory(x: Array) -> int | None:
    """Return bytes that can still be allocated on the device of `x`, if that is known."""
    if is_cupy_array(x):
        import cupy

        with on_device(x):
            pool = cupy.get_default_memory_pool()
            free = x.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)
    if is_on_host(x):
        return limits.free_memory()
    import torch

    try:
        gpu = getattr(torch, x.device.type)
        free, total = gpu.mem_get_info(x.device)
        in_use = gpu.memory_allocated(x.device)
        cached = gpu.memory_reserved(x.device) - in_use
    except (AttributeError, RuntimeError):  # not every kind of device tells
        return None
    share = getattr(gpu, "get_per_process_memory_fraction", lambda _: 1.0)(x.device)
    return int(max(min(free + cached, share * total - in_use), 0))


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise the words of PyTorch, and the names of errors in CUDA and NVRTC."""
    text = str(error).lower().replace("_", " ")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and ("out of memory" in text or "can't allocate" in text)
    )


def is_passing(error: BaseException) -> bool:
    """Tell whether an error says nothing about a device or a compiler, so a next try may work."""
    return is_out_of_memory(error) or isinstance(error, TimeoutError | InterruptedError)


@contextlib.contextmanager
def memory_advice(advice: str) -> Iterator[None]:
    """Turn any library's out-of-memory error into a MemoryError that says what to do."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, ValueError) or not is_out_of_memory(error):
            raise
        raise MemoryError(f"The device ran out of memory. {advice}") from error

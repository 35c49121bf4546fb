"""The CUDA engine: runs one generated source on CuPy arrays and on CUDA tensors.

CuPy compiles and launches it for its own arrays. For tensors, NVIDIA's `cuda-bindings` does,
which PyTorch's CUDA builds install. Both launch on the caller's current stream.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler import cache
from csi_gpu.compiler.gpu.cuda_source import ENTRY_POINT, source
from csi_gpu.compiler.launch import Launch, Program
from csi_gpu.compiler.record import Record
from csi_gpu.compiler.symbolic import Recorder

NAME = "cuda"
_VOXELS_PER_BLOCK = 128
_LINES_PER_BLOCK = 32  # a sweep has few threads; small blocks spread them over the whole GPU


def recorder(bits: int) -> Recorder:
    return Recorder()


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    """NVRTC is quick beside eager launches, so even a small job compiles."""
    return program(record, launch.bits, _Torch if is_torch_array(launch.arrays[0]) else _CuPy)


def program(record: Record, bits: int, library: Callable[[str, Array], Any]) -> Program:
    """Run `record` through `library`, which allocates, uploads and launches."""
    text = source(record, bits)
    loaded: dict[str, Any] = {}

    def run(launch: Launch) -> list[Array]:
        device = str(launch.arrays[0].device)
        if device not in loaded:
            loaded[device] = library(text, launch.arrays[0])
        gpu, real = loaded[device], np.dtype(launch.dtype_name("real"))
        with gpu.current():
            inputs = [gpu.contiguous(array) for array in launch.arrays]
            outputs = [gpu.empty(launch.shape, launch.dtype_name(k)) for k in record.outputs]
            sizes = launch.sizes()
            arguments = [*map(np.int64, sizes), *inputs, *outputs, *map(real.type, launch.scalars)]
            for constants in launch.blocks:
                key = (library, device, real, gpu.stream())  # an upload is ordered on its stream
                if key not in constants.copies:
                    constants.copies.setdefault(key, gpu.upload(constants.values.astype(real)))
                arguments += [constants.copies[key], np.int64(constants.values.size)]
            threads = sizes[0] if launch.axis is None else sizes[0] * sizes[2]
            per_block = _VOXELS_PER_BLOCK if launch.axis is None else _LINES_PER_BLOCK
            gpu.launch(math.ceil(threads / per_block), per_block, arguments)
        return outputs

    return run


class _CuPy:
    def __init__(self, text: str, like: Array) -> None:
        import cupy

        self.cupy, self.device = cupy, like.device
        self.contiguous, self.empty, self.upload = cupy.ascontiguousarray, cupy.empty, cupy.asarray
        self.kernel = cupy.RawKernel(text, ENTRY_POINT)

    def current(self) -> Any:
        return self.cupy.cuda.Device(self.device.id)

    def stream(self) -> int:
        return int(self.cupy.cuda.get_current_stream().ptr)

    def launch(self, blocks: int, threads: int, arguments: list[Any]) -> None:
        self.kernel((blocks,), (threads,), tuple(arguments))


class _Torch:
    def __init__(self, text: str, like: Array) -> None:
        import torch
        from cuda.bindings import driver

        self.torch, self.driver, self.device = torch, driver, like.device
        with self.current():
            torch.cuda.synchronize()  # makes the device's context current in this thread
            binary = compile_to_binary(text, "sm_{}{}".format(*torch.cuda.get_device_capability()))
            self.context = _checked(driver.cuCtxGetCurrent())
            self.module = _checked(driver.cuModuleLoadData(binary))
            self.function = _checked(driver.cuModuleGetFunction(self.module, ENTRY_POINT.encode()))

    def current(self) -> Any:
        return self.torch.cuda.device(self.device)

    def stream(self) -> int:
        return int(self.torch.cuda.current_stream().cuda_stream)

    def contiguous(self, array: Array) -> Array:
        return array.resolve_conj().resolve_neg().contiguous()

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        return self.torch.empty(shape, dtype=getattr(self.torch, dtype), device=self.device)

    def upload(self, values: Any) -> Array:
        return self.torch.from_numpy(values).to(self.device, non_blocking=True)

    def launch(self, blocks: int, threads: int, arguments: list[Any]) -> None:
        _checked(self.driver.cuCtxSetCurrent(self.context))  # a new thread has none yet
        cells = [
            np.array(x if isinstance(x, np.generic) else np.uint64(x.data_ptr())) for x in arguments
        ]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        shape = (blocks, 1, 1, threads, 1, 1)
        stream, parameters = self.driver.CUstream(self.stream()), ctypes.addressof(pointers)
        _checked(self.driver.cuLaunchKernel(self.function, *shape, 0, stream, parameters, 0))


def compile_to_binary(text: str, architecture: str) -> bytes:
    """From the cache, or else compiled with NVRTC, which needs no GPU."""
    from cuda.bindings import nvrtc

    key = cache.key_of(text, f"NVRTC {nvrtc.nvrtcVersion()[1:]}", architecture)
    return cache.fetch_or_compile(key, functools.partial(_compile, nvrtc, text, architecture))


def _compile(nvrtc: Any, text: str, architecture: str) -> bytes:
    unit = _checked(nvrtc.nvrtcCreateProgram(text.encode(), b"fused.cu", 0, [], []))
    try:
        _checked(nvrtc.nvrtcCompileProgram(unit, 1, [f"-arch={architecture}".encode()]))
        binary = b" " * _checked(nvrtc.nvrtcGetCUBINSize(unit))
        _checked(nvrtc.nvrtcGetCUBIN(unit, binary))
    finally:
        nvrtc.nvrtcDestroyProgram(unit)
    return binary


def _checked(answer: tuple[Any, ...]) -> Any:
    status, *values = answer
    if status != 0:
        raise RuntimeError(f"CUDA reported {status!r}")
    return values[0] if values else None

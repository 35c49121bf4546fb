"""The CUDA engine: runs one generated source on CuPy arrays and on CUDA tensors.

CuPy loads and launches it for its own arrays. For tensors, NVIDIA's `cuda-bindings` does,
which PyTorch's CUDA builds install. Both launch on the caller's current stream.
"""

import ctypes
import math
from typing import Any

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.base.launch import Launch, Program
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.gpu import nvrtc
from csi_gpu.compiler.gpu.cuda_source import ENTRY_POINT, LINES_PER_BLOCK, by_value, source
from csi_gpu.compiler.gpu.nvrtc import checked

NAME = "cuda"
_VOXELS_PER_BLOCK = 128


def recorder(bits: int) -> Recorder:
    return Recorder()


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    """NVRTC is quick beside eager launches, so even a small job compiles."""
    library = _Torch if is_torch_array(launch.arrays[0]) else _CuPy
    text, counts = source(record, launch.bits, launch.axis == -1), by_value(record, launch.bits)
    loaded: dict[str, Any] = {}

    def run(launch: Launch) -> list[Array]:
        device = str(launch.arrays[0].device)
        if device not in loaded:
            loaded[device] = library(text, launch.arrays[0])
        gpu, real = loaded[device], np.dtype(launch.dtype_name("real"))
        with gpu.current():
            inputs = [gpu.contiguous(array) for array in launch.arrays]
            outputs, planes = launch.gpu_outputs(record, gpu.empty)
            *sizes, threads = launch.gpu_sizes()
            arguments = [*map(np.int64, sizes), *inputs, *planes, *map(real.type, launch.scalars)]
            for block, constants in enumerate(launch.blocks):
                if block in counts:
                    arguments.append(_as_parameter(constants.values[: counts[block]], real))
                    continue
                key = (library, device, real, gpu.stream())  # an upload is ordered on its stream
                if key not in constants.copies:
                    constants.copies.setdefault(key, gpu.upload(constants.values.astype(real)))
                arguments += [constants.copies[key], np.int64(constants.values.size)]
            per_block = _VOXELS_PER_BLOCK if launch.axis is None else LINES_PER_BLOCK
            gpu.launch(math.ceil(threads / per_block), per_block, arguments)
        return outputs

    return run


def _as_parameter(values: np.ndarray, real: np.dtype) -> np.ndarray:
    """One record that holds all the numbers, which both libraries pass by value."""
    return values.astype(real).view([("at", real, values.shape)])


class _CuPy:
    def __init__(self, text: str, like: Array) -> None:
        import cupy

        self.cupy, self.device = cupy, like.device
        self.contiguous, self.empty, self.upload = cupy.ascontiguousarray, cupy.empty, cupy.asarray
        with self.current():
            module = cupy.cuda.Module()
            module.load(nvrtc.with_cupy(text, self.architecture()))
            self.kernel = module.get_function(ENTRY_POINT)

    def architecture(self) -> str:
        return f"sm_{self.device.compute_capability}"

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
            binary = nvrtc.with_bindings(
                text, "sm_{}{}".format(*torch.cuda.get_device_capability())
            )
            self.context = checked(driver.cuCtxGetCurrent())
            self.module = checked(driver.cuModuleLoadData(binary))
            self.function = checked(driver.cuModuleGetFunction(self.module, ENTRY_POINT.encode()))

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
        checked(self.driver.cuCtxSetCurrent(self.context))  # a new thread has none yet
        cells = [
            np.array(x if isinstance(x, np.generic | np.ndarray) else np.uint64(x.data_ptr()))
            for x in arguments
        ]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        shape = (blocks, 1, 1, threads, 1, 1)
        stream, parameters = self.driver.CUstream(self.stream()), ctypes.addressof(pointers)
        checked(self.driver.cuLaunchKernel(self.function, *shape, 0, stream, parameters, 0))

"""CUDA's queues: one for each library, device and stream.

CuPy loads and launches code for its own arrays. For tensors, NVIDIA's `cuda-bindings` does, which
PyTorch's CUDA builds install.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.queue import Command, Queue, Script, Spec
from csi_gpu.compiler.gpu import nvrtc
from csi_gpu.compiler.gpu.cuda_source import ENTRY_POINT
from csi_gpu.compiler.gpu.nvrtc import checked

_KEPT = 64  # queues; PyTorch takes its streams from a pool of 32 for each device

_loaded: dict[tuple[type, Any, str], Any] = {}  # by library, device and source


class Function(NamedTuple):
    handle: Any
    offsets: list[int]  # of its parameters in a block, in bytes


def queue_for(like: Array) -> Queue:
    if is_torch_array(like):
        import torch

        return _queue(_Tensors, like.device, torch.cuda.current_stream(like.device).cuda_stream)
    import cupy

    return _queue(_CuPy, like.device.id, cupy.cuda.get_current_stream(like.device.id).ptr)


@functools.lru_cache(_KEPT)
def _queue(library: Any, device: Any, stream: int) -> Queue:
    return library(device, stream)


class _Cuda(Queue):
    device: Any
    stream: Any
    launch: Callable[..., Any]  # as cuLaunchKernel

    def compiled(self, source: str) -> tuple[Any, Any]:
        """The handle of its function, and the module that must outlive that."""
        raise NotImplementedError

    def load(self, source: str) -> Any:
        if (key := (type(self), self.device, source)) not in _loaded:
            _loaded.setdefault(key, self.compiled(source))
        return _loaded[key][0]

    def compact(self, x: Array) -> Array:
        return buffers.compact(x)

    def script(self, commands: Sequence[Command]) -> Script:
        """The driver copies a launch's parameters at once, from a list of pointers to them."""
        starts = itertools.accumulate((len(c.block) for c in commands), initial=0)
        places = [
            [start + offset for offset in command.function.offsets]
            for command, start in zip(commands, starts, strict=False)
        ]
        offsets = np.fromiter(itertools.chain(*places), np.int64)
        lists = itertools.accumulate((8 * len(own) for own in places), initial=0)
        rows = [
            (command.function.handle, command.tasks, command.work, start)
            for command, start in zip(commands, lists, strict=False)
        ]
        launch, stream = self.launch, self.stream

        def send(words: np.ndarray, _: Any) -> None:
            pointers = offsets + words.ctypes.data
            first = pointers.ctypes.data
            for handle, blocks, threads, start in rows:
                launch(handle, blocks, 1, 1, threads, 1, 1, 0, stream, first + start, 0)

        return Script(np.frombuffer(b"".join(c.block for c in commands), np.int64), send)


class _CuPy(_Cuda):
    def __init__(self, device: int, stream: int) -> None:
        import cupy

        self.cupy, self.device, self.stream = cupy, device, stream
        self.launch = cupy.cuda.driver.launchKernel

    def current(self) -> Any:
        return self.cupy.cuda.Device(self.device)

    def compiled(self, source: str) -> tuple[Any, Any]:
        module = self.cupy.cuda.Module()
        module.load(nvrtc.with_cupy(source, f"sm_{self.current().compute_capability}"))
        return module.get_function(ENTRY_POINT).ptr, module

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return [x.data.ptr if x.flags.c_contiguous else 0 for x in arrays]

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return list(itertools.starmap(self.cupy.ndarray, specs))

    def upload(self, values: np.ndarray) -> Array:
        return self.cupy.asarray(values)


class _Tensors(_Cuda):
    def __init__(self, device: Any, stream: int) -> None:
        import torch
        from cuda.bindings import driver

        self.torch, self.driver, self.device = torch, driver, device
        self.stream = driver.CUstream(stream)
        names = ("bool", "float32", "float64", "complex64", "complex128")
        self.dtypes = {np.dtype(name): getattr(torch, name) for name in names}
        with torch.cuda.device(device):
            torch.cuda.synchronize()  # makes the device's context current in this thread
            self.context = checked(driver.cuCtxGetCurrent())

    def current(self) -> Any:
        return self.torch.cuda.device(self.device)

    def compiled(self, source: str) -> tuple[Any, Any]:
        architecture = "sm_{}{}".format(*self.torch.cuda.get_device_capability())
        checked(self.driver.cuCtxSetCurrent(self.context))
        module = checked(self.driver.cuModuleLoadData(nvrtc.with_bindings(source, architecture)))
        return checked(self.driver.cuModuleGetFunction(module, ENTRY_POINT.encode())), module

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return buffers.tensor_addresses(arrays)

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        make, dtypes, device = self.torch.empty, self.dtypes, self.device
        return [make(shape, dtype=dtypes[dtype], device=device) for shape, dtype in specs]

    def upload(self, values: np.ndarray) -> Array:
        return self.torch.from_numpy(values).to(self.device, non_blocking=True)

    def launch(self, *arguments: Any) -> None:
        if (answer := self.driver.cuLaunchKernel(*arguments))[0]:
            checked(answer)

    def script(self, commands: Sequence[Command]) -> Script:
        script = super().script(commands)

        def send(words: np.ndarray, kept: Any) -> None:
            checked(self.driver.cuCtxSetCurrent(self.context))  # a new thread has none yet
            script.send(words, kept)

        return script._replace(send=send)

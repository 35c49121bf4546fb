"""CUDA's queues: one for each library, device and stream.

CuPy loads and launches code for its own arrays. For tensors, NVIDIA's `cuda-bindings` does, which
PyTorch's CUDA builds install. Graphs need it with either.
"""

import contextlib
import functools
import itertools
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.base import buffers, routines
from csi_gpu.compiler.base.launch import failure_as_unfused
from csi_gpu.compiler.base.queue import Command, Play, Queue, Relocation, Script, Spec, untyped
from csi_gpu.compiler.gpu import cuda_routines, nvrtc
from csi_gpu.compiler.gpu.cuda_source import ENTRY_POINT
from csi_gpu.compiler.gpu.graphs import Function, Graph
from csi_gpu.compiler.gpu.nvrtc import check

_KEPT = 64  # queues; PyTorch takes its streams from a pool of 32 for each device

_loaded: dict[tuple[type, Any, str], Any] = {}  # by library, device and source


def queue_for(like: Array) -> Queue:
    if is_torch_array(like):
        import torch

        device = like.device
        return _queue(_Tensors, device, torch.cuda.current_stream(device).cuda_stream)
    import cupy

    index = like.device.id
    return _queue(_CuPy, index, cupy.cuda.get_current_stream(index).ptr)


@functools.lru_cache(_KEPT)
def _queue(library: Any, device: Any, stream: int) -> Queue:
    """Making one must not wait for the device: the caller may be capturing this stream."""
    return library(device, stream)


class CudaQueue(Queue):
    """Inside `current`, the thread has the device's context, which a new thread lacks."""

    device: Any
    stream: Any
    launch: Callable[..., Any]  # as cuLaunchKernel

    def __init__(self) -> None:
        self._scratch = threading.local()

    def compiled(self, source: str) -> tuple[Any, Any]:
        """Return the handle of its function, and the module that must outlive that."""
        raise NotImplementedError

    def load(self, source: str) -> Any:
        if (key := (type(self), self.device, source)) not in _loaded:
            _loaded.setdefault(key, self.compiled(source))
        return _loaded[key][0]

    def command(
        self, arguments: routines.Arguments, dtype: np.dtype, rows: int, length: int
    ) -> Command:
        kind: type = type(arguments)
        block = routines.pack(arguments) + struct.pack("2q", rows, length)
        with failure_as_unfused("cuda"):
            handle = self.load(cuda_routines.source(kind, dtype))
        function = Function(handle, offsets=range(0, len(block), 8))
        blocks = cuda_routines.blocks_for(kind, rows, length)
        return Command(function, block, tasks=blocks, work=cuda_routines.THREADS)

    def script(self, commands: Sequence[Command]) -> Script:
        """Launch them one by one in a tight loop. The driver copies their parameters at once."""
        places: list[int] = []  # of every parameter among the words, in bytes
        rows = []
        start = 0
        for command in commands:
            rows.append((command.function.handle, command.tasks, command.work, 8 * len(places)))
            places += [start + offset for offset in command.function.offsets]
            start += len(command.block)
        offsets = np.array(places, np.int64)
        launch = self.launch
        stream = self.stream

        def send(words: np.ndarray, _: Any) -> None:
            pointers = offsets + words.ctypes.data
            first = pointers.ctypes.data
            for handle, blocks, threads, own in rows:
                launch(handle, blocks, 1, 1, threads, 1, 1, 0, stream, first + own, 0)

        return Script(np.frombuffer(b"".join(c.block for c in commands), np.int64), send)

    def graph(self, commands: Sequence[Command], relocations: Sequence[Relocation]) -> Play:
        return Graph(commands, relocations, int(self.stream)).launch

    def graph_scratch(self, size: int) -> Array:
        """Each thread has its own, since a stream's number may stand for one in each thread."""
        if getattr(self._scratch, "size", -1) < size:
            (self._scratch.array,) = self.empty([untyped(size)])
            self._scratch.size = size
        return self._scratch.array


class _CuPy(CudaQueue):
    def __init__(self, device: int, stream: int) -> None:
        import cupy

        super().__init__()
        self.cupy = cupy
        self.device = device
        self.stream = stream
        self.launch = cupy.cuda.driver.launchKernel

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """CuPy's own `Device` sets no device that counts as current already, and so no context."""
        runtime = self.cupy.cuda.runtime
        before = runtime.getDevice()
        runtime.setDevice(self.device)
        try:
            yield
        finally:
            if before != self.device:
                runtime.setDevice(before)

    def compiled(self, source: str) -> tuple[Any, Any]:
        capability = int(self.cupy.cuda.Device(self.device).compute_capability)
        module = self.cupy.cuda.Module()
        module.load(nvrtc.with_cupy(source, capability))
        return module.get_function(ENTRY_POINT).ptr, module

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return [x.data.ptr if x.flags.c_contiguous else 0 for x in arrays]

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return list(itertools.starmap(self.cupy.ndarray, specs))

    def upload(self, values: np.ndarray) -> Array:
        return self.cupy.asarray(values)


class _Tensors(CudaQueue):
    def __init__(self, device: Any, stream: int) -> None:
        import torch
        from cuda.bindings import driver

        super().__init__()
        self.torch = torch
        self.driver = driver
        self.device = device
        self.stream = driver.CUstream(stream)
        names = ("bool", "float32", "float64", "complex64", "complex128")
        # A tensor without numbers makes others twice as quickly as `torch.empty` does.
        self.makers = {
            np.dtype(name): torch.empty(0, dtype=getattr(torch, name), device=device).new_empty
            for name in names
        }
        self.context = _primary_context(device.index or 0)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        with self.torch.cuda.device(self.device):
            check(self.driver.cuCtxSetCurrent(self.context))
            yield

    def compiled(self, source: str) -> tuple[Any, Any]:
        major, minor = self.torch.cuda.get_device_capability()
        code = nvrtc.with_bindings(source, 10 * major + minor)
        module = check(self.driver.cuModuleLoadData(code))
        return check(self.driver.cuModuleGetFunction(module, ENTRY_POINT.encode())), module

    def addresses(self, arrays: Sequence[Array]) -> list[int]:
        return buffers.tensor_addresses(arrays)

    def empty(self, specs: Sequence[Spec]) -> list[Array]:
        return [self.makers[dtype](size=shape) for shape, dtype in specs]

    def starts(self, made: Sequence[Array]) -> list[int]:
        return list(map(self.torch.Tensor.data_ptr, made))

    def upload(self, values: np.ndarray) -> Array:
        return self.torch.from_numpy(values).to(self.device, non_blocking=True)

    def launch(self, *arguments: Any) -> None:
        if (answer := self.driver.cuLaunchKernel(*arguments))[0]:
            check(answer)


@functools.cache
def _primary_context(index: int) -> Any:
    """Return the context in which PyTorch works on that device."""
    from cuda.bindings import driver

    return check(driver.cuDevicePrimaryCtxRetain(check(driver.cuDeviceGet(index))))

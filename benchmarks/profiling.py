"""Measure memory, array operations and waits for the device, for benchmarks and tests."""

import contextlib
import ctypes
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

from array_api_compat import is_numpy_array

from csi_gpu.backends.devices import on_device
from csi_gpu.backends.types import Array, is_cupy_array
from csi_gpu.compiler.base import buffers
from csi_gpu.compiler.base.plan import Plan
from csi_gpu.compiler.cpu.queues import ARRAYS

_WAITS = {"item", "tolist", "numpy", "nonzero", "__bool__", "__int__", "__float__", "__index__"}


def peak_memory(function: Callable[[], Any], like: Array) -> int | None:
    """The most bytes that `function` holds at once on the device of `like`, if that can be told."""
    if is_numpy_array(like):
        buffers.trim(0)
        tracemalloc.start()
        try:
            function()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    if is_cupy_array(like):
        import cupy

        pool = cupy.cuda.MemoryPool()
        with on_device(like), cupy.cuda.using_allocator(pool.malloc):
            function()
            return int(pool.total_bytes())
    if like.device.type != "cuda":
        return _peak_resident(function) if like.device.type == "cpu" else None
    from torch import cuda

    cuda.reset_peak_memory_stats(like.device)
    before = cuda.memory_allocated(like.device)
    function()
    return int(cuda.max_memory_allocated(like.device) - before)


def _peak_resident(function: Callable[[], Any]) -> int | None:
    """PyTorch does not count host memory, but Linux does, to the page."""

    def kilobytes(name: str) -> int:
        return int(Path("/proc/self/status").read_text().split(name)[1].split()[0])

    buffers.trim(0)
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (OSError, AttributeError, TypeError):
        return None
    before = kilobytes("VmRSS:")
    function()
    return 1024 * (kilobytes("VmHWM:") - before)


@dataclass
class Counts:
    operations: int = 0  # those that touch data; views are free
    waits: int = 0  # reads by the host, each of which would wait for a GPU
    plans: int = 0
    planned_launches: int = 0
    single_launches: int = 0


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    """Count what is done to tensors inside the block, and the launches on the CPU."""
    from torch.overrides import TorchFunctionMode
    from torch.utils._python_dispatch import TorchDispatchMode

    counts = Counts()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts.operations += not function.is_view
            return function(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts.waits += getattr(function, "__name__", "") in _WAITS
            return function(*args, **(kwargs or {}))

    def play(plan: Plan, *arguments: Any, original: Any = Plan.play) -> Any:
        counts.plans += 1
        counts.planned_launches += plan.launches
        return original(plan, *arguments)

    launch_singly = type(ARRAYS).submit

    def submit(*arguments: Any, **named: Any) -> None:
        counts.single_launches += 1
        launch_singly(*arguments, **named)

    with (
        Waits(),
        Operations(),
        mock.patch.object(Plan, "play", play),
        mock.patch.object(type(ARRAYS), "submit", submit),
    ):
        yield counts

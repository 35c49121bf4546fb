"""The CPU engine: runs compiled records on NumPy arrays and CPU tensors, over several threads."""

import ctypes
import functools
import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from csi_gpu.backends import buffers, cpu_compiler, elementary, threads
from csi_gpu.backends.cpu_loops import LINES_PER_TASK
from csi_gpu.backends.launch import Launch, Program
from csi_gpu.backends.record import Record
from csi_gpu.backends.symbolic import Recorder
from csi_gpu.backends.trees import Constants
from csi_gpu.backends.types import Array, is_torch_array

NAME = "numba"
_VOXELS_PER_TASK = 4096
_WORK_PER_THREAD = 4_000_000  # voxels × operations; less takes no longer than waking a thread
_WORK_PER_PIECE, _MOST_PIECES = 30_000_000, 16  # several pieces a thread let a quick one do more


def recorder(bits: int) -> Recorder:
    return Recorder(elementary.expansions(bits))


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    loop = {None: "rows", -1: "sweep_along"}.get(launch.axis, "sweep_across")
    compiled = cpu_compiler.compile_record(record, loop, launch.bits, only_if_cached)
    if compiled is None:
        return None
    flat = loop == "rows" and not record.has_neighbours
    real = np.dtype(launch.dtype_name("real"))
    dtypes = [np.dtype(launch.dtype_name(kind)) for kind in record.outputs]
    repeats = 16 if any(symbol.operation == "loop" for symbol in record.symbols) else 1

    def run(launch: Launch) -> list[Array]:
        inputs = [_contiguous(array) for array in launch.arrays]
        outputs = [buffers.empty(launch.shape, dtype) for dtype in dtypes]
        scalars = np.array(launch.scalars, real)
        sizes, tasks = _tasks(launch, loop, flat)
        words = [*sizes, *map(_address, (*inputs, *outputs, scalars))]
        for constants in launch.blocks:
            words += [_address(_typed(constants, real)), constants.values.size]
        block = np.array(words, np.int64)
        work = math.prod(launch.shape) * len(record.symbols) * repeats
        _share(functools.partial(compiled, _address(block)), tasks, work)
        if is_torch_array(launch.arrays[0]):
            import torch

            return [torch.from_numpy(output) for output in outputs]
        return outputs

    return run


def _tasks(launch: Launch, loop: str, flat: bool) -> tuple[tuple[int, ...], int]:
    sizes = launch.sizes()
    if loop == "sweep_along":
        return sizes, math.ceil(sizes[0] / cpu_compiler.vector_width(launch.bits))
    if loop == "sweep_across":
        return sizes, sizes[0] * math.ceil(sizes[2] / LINES_PER_TASK)
    if flat:
        sizes = (sizes[0], 1, 1, _VOXELS_PER_TASK)
    return sizes, math.ceil(sizes[0] / sizes[3])


def _share(run: functools.partial[None], tasks: int, work: int) -> None:
    """Run tasks 0 to `tasks`, over as many threads as the work repays."""
    count = min(tasks, work // _WORK_PER_THREAD)
    if count < 2 or (count := min(count, threads.limit(cpu_compiler.thread_count()))) < 2:
        run(0, tasks)
        return
    pieces = min(tasks, count * max(1, min(_MOST_PIECES, work // (count * _WORK_PER_PIECE))))
    waiting = iter([(tasks * i // pieces, tasks * (i + 1) // pieces) for i in range(pieces)])

    def work_through() -> None:
        for start, stop in waiting:
            run(start, stop)

    others = [_pool(os.getpid()).submit(work_through) for _ in range(count - 1)]
    try:
        work_through()
    finally:  # the arrays must outlive every thread, even after an interrupt
        threads.wait_for(others)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(cpu_compiler.thread_count(), thread_name_prefix="csi_gpu")


def _contiguous(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    return array.resolve_conj().resolve_neg().contiguous()


def _data_field(array: np.ndarray) -> int:
    """`PyArray_DATA`, read from the object itself: several times quicker than `array.ctypes`."""
    return _POINTER.from_address(id(array) + object.__basicsize__).value


_POINTER = ctypes.c_size_t
_PROBE = np.zeros(1)
_DATA_FIELD_WORKS = (
    sys.implementation.name == "cpython" and _data_field(_PROBE) == _PROBE.ctypes.data
)


def _address(array: Array) -> int:
    if isinstance(array, np.ndarray):
        return _data_field(array) if _DATA_FIELD_WORKS else array.ctypes.data
    return int(array.data_ptr())


def _typed(constants: Constants, dtype: np.dtype) -> Array:
    if dtype not in constants.copies:
        constants.copies.setdefault(dtype, constants.values.astype(dtype))
    return constants.copies[dtype]

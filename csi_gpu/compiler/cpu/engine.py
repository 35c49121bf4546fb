"""The CPU engine: runs compiled records on NumPy arrays and CPU tensors, over several threads."""

import ctypes
import functools
import math

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.cpu import buffers, elementary, machine, threads
from csi_gpu.compiler.cpu.loops import LINES_PER_TASK
from csi_gpu.compiler.launch import Launch, Program
from csi_gpu.compiler.record import Record
from csi_gpu.compiler.symbolic import Recorder
from csi_gpu.compiler.trees import Constants

NAME = "llvm"
_VOXELS_PER_TASK = 4096


def recorder(bits: int) -> Recorder:
    return Recorder(elementary.expansions(bits))


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    loop = {None: "rows", -1: "sweep_along"}.get(launch.axis, "sweep_across")
    compiled = machine.compile_record(record, loop, launch.bits, only_if_cached)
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
        threads.share(functools.partial(compiled, _address(block)), tasks, work)
        if is_torch_array(launch.arrays[0]):
            import torch

            return [torch.from_numpy(output) for output in outputs]
        return outputs

    return run


def _tasks(launch: Launch, loop: str, flat: bool) -> tuple[tuple[int, ...], int]:
    sizes = launch.sizes()
    if loop == "sweep_along":
        return sizes, math.ceil(sizes[0] / machine.vector_width(launch.bits))
    if loop == "sweep_across":
        return sizes, sizes[0] * math.ceil(sizes[2] / LINES_PER_TASK)
    if flat:
        sizes = (sizes[0], 1, 1, _VOXELS_PER_TASK)
    return sizes, math.ceil(sizes[0] / sizes[3])


def _contiguous(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    return array.resolve_conj().resolve_neg().contiguous()


def _address(array: Array) -> int:
    if not isinstance(array, np.ndarray):
        return int(array.data_ptr())
    try:  # several times quicker than `array.ctypes`, but only for memory that may be written
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return int(array.ctypes.data)


def _typed(constants: Constants, dtype: np.dtype) -> Array:
    if dtype not in constants.copies:
        constants.copies.setdefault(dtype, constants.values.astype(dtype))
    return constants.copies[dtype]

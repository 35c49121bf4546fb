"""The CPU engine: runs compiled records on NumPy arrays and CPU tensors, over several threads."""

import ctypes
import functools
import math
import struct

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

    is_torch = is_torch_array(launch.arrays[0])
    words = 4 + len(record.inputs) + len(record.outputs) + 1 + 2 * record.blocks
    block = struct.Struct(f"{words}q{record.scalars}{real.char}")  # the scalars follow the words

    def run(launch: Launch) -> list[Array]:
        if is_torch:
            inputs = [x.resolve_conj().resolve_neg().contiguous() for x in launch.arrays]
            addresses = [x.data_ptr() for x in inputs]
        else:
            inputs = list(map(np.ascontiguousarray, launch.arrays))
            addresses = _addresses(inputs)
        outputs = buffers.several(launch.shape, dtypes)
        sizes, tasks = _tasks(launch, loop, flat)
        addresses += _addresses(outputs)
        lengths = [word for c in launch.blocks for word in (_typed(c, real)[1], c.values.size)]
        memory = ctypes.create_string_buffer(block.size)
        start = ctypes.addressof(memory)
        scalars = np.array(launch.scalars, real).tolist()  # too large a number becomes infinite
        block.pack_into(memory, 0, *sizes, *addresses, start + 8 * words, *lengths, *scalars)
        work = math.prod(launch.shape) * len(record.symbols) * repeats
        threads.share(functools.partial(compiled, start), tasks, work)
        if is_torch:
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


def _addresses(arrays: list[Array]) -> list[int]:
    try:  # several times quicker than `array.ctypes`, but only for memory that may be written
        return list(map(ctypes.addressof, map(ctypes.c_char.from_buffer, arrays)))
    except (TypeError, ValueError):
        return [array.ctypes.data for array in arrays]


def _typed(constants: Constants, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """The values at this precision, and their address."""
    if dtype not in constants.copies:
        values = constants.values.astype(dtype)
        constants.copies.setdefault(dtype, (values, values.ctypes.data))
    return constants.copies[dtype]

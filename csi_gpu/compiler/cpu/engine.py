"""The CPU engine: runs compiled records on NumPy arrays and CPU tensors, over several threads."""

import ctypes
import functools
import itertools
import math
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.base import buffers, threads
from csi_gpu.compiler.base.launch import Launch, Program, sizes_of
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.base.trees import Constants
from csi_gpu.compiler.cpu import elementary, machine
from csi_gpu.compiler.cpu.loops import LINES_PER_TASK, SIZES

NAME = "llvm"
_VOXELS_PER_TASK = 4096
_AHEAD, _FURTHEST_AHEAD = 64, 1024  # voxels by which prefetching runs ahead
_ROWS_OF_A_LOOP = 16  # a guess, for sharing out the work
_PLANS_KEPT = 32  # shapes for each kernel; one job has under ten


def recorder(bits: int) -> Recorder:
    return Recorder(elementary.expansions(bits))


class _Tiling(NamedTuple):
    """What follows from the shape of a launch."""

    sizes: tuple[int, ...]  # the first words of the block
    tasks: int
    work: int
    outputs: list[tuple[tuple[int, ...], np.dtype]]
    planes: list[tuple[int, int]] | None  # the array and offset of each, if any are stacked
    empty: Callable[[tuple[int, ...], np.dtype], np.ndarray]


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    loop = {None: "rows", -1: "sweep_along"}.get(launch.axis, "sweep_across")
    compiled = machine.compile_record(record, loop, launch.bits, only_if_cached)
    if compiled is None:
        return None
    real, is_torch = np.dtype(launch.dtype_name("real")), is_torch_array(launch.arrays[0])
    dtypes = [np.dtype(launch.dtype_name(array.kind)) for array in record.arrays]
    plan_for = functools.lru_cache(_PLANS_KEPT)(functools.partial(_plan, record, dtypes, real))
    words = SIZES + len(record.inputs) + len(record.outputs) + 2 * record.blocks
    pack = struct.Struct(f"{words}q{record.scalars}d").pack
    state = slice(1, 1 + len(record.outputs))  # of a revision

    def run(launch: Launch) -> list[Array]:
        inputs, scalars, blocks, shape, _, axis, reverse = launch
        plan = plan_for(shape, axis, reverse)
        inputs, addresses = _of_tensors(inputs) if is_torch else _of_arrays(inputs)
        if record.is_revision:
            outputs, starts = inputs[state], addresses[state]
        else:
            outputs = list(itertools.starmap(plan.empty, plan.outputs))
            starts = _addresses(outputs)
        addresses += [starts[i] + offset for i, offset in plan.planes] if plan.planes else starts
        for constants in blocks:
            addresses += (constants.copies.get(real) or _typed(constants, real))[1]
        block = pack(*plan.sizes, *addresses, *scalars)

        def run_tasks(start: int, stop: int, _kept: object = (inputs, outputs, blocks)) -> None:
            compiled(block, start, stop)

        threads.share(run_tasks, plan.tasks, plan.work)
        if is_torch and not record.is_revision:
            import torch

            return list(map(torch.from_numpy, outputs))
        return outputs

    return run


def _plan(
    record: Record,
    dtypes: list[np.dtype],
    real: np.dtype,
    shape: tuple[int, ...],
    axis: int | None,
    reverse: bool,
) -> _Tiling:
    items = shape[0] if record.is_itemwise else 1
    sizes = sizes_of((shape[0] // items, *shape[1:]), axis, reverse)
    if axis == -1:
        tasks = math.ceil(sizes[0] / machine.vector_width(8 * real.itemsize))
    elif axis is not None:
        tasks = sizes[0] * math.ceil(sizes[2] / LINES_PER_TASK)
    else:
        sizes = sizes if record.needs_position else (sizes[0], 1, 1, _VOXELS_PER_TASK)
        tasks = math.ceil(sizes[0] / sizes[3])
    outputs, planes, voxels = [], [], math.prod(shape)
    for i, ((_, count, is_summed), dtype) in enumerate(zip(record.arrays, dtypes, strict=True)):
        plane = (items, tasks) if is_summed else shape
        outputs.append(((count, *plane) if count else plane, dtype))
        planes += [(i, k * math.prod(plane) * dtype.itemsize) for k in range(count or 1)]
    # One row further on, a guarded kernel is likely to need the same voxels again.
    ahead = max(shape[-1], _AHEAD) if shape[-1] <= _FURTHEST_AHEAD else _AHEAD
    return _Tiling(
        sizes=(*sizes, tasks, voxels // items, ahead),
        tasks=items * tasks,
        work=voxels * len(record.symbols) * (_ROWS_OF_A_LOOP if record.uses("loop") else 1),
        outputs=outputs,
        planes=planes if len(planes) > len(outputs) else None,
        empty=buffers.allocator_for(voxels),
    )


def _of_tensors(tensors: list[Array]) -> tuple[list[Array], list[int]]:
    tensors = [x.resolve_conj().resolve_neg().contiguous() for x in tensors]
    return tensors, [x.data_ptr() for x in tensors]


def _of_arrays(arrays: list[Array]) -> tuple[list[Array], list[int]]:
    """The arrays in C order, and their addresses."""
    try:
        return arrays, _addresses(arrays)
    except (TypeError, ValueError, BufferError):
        arrays = list(map(buffers.compact, arrays))
        return arrays, [array.ctypes.data for array in arrays]


def _addresses(arrays: list[Array]) -> list[int]:
    """Several times quicker than `array.ctypes`, but only for writable memory in C order."""
    return list(map(ctypes.addressof, map(ctypes.c_char.from_buffer, arrays)))


def _typed(constants: Constants, dtype: np.dtype) -> tuple[np.ndarray, list[int]]:
    """The values at this precision, with their address and count."""
    values = constants.values.astype(dtype)
    words = [*(_addresses([values]) if values.size else [0]), values.size]
    return constants.copies.setdefault(dtype, (values, words))

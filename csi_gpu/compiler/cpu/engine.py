"""The CPU engine: runs compiled records on NumPy arrays and CPU tensors, over several threads."""

import functools
import math
import struct
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array, is_torch_array
from csi_gpu.compiler.base.launch import Launch, Program, sizes_of
from csi_gpu.compiler.base.queue import Command, Queue, Spec
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.base.trees import halve
from csi_gpu.compiler.cpu import elementary, machine, queues
from csi_gpu.compiler.cpu.loops import LINES_PER_TASK, SIZES

NAME = "llvm"
_VOXELS_PER_TASK = 4096
_AHEAD = 64  # voxels by which prefetching runs ahead
_FURTHEST_AHEAD = 1024
_ROWS_OF_A_LOOP = 16  # a guess, for sharing out the work
_TILINGS_KEPT = 32  # shapes for each kernel; one job has under ten


def recorder(bits: int) -> Recorder:
    return Recorder(elementary.expansions(bits))


def queue_for(like: Array) -> Queue:
    return queues.tensors() if is_torch_array(like) else queues.ARRAYS


class _Tiling(NamedTuple):
    """What follows from the shape of a launch."""

    sizes: tuple[int, ...]  # the first words of the block
    tasks: int
    work: int
    outputs: list[Spec]
    planes: list[tuple[int, int]] | None  # the array and offset of each, if any are stacked


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    loop = {None: "rows", -1: "sweep_along"}.get(launch.axis, "sweep_across")
    compiled = machine.compile_record(record, loop, launch.bits, only_if_cached)
    if compiled is None:
        return None
    real = np.dtype(launch.dtype_name("real"))
    dtypes = [np.dtype(launch.dtype_name(array.kind)) for array in record.arrays]
    tiling_for = functools.lru_cache(_TILINGS_KEPT)(
        functools.partial(_tiling, record, dtypes, real)
    )
    words = SIZES + len(record.inputs) + len(record.outputs) + 2 * record.blocks
    pack = struct.Struct(f"{words}q{record.scalars}d").pack

    def run(launch: Launch) -> list[Array]:
        inputs, scalars, blocks, shape, _, axis, reverse, queue = launch
        sizes, tasks, work, specs, planes = tiling_for(shape, axis, reverse)
        inputs, addresses = queue.located(inputs)
        if record.is_revision:
            outputs = inputs[record.state]
            starts = addresses[record.state]
        else:
            outputs = queue.empty(specs)
            starts = queue.addresses(outputs)
        addresses += [starts[i] + offset for i, offset in planes] if planes else starts
        numbers = [queue.numbers(constants, real) for constants in blocks]
        for found in numbers:
            addresses += found[1:]
        command = Command(compiled, pack(*sizes, *addresses, *scalars), tasks, work)
        queue.submit(command, (inputs, outputs, numbers))
        return outputs

    return run


def _tiling(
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
    written = halve(shape, record.thinned)
    if record.thinned:
        tasks = math.prod(written[:-1]) // items
    outputs = []
    planes = []
    voxels = math.prod(shape)
    for i, ((_, count, is_summed), dtype) in enumerate(zip(record.arrays, dtypes, strict=True)):
        plane = (items, tasks) if is_summed else written
        outputs.append(((count, *plane) if count else plane, dtype))
        planes += [(i, k * math.prod(plane) * dtype.itemsize) for k in range(count or 1)]
    # One row further on, a guarded kernel is likely to need the same voxels again.
    ahead = max(shape[-1], _AHEAD) if shape[-1] <= _FURTHEST_AHEAD else _AHEAD
    ahead *= 2 if -2 in record.thinned else 1
    return _Tiling(
        sizes=(*sizes, tasks, voxels // items, ahead),
        tasks=items * tasks,
        work=math.prod(written)
        * len(record.symbols)
        * (_ROWS_OF_A_LOOP if record.uses("loop") else 1),
        outputs=outputs,
        planes=planes if len(planes) > len(outputs) else None,
    )

"""The CUDA engine: runs one generated source on CuPy arrays and on CUDA tensors."""

import itertools
import math
import struct

import numpy as np

from csi_gpu.backends.devices import numpy_dtype
from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.launch import Launch, Program
from csi_gpu.compiler.base.queue import Command, Queue
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.gpu import queues
from csi_gpu.compiler.gpu.cuda_source import (
    SUMMING_THREADS,
    block_shape,
    by_value,
    row_sums_source,
    source,
)

NAME = "cuda"
_LONGEST_PIECE = 64 * SUMMING_THREADS
queue_for = queues.queue_for


def recorder(bits: int) -> Recorder:
    return Recorder()


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    """NVRTC is quick beside eager launches, so even a small job compiles."""
    text, counts = source(record, launch.bits, launch.axis == -1), by_value(record, launch.bits)
    real, (served, threads) = np.dtype(launch.dtype_name("real")), block_shape(launch.axis)
    layout, offsets = _parameters(record, counts, real)

    def run(launch: Launch) -> list[Array]:
        queue, specs = launch.queue, launch.gpu_outputs(record)
        with queue.current():
            inputs, addresses = queue.located(launch.arrays)
            outputs = inputs[record.state] or queue.empty(specs)
            for start, (_, count, _), (shape, dtype) in zip(
                queue.addresses(outputs), record.arrays, specs, strict=True
            ):
                size = math.prod(shape) // (count or 1) * dtype.itemsize
                addresses += [start + plane * size for plane in range(count or 1)]
            *sizes, lines = launch.gpu_sizes(record)
            values, kept = [*sizes, *addresses, *launch.scalars], []
            for block, constants in enumerate(launch.blocks):
                if block in counts:
                    values.append(constants.values[: counts[block]].astype(real).tobytes())
                else:
                    kept.append(queue.numbers(constants, real))
                    values += kept[-1][1:]
            function = queues.Function(queue.load(text), offsets)
            block_count = math.ceil(lines / served)
            queue.submit(Command(function, layout.pack(*values), block_count, threads), kept)
        return outputs

    return run


def row_sums(rows: Array, queue: Queue) -> Array:
    """Over the last axis, which is kept. The library's own sum would interrupt a plan."""
    (*shape, length), dtype = rows.shape, numpy_dtype(rows)
    pieces = math.ceil(length / _LONGEST_PIECE)
    with queue.current():
        kept, (start,) = queue.located([rows])
        (sums,) = made = queue.empty([((*shape, pieces), dtype)])
        function = queues.Function(queue.load(row_sums_source(8 * dtype.itemsize)), [0, 8, 16, 24])
        block = struct.pack("4q", start, *queue.addresses(made), length, pieces)
        queue.submit(Command(function, block, math.prod(shape) * pieces, SUMMING_THREADS), kept)
    return sums if pieces == 1 else row_sums(sums, queue)


def _parameters(
    record: Record, counts: dict[int, int], real: np.dtype
) -> tuple[struct.Struct, list[int]]:
    """How they are packed, each in whole words, and where each starts."""
    forms = ["q"] * (5 + len(record.inputs) + len(record.outputs))
    forms += ["f4x" if real.itemsize == 4 else "d"] * record.scalars
    for block in range(record.blocks):
        words = math.ceil(counts.get(block, 0) * real.itemsize / 8)
        forms += [f"{8 * words}s"] if words else ["q", "q"]
    offsets = itertools.accumulate(map(struct.calcsize, forms[:-1]), initial=0)
    return struct.Struct("".join(forms)), list(offsets)

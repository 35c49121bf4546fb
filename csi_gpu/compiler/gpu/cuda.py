"""The CUDA engine: runs one generated source on CuPy arrays and on CUDA tensors."""

import itertools
import math
import struct

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.launch import Launch, Program
from csi_gpu.compiler.base.queue import Command, bytes_of
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.gpu import queues
from csi_gpu.compiler.gpu.cuda_source import block_count, block_size, by_value, source
from csi_gpu.compiler.gpu.graphs import Function

NAME = "cuda"
queue_for = queues.queue_for


def recorder(bits: int) -> Recorder:
    return Recorder()


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    """NVRTC is quick beside eager launches, so even a small job compiles."""
    text = source(record, launch.bits, launch.axis == -1)
    counts = by_value(record, launch.bits)
    real = np.dtype(launch.dtype_name("real"))
    threads = block_size(launch.axis)
    layout, offsets = _parameters(record, counts, real)

    def run(launch: Launch) -> list[Array]:
        queue = launch.queue
        items = launch.shape[0]
        *sizes, lines = launch.gpu_sizes(record)
        blocks = block_count(record, launch.axis, items, lines)
        specs = launch.gpu_outputs(record, partial_sums=(items, blocks // items))
        with queue.current():
            inputs, addresses = queue.located(launch.arrays)
            outputs = inputs[record.state] or queue.empty(specs)
            starts = queue.addresses(outputs)
            for start, array, spec in zip(starts, record.arrays, specs, strict=True):
                size = bytes_of(spec)
                addresses += range(start, start + size, size // (array.planes or 1))
            values = [*sizes, *addresses, *launch.scalars]
            kept = []
            for block, constants in enumerate(launch.blocks):
                if block in counts:
                    values.append(constants.values[: counts[block]].astype(real).tobytes())
                else:
                    kept.append(queue.numbers(constants, real))
                    values += kept[-1][1:]
            function = Function(queue.load(text), offsets)
            queue.submit(Command(function, layout.pack(*values), blocks, threads), kept)
        return outputs

    return run


def _parameters(
    record: Record, counts: dict[int, int], real: np.dtype
) -> tuple[struct.Struct, list[int]]:
    """Say how they are packed, each in whole words, and where each starts."""
    forms = ["q"] * (5 + len(record.inputs) + len(record.outputs))
    forms += ["f4x" if real.itemsize == 4 else "d"] * record.scalars
    for block in range(record.blocks):
        words = math.ceil(counts.get(block, 0) * real.itemsize / 8)
        forms += [f"{8 * words}s"] if words else ["q", "q"]
    offsets = itertools.accumulate(map(struct.calcsize, forms[:-1]), initial=0)
    return struct.Struct("".join(forms)), list(offsets)

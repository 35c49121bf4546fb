"""Keep a graph's small arrays at fixed addresses, by copying them in before it and out after it.

A graph holds addresses by value, and updating a node takes the host as long as launching it. With
the small arrays in the queue's own scratch, a new play updates only these copies, and the launches
that touch large arrays.
"""

from collections.abc import Sequence

import numpy as np

from csi_gpu.compiler.base.packing import is_small
from csi_gpu.compiler.base.queue import bytes_of
from csi_gpu.compiler.base.routines import MOST_TRANSFERS, Transfers
from csi_gpu.compiler.base.trace import Buffer, Placeholder, Trace


def copy_in(trace: Trace, inputs: Sequence[Placeholder]) -> list[Placeholder]:
    """Return what the stage is to see of its inputs."""
    small = [x.buffer for x in inputs if x.address and is_small(x.buffer.spec)]
    return _move(trace, inputs, small)


def copy_out(trace: Trace, results: Sequence[Placeholder]) -> list[Placeholder]:
    """Return what the caller is to get of the results."""
    small = {x.buffer.number: x.buffer for x in results if is_small(x.buffer.spec)}
    return _move(trace, results, [buffer for buffer in small.values() if buffer.is_dense])


def _move(trace: Trace, views: Sequence[Placeholder], buffers: list[Buffer]) -> list[Placeholder]:
    copies = {buffer.number: trace.placeholder(buffer.spec).buffer for buffer in buffers}
    for first in range(0, len(buffers), MOST_TRANSFERS):
        some = buffers[first : first + MOST_TRANSFERS]
        unused = [0] * (MOST_TRANSFERS - len(some))
        sizes = [bytes_of(buffer.spec) for buffer in some]
        transfers = Transfers(
            sources=(*(buffer.address for buffer in some), *unused),
            targets=(*(copies[buffer.number].address for buffer in some), *unused),
            sizes=(*sizes, *unused),
        )
        trace.submit(trace.command(transfers, np.dtype(bool), len(some), max(sizes)), kept=None)
    return [x.moved_to(copies[x.buffer.number]) if x.buffer.number in copies else x for x in views]

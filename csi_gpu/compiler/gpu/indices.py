"""A voxel's place in its arrays, as text for CUDA and Triton, which differ in how they divide.

The sizes along z, y and x are n1, n2 and n3. No index is negative where it is used.
"""

from collections.abc import Sequence

from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import NO_OFFSET

_AXES = (-3, -2, -1)


def place(record: Record, thread: str, over: str) -> dict[str, str]:
    """Write the definitions of `at`, the index of that thread's voxel, and of its coordinates."""
    if not record.needs_position:
        return {"at": thread}
    nz, ny, nx = _sizes(record.thinned, over)
    found = {
        "x": f"{thread} % {nx}",
        "y": f"{thread} {over} {nx} % {ny}",
        "z": f"{thread} {over} ({nx} * {ny}) % {nz}",
    }
    for axis in record.thinned:
        found["zyx"[axis]] += " * 2"
    if record.thinned or record.coarse_axes:
        found["volume"] = f"{thread} {over} ({nx} * {ny} * {nz})"
    found["at"] = "((volume * n1 + z) * n2 + y) * n3 + x" if record.thinned else thread
    return found


def neighbour(record: Record, slot: int, offset: tuple[int, int, int], over: str) -> str:
    """Return the index, in that input, of the voxel at `offset` from `at`."""
    if slot not in record.coarse_inputs:
        return "at" if offset == NO_OFFSET else "(at + ({} * n2 + {}) * n3 + {})".format(*offset)
    index = "volume"
    sizes = _sizes(record.coarse_axes, over)
    for axis, name, step, size in zip(_AXES, "zyx", offset, sizes, strict=True):
        halving = f" {over} 2" if axis in record.coarse_axes else ""
        index = f"({index} * {size} + ({name} + {step}){halving})"
    return index


def _sizes(halved: Sequence[int], over: str) -> list[str]:
    return [f"((n{4 + axis} + 1) {over} 2)" if axis in halved else f"n{4 + axis}" for axis in _AXES]

"""Time a call on any device: its first run, and its warm ones."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from csi_gpu.backends.devices import synchronize
from csi_gpu.backends.types import Array
from csi_gpu.compiler import policy


class Timing(NamedTuple):
    seconds: float  # the median of the warm runs
    first_seconds: float
    compile_seconds: float  # in the first run: compiling, or loading from the cache
    engine: str
    fallbacks: list[str]  # why plans or graphs were not used
    value: Any


def measure(
    function: Callable[[], Any], like: Array, repeats: int, patience: float = math.inf
) -> Timing:
    """Time `function` until the device of `like` has finished.

    The second run makes the plans, so the warm ones come after it. They stop once `patience`
    seconds have passed since the first, and then the second may have to stand in for them.
    """
    times = []
    deadline = math.inf
    with policy.job(policy.SMALL_JOB + 1) as job:
        for run in range(2 + repeats):
            value = None  # or two results would lie in memory
            synchronize(like)
            start = time.perf_counter()
            value = function()
            synchronize(like)
            end = time.perf_counter()
            times.append(end - start)
            if end > deadline:
                break
            if not run:
                deadline = end + patience
    return Timing(
        seconds=statistics.median(times[2:] or times[1:]),
        first_seconds=times[0],
        compile_seconds=job.compile_seconds,
        engine=job.engine,
        fallbacks=sorted(job.fallbacks),
        value=value,
    )


def size_name(shape: Sequence[int]) -> str:
    """Write it as x, y and z."""
    return "x".join(map(str, shape[::-1]))

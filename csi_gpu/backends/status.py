"""Say how kernels would run on a device."""

import numpy as np

from csi_gpu.backends import policy, threads
from csi_gpu.backends.fusion import kernel
from csi_gpu.backends.selection import Target, place
from csi_gpu.backends.types import Array, Namespace


@kernel
def _probe(xp: Namespace, x: Array) -> Array:
    return x + x


def engine_status(target: Target) -> str:
    """Found by running a tiny kernel, since only that proves that a compiler works."""
    with policy.fusion(policy.switch() is not False), policy.job(1) as job:
        _probe(place(np.ones(4, np.float32), target.backend, target.device))
    if not job.fused:
        return f"kernels run {job.engine}"
    if job.engine != "numba":
        return f"kernels fused by {job.engine}"
    from csi_gpu.backends.cpu_compiler import thread_count

    return f"kernels fused by numba, threads: {threads.limit(thread_count())}"

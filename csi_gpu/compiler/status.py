"""Say how kernels would run on a device."""

import numpy as np

from csi_gpu.backends.selection import Target, place
from csi_gpu.backends.types import Namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.base import threads
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import Plane


@kernel
def _probe(xp: Namespace, x: Plane) -> Plane:
    return x + x


def engine_status(target: Target) -> str:
    """Run a tiny kernel, since only that proves that a compiler works."""
    with policy.fusion(policy.switch() is not False), policy.job(1) as job:
        _probe(place(np.ones(4, np.float32), target.backend, target.device))
    if not job.fused:
        return f"kernels run {job.engine}"
    if target.device == "cpu":
        return f"kernels fused by {job.engine}, threads: {threads.available()}"
    return f"kernels fused by {job.engine}"

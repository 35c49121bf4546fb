"""The host's share of a call on a GPU, as `jobs` answers. These are never a GPU's times.

A call runs on the tests' stand-in for the driver, and what the host reads is taped. Then the driver
launches nothing, its own time is taken off, and the host reads from the tape.
"""

import contextlib
import copy
import functools
import itertools
import json
import os
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import csi_gpu

ROOT = Path(__file__).parents[1]
TIMES = 1.2e-3 + 1e-3 * np.arange(6)
SHAPE = (3, 18, 21)
CALLS = 20
READS = ("get", "numpy", "item", "tolist", "__bool__", "__int__", "__float__")


@contextlib.contextmanager
def reading(kind, through):
    """Pass every value that the host reads from arrays of this kind through a function."""

    def patched(name):
        read = getattr(kind, name)
        return mock.patch.object(kind, name, lambda *a, **named: through(read(*a, **named)))

    with contextlib.ExitStack() as patches:
        for name in filter(functools.partial(hasattr, kind), READS):
            patches.enter_context(patched(name))
        yield


def taped(echoes):
    """Return a call, what the host reads in it, and its PDFF."""
    call = functools.partial(csi_gpu.separate, echoes, TIMES, 3.0)
    tape = []
    call()
    call()
    with reading(type(echoes), lambda value: tape.append(copy.copy(value)) or value):
        result = call()
    assert result.engine == "cuda"
    return SimpleNamespace(call=call, kind=type(echoes), tape=tape, pdff=result.pdff.tolist())


def timed(job, driver):
    """Each result is held during the next call, as in a user's loop."""
    played = itertools.cycle(job.tape)
    with reading(job.kind, lambda _: copy.copy(next(played))), driver.idle():
        last = job.call()
        start = time.perf_counter() - driver.seconds
        for _ in range(CALLS):
            last = job.call()  # noqa: F841
        return (time.perf_counter() - driver.seconds - start) / CALLS


def as_cupy(echoes):
    import cupy

    return cupy.asarray(echoes)


def as_cuda_tensor(echoes):
    """A tensor on the host, which takes the route of one on a GPU."""
    import cupy
    import torch

    from csi_gpu.compiler import engines

    engines._torch_engine = lambda arrays: "gpu.cuda"
    torch.cuda.device = contextlib.nullcontext
    torch.cuda.synchronize = cupy.cuda.runtime.deviceSynchronize
    torch.cuda.get_device_capability = lambda: (8, 0)
    torch.cuda.current_stream = lambda *_: SimpleNamespace(cuda_stream=0)
    torch.empty = torch.zeros  # what nothing wrote may serve as an index
    return torch.tensor(echoes)


def main():
    sys.path.append(str(ROOT))
    from tests.stand_in import driver

    warnings.simplefilter("ignore")
    (folder := ROOT / ".pytest_cache/d/stand-in").mkdir(parents=True, exist_ok=True)
    driver.install(folder)
    truth = csi_gpu.phantoms.body(SHAPE)
    echoes = truth.echoes(csi_gpu.SignalModel(TIMES, 3.0), snr=50)
    libraries = {"CuPy": as_cupy, "PyTorch": as_cuda_tensor}
    job_for = functools.cache(lambda name: taped(libraries[name](echoes)))
    for line in sys.stdin:
        if line.strip() == "names":
            print(json.dumps(list(libraries)), flush=True)
            continue
        with csi_gpu.fusion(True):
            job = job_for(line.strip())
            seconds = timed(job, driver)
        error = 100 * np.abs(np.array(job.pdff) - truth.pdff)[truth.mask].mean()
        print(
            json.dumps({"seconds": seconds, "measure": "PDFF error", "quality": error}), flush=True
        )


if __name__ == "__main__":
    main()
    os._exit(0)  # or CuPy would free its memory after the driver has gone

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
TIMES, SHAPE, CALLS = 1.2e-3 + 1e-3 * np.arange(6), (3, 18, 21), 20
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


def timed(call, kind, driver):
    tape = []
    with reading(kind, lambda value: tape.append(copy.copy(value)) or value):
        result = call()
    played = itertools.cycle(tape)
    with reading(kind, lambda _: copy.copy(next(played))), driver.idle():
        start = time.perf_counter() - driver.seconds
        for _ in range(CALLS):
            call()
        return result, (time.perf_counter() - driver.seconds - start) / CALLS


def as_cupy(echoes):
    import cupy

    return cupy.asarray(echoes)


def as_cuda_tensor(echoes):
    """A tensor on the host, which takes the route of one on a GPU."""
    import torch

    from csi_gpu.compiler import engines

    engines._torch_engine = lambda arrays: "gpu.cuda"
    torch.cuda.device, torch.cuda.synchronize = contextlib.nullcontext, lambda: None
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
    truth, libraries = csi_gpu.phantoms.body(SHAPE), {"CuPy": as_cupy, "PyTorch": as_cuda_tensor}
    for line in sys.stdin:
        if line.strip() == "names":
            print(json.dumps(list(libraries)), flush=True)
            continue
        echoes = libraries[line.strip()](truth.echoes(csi_gpu.SignalModel(TIMES, 3.0), snr=50))
        call = functools.partial(csi_gpu.separate, echoes, TIMES, 3.0)
        with csi_gpu.fusion(True):
            call()
            result, seconds = timed(call, type(echoes), driver)
        assert result.engine == "cuda"
        error = 100 * np.abs(np.array(result.pdff.tolist()) - truth.pdff)[truth.mask].mean()
        answer = {"seconds": seconds, "measure": "PDFF error", "quality": error}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
    os._exit(0)  # or CuPy would free its memory after the driver has gone

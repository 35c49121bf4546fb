"""The host's share of a call on a GPU, as `jobs` answers. These are never a GPU's times.

The call runs on the tests' stand-in for the driver, and all time inside that is taken off.
"""

import contextlib
import json
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import csi_gpu

ROOT = Path(__file__).parents[1]
TIMES, SHAPE, CALLS = 1.2e-3 + 1e-3 * np.arange(6), (3, 18, 21), 3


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
        start = time.perf_counter() - driver.seconds
        with csi_gpu.fusion(True):
            results = [csi_gpu.separate(echoes, TIMES, 3.0) for _ in range(CALLS)]
        seconds = (time.perf_counter() - driver.seconds - start) / CALLS
        assert results[-1].engine == "cuda"
        error = 100 * np.abs(np.array(results[-1].pdff.tolist()) - truth.pdff)[truth.mask].mean()
        answer = {"seconds": seconds, "measure": "PDFF error", "quality": error}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()

"""The jobs that `against` times: one name in and one answer out on each line.

This runs as a script beside any release, so it uses public names only.
"""

import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import csi_gpu
from csi_gpu import phantoms

TIMES = 1.2e-3 + 1e-3 * np.arange(6)
VOLUME = (64, 256, 256)
LIVER = 4
_CASES = ("12_ISMRM", "13", "17_ISMRM")


@functools.cache
def body(shape):
    truth = phantoms.body(shape, field_span=900 if shape[-1] > 16 else 300)
    return truth, truth.echoes(csi_gpu.SignalModel(TIMES, 3.0), snr=50)


def separating(shape, calls=1, from_truth=False, masked=False, **options):
    truth, echoes = body(shape)
    if masked:
        options["mask"] = truth.labels == LIVER
    if from_truth:
        options["initial_fieldmap"] = truth.fieldmap.astype(np.float32)

    def error(result):
        return 100 * np.abs(result.pdff - truth.pdff)[options.get("mask", truth.mask)].mean()

    return (lambda: csi_gpu.separate(echoes, TIMES, 3.0, **options)), calls, "PDFF error", error


def bipolar(shape):
    """With a phase between the readouts that runs from 0.1 to 0.7 rad across the image."""
    truth, echoes = body(shape)
    phase = np.multiply.outer((-1) ** np.arange(len(TIMES)), np.linspace(0.1, 0.7, shape[-1]))
    echoes = echoes * np.exp(1j * phase[:, None, :]).astype(echoes.dtype)

    def error(result):
        return 100 * np.abs(result.pdff - truth.pdff)[truth.mask].mean()

    return (lambda: csi_gpu.separate(echoes, TIMES, 3.0, bipolar=True)), 3, "PDFF error", error


def as_batch(shape):
    truth, echoes = body(shape)

    def error(result):
        return 100 * np.abs(result.pdff[:, 0] - truth.pdff)[truth.mask].mean()

    return (lambda: csi_gpu.separate(echoes[:, :, None], TIMES, 3.0)), 1, "PDFF error", error


def first_call(echoes):
    """A whole process with an empty cache."""
    script = f"""if True:
        import numpy as np, csi_gpu
        times, truth = 1.2e-3 + 1e-3 * np.arange({echoes}), csi_gpu.phantoms.body((4, 32, 32))
        with csi_gpu.fusion(True):
            found = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(times, 3), 50), times, 3)
        print(100 * np.abs(found.pdff - truth.pdff)[truth.mask].mean())"""

    def work():
        with tempfile.TemporaryDirectory() as cache:
            settings = os.environ | {"CSI_GPU_CACHE_DIR": cache}
            return subprocess.check_output([sys.executable, "-P", "-c", script], env=settings)

    return work, 1, "PDFF error", float


def challenge(folder):
    paths = [folder / "challenge" / f"{name}.mat" for name in _CASES]
    scans = list(map(csi_gpu.load, paths))
    fields = loadmat(paths[0])["imDataParams"][0, 0]

    def work():
        return [
            csi_gpu.separate(s.echoes, s.echo_times, s.field_strength, voxel_size=(5, 1.5, 1.5))
            for s in scans
        ]

    def score(results):
        water, fat = np.abs(results[0].concentrations)
        errors = np.abs(fat / (water + fat + 1e-30) - fields["ref"].T)
        return 100 * np.mean(errors[fields["eval_mask"].T > 0] < 0.1)

    return work, 1, "score on case 12", score


def command(folder, is_cold):
    """A whole process, picture included. Every cold one starts with empty caches."""
    home = tempfile.TemporaryDirectory()
    scan = folder / "challenge" / "17_ISMRM.mat"
    runs = itertools.count()

    def work():
        cache = f"{home.name}/cache{next(runs) * is_cold}"
        words = ["separate", scan, "-o", f"{home.name}/maps", "--overwrite", "--quiet"]
        subprocess.run(
            [sys.executable, "-P", "-m", "csi_gpu", *words],
            env=os.environ | dict.fromkeys(("CSI_GPU_CACHE_DIR", "NUMBA_CACHE_DIR"), cache),
            check=True,
            capture_output=True,
        )
        return f"{home.name}/maps"

    return work, 1, "median PDFF", lambda maps: 100 * np.median(csi_gpu.load_result(maps).pdff)


def projection(shape, bound, noise, span=900):
    random = np.random.default_rng(0)
    smooth = phantoms.body(shape, field_span=span).fieldmap
    field = (smooth + noise * random.standard_normal(shape)).astype(np.float32)

    def excess(x):
        steps = (np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim))
        return max(np.sqrt(sum(step**2 for step in steps)).max() - bound, 0)

    return (lambda: csi_gpu.project_gradient_bound(field, bound)), 1, "excess, Hz", excess


def jobs(data):
    found = {
        "16x16": lambda: separating((16, 16), calls=20),
        "128x128": lambda: separating((128, 128), calls=5),
        "bipolar": lambda: bipolar((128, 128)),
        "small volume": lambda: separating((32, 128, 128)),
        "batch": lambda: as_batch((32, 128, 128)),
        "first call": lambda: first_call(24),
        "256x256x32": lambda: separating((32, 256, 256)),
        "volume": lambda: separating(VOLUME),
        "masked volume": lambda: separating(VOLUME, masked=True),
        "initial_fieldmap": lambda: separating(VOLUME, from_truth=True),
        "gradient_bound": lambda: separating((16, 256, 256), gradient_bound=30.0),
        "projection": lambda: projection(VOLUME, 30.0, 15.0),
        "tight projection": lambda: projection((16, 96, 96), 8.0, 15.0, span=300),
        "steep projection": lambda: projection((8, 32, 32), 6.0, 15.0, span=300),
        "idle projection": lambda: projection(VOLUME, 60.0, 3.0),
    }
    on_scans = {
        "challenge": lambda: challenge(Path(data)),
        "cold command": lambda: command(Path(data), is_cold=True),
        "warm command": lambda: command(Path(data), is_cold=False),
    }
    return found | (on_scans if data else {})


def main():
    warnings.simplefilter("ignore")
    known = {name: functools.cache(make) for name, make in jobs(sys.argv[1]).items()}
    for line in sys.stdin:
        if line.strip() == "names":
            print(json.dumps(list(known)), flush=True)
            continue
        work, calls, measure, quality = known[line.strip()]()
        start = time.perf_counter()
        with csi_gpu.fusion(True):
            for _ in range(calls):
                value = work()
        seconds = (time.perf_counter() - start) / calls
        answer = {"seconds": seconds, "measure": measure, "quality": float(quality(value))}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()

"""`reconstruct` against its rivals on real anatomy, and on a simulated liver with known truth."""

import functools
import importlib.util
import shutil
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits

import csi_gpu
from benchmarks import acquisitions, datasets, kspace, reconstructors, volumes
from benchmarks.acquisitions import Acquisition
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.rivals import NO_DATA
from csi_gpu.benchmarking.report import Row
from csi_gpu.compiler.base import threads

_NOISE = 0.024  # of bright tissue, in each real component
_SCANS = {"17": datasets.CHALLENGE["17"], "12": datasets.CHALLENGE["12"], "thigh": datasets.THIGH}
_SAMPLINGS = {"lines": 4, "points": 8, "radial": 8}
_WEIGHT_STEP = 2.0
_CALIBRATION = 14  # samples along each axis


class _Rival(NamedTuple):
    reconstruct: Callable[[Acquisition, float], np.ndarray]
    first_weight: float


class _Trial(NamedTuple):
    error: float
    seconds: float


def run(bench: Bench) -> Tables:
    title = "Reconstruction: mean PDFF error in points, one thread"
    if not all(map(importlib.util.find_spec, ("finufft", "sigpy"))):
        return {title: skipped("needs the extra `examples`")}
    rows = skipped(NO_DATA)
    if all(map(bench.sample, _SCANS.values())):
        with threadpool_limits(1), threads.at_most(1):
            rows = [_compare(bench, name, kind) for name in _SCANS for kind in _SAMPLINGS]
    return {
        title: rows,
        "A 3D liver at fourfold acceleration, with estimated coils": [
            _scan_liver(pdff, field)
            for pdff, field in ((0.03, "3 T"), (0.2, "3 T"), (0.1, "1.5 T"))
        ],
    }


def _list_rivals() -> dict[str, _Rival]:
    rivals = {
        "CG-SENSE": _Rival(reconstructors.solve_sense, 0.02),
        "wavelets": _Rival(reconstructors.shrink_wavelets, 0.004),
    }
    if shutil.which("bart"):
        for name, penalty in (("BART wavelets", "W:3:0"), ("BART low rank", "L:3:3")):
            rivals[name] = _Rival(
                functools.partial(reconstructors.run_pics, penalty=penalty), 0.004
            )
    return rivals


def _compare(bench: Bench, name: str, kind: str) -> Row:
    """The reference is the fit of the middle slice, fully sampled."""
    source = csi_gpu.load(bench.sample(_SCANS[name]))
    protocol = (source.echo_times, source.field_strength)
    echoes = source.echoes[:, source.echoes.shape[1] // 2]
    echoes = np.pad(echoes, [(0, 0), *((0, -n % 8) for n in echoes.shape[1:])])
    echoes /= np.percentile(np.abs(echoes).max(axis=0), 95)
    tissue = ndimage.gaussian_filter(np.abs(echoes).max(axis=0), 1) > 0.25
    reference = csi_gpu.separate(echoes, *protocol).pdff
    scan = acquisitions.acquire(echoes, kind, _SAMPLINGS[kind], _NOISE)

    def try_out(make: Callable[[], csi_gpu.Result]) -> _Trial:
        start = time.perf_counter()
        pdff = make().pdff
        seconds = time.perf_counter() - start
        return _Trial(100 * float(np.abs(pdff - reference)[tissue].mean()), seconds)

    def ours() -> csi_gpu.Result:
        pair = (scan.forward, scan.adjoint)
        return csi_gpu.reconstruct(scan.kspace, pair, *protocol, _NOISE, normal=scan.normal).result

    def try_rival(rival: _Rival, weight: float) -> _Trial:
        return try_out(lambda: csi_gpu.separate(rival.reconstruct(scan, weight), *protocol))

    ours()  # compiles
    trials = {"ours": try_out(ours)}
    for title, rival in _list_rivals().items():
        trials[title] = _tune(functools.partial(try_rival, rival), rival.first_weight)
    row: Row = {"scan": name, "sampling": f"{kind}, {_SAMPLINGS[kind]}-fold"}
    row |= {title: trial.error for title, trial in trials.items()}
    return row | {f"{title}, s": trial.seconds for title, trial in trials.items()}


def _tune(try_out: Callable[[float], _Trial], first: float) -> _Trial:
    """Double or halve the weight for as long as that helps."""
    at = functools.cache(lambda step: try_out(first * _WEIGHT_STEP**step))
    step = 0
    while (best := min((step, step - 1, step + 1), key=lambda x: at(x).error)) != step:
        step = best
    return at(step)


def _scan_liver(pdff: float, field: str) -> Row:
    protocol = kspace.CLINICAL[field]
    truth = volumes.liver(pdff, protocol)
    scan = acquisitions.acquire(truth.echoes, "points", 4, _NOISE)
    sampled = scan.kspace[:, :1] != 0
    estimated = acquisitions.sample_grid(_estimate_coils(scan.kspace[0]), sampled)
    pair = (estimated.forward, estimated.adjoint)
    start = time.perf_counter()
    result = csi_gpu.reconstruct(scan.kspace, pair, protocol.times, protocol.tesla).result
    seconds = time.perf_counter() - start
    full = csi_gpu.separate(truth.echoes, protocol.times, protocol.tesla)
    return {
        "field": field,
        "acceleration": 1 / float(sampled.mean()),
        "true PDFF": 100 * pdff,
        "fully sampled": 100 * float(full.pdff[truth.liver].mean()),
        "reconstructed": 100 * float(result.pdff[truth.liver & result.pdff_valid].mean()),
        "valid share": float(result.pdff_valid[truth.liver].mean()),
        "lesion, fully sampled": 100 * float(full.pdff[truth.lesion].mean()),
        "lesion": 100 * float(result.pdff[truth.lesion].mean()),
        "seconds": seconds,
    }


def _estimate_coils(first_echo: np.ndarray) -> np.ndarray:
    """Run SigPy's ESPIRiT, whose k-space and images both have their centre in the middle."""
    import sigpy.mri

    space = (1, 2, 3)
    centred = fft.fftshift(first_echo, space)
    app = sigpy.mri.app.EspiritCalib(
        centred, _CALIBRATION, kernel_width=4, crop=0, max_iter=30, show_pbar=False
    )
    return fft.ifftshift(app.run(), space)

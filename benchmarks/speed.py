"""The hot loop, the projection and the whole of `separate`, at each size."""

import numpy as np
from array_api_compat import array_namespace
from threadpoolctl import threadpool_limits

import csi_gpu
from benchmarks import references
from benchmarks.harness import Bench, Tables, peak_megabytes
from csi_gpu import phantoms
from csi_gpu.backends.devices import is_on_host, to_host
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.scans import PROTOCOL
from csi_gpu.benchmarking.timing import measure, size_name
from csi_gpu.compiler.base import threads
from csi_gpu.compiler.fusion import kernel
from csi_gpu.compiler.language import pack
from csi_gpu.kernels.core.arithmetic import split
from csi_gpu.kernels.core.basis import basis_of
from csi_gpu.kernels.fit import oblique

SIZES = ((256, 256), (64, 256, 256))
_BOUND = 30.0  # Hz per voxel
_ORACLE_PATCH = 24  # voxels along each axis that the conic solver checks


def run(bench: Bench) -> Tables:
    tables: Tables = {"Hot loop": [], "Projection": [], "Whole solve": []}
    for shape in bench.sizes or SIZES:
        truth = phantoms.body(shape, field_span=900)
        echoes = truth.echoes(PROTOCOL, snr=50)
        rows = (
            _hot_loop(bench, truth, echoes),
            _projection(bench, truth),
            whole_solve(bench, truth, echoes),
        )
        for table, row in zip(tables.values(), rows, strict=True):
            table.append({"size": size_name(shape), **row})
    return tables


@kernel
def _expansion(xp, echoes, fieldmap, r2star, basis):
    here = oblique.expansion(xp, [split(xp, z) for z in echoes], fieldmap, r2star, basis)
    return here.value, pack(xp, here.gradient), here.curvature


def _hot_loop(bench: Bench, truth: phantoms.Phantom, echoes: np.ndarray) -> Row:
    """Residual, gradient and curvature for six echoes and two species, 10 Hz from the truth."""
    maps = [x.astype(np.float32) for x in (truth.fieldmap + 10, truth.r2star)]
    planes, fieldmap, r2star = map(bench.put, (echoes, *maps))
    xp = array_namespace(planes)
    voxels = truth.labels.size

    def fused():
        return _expansion(list(planes), fieldmap, r2star, basis_of(PROTOCOL))

    def read_inputs():
        return [xp.max(x) for x in (planes.view(fieldmap.dtype), fieldmap, r2star)]

    with threadpool_limits(1), threads.at_most(1):
        baseline = measure(lambda: references.complex_expansion(echoes, PROTOCOL, *maps), echoes, 2)
        one, reading = (measure(f, planes, 3 * bench.repeats) for f in (fused, read_inputs))
    with threads.at_most(2):
        two = measure(fused, planes, 3 * bench.repeats) if is_on_host(planes) else None
    gradient = to_host(one.value[1])
    expected = baseline.value[1]
    return {
        "baseline Mvoxel/s": voxels / baseline.seconds / 1e6,
        "ours Mvoxel/s": voxels / one.seconds / 1e6,
        "x baseline": baseline.seconds / one.seconds,
        "x on two threads": two and one.seconds / two.seconds,
        "% of reading rate": 100 * reading.seconds / one.seconds,
        "gradient error": float(np.abs(gradient - expected).max() / np.abs(expected).max()),
        "compile s": one.compile_seconds,
        "peak MB": peak_megabytes(fused, planes),
        "engine": one.engine,
    }


def _projection(bench: Bench, truth: phantoms.Phantom) -> Row:
    noisy = truth.fieldmap + 15 * np.random.default_rng(0).standard_normal(truth.labels.shape)
    field = bench.put(noisy.astype(np.float32))

    def project():
        return csi_gpu.project_gradient_bound(field, _BOUND)

    timing = measure(project, field, bench.repeats)
    patch = noisy[(slice(_ORACLE_PATCH),) * noisy.ndim][: 6 if noisy.ndim == 3 else None]
    ours = to_host(csi_gpu.project_gradient_bound(bench.put(patch.astype(np.float32)), _BOUND))
    exact = references.conic_projection(np.full(patch.shape, _BOUND))(patch)
    return {
        "seconds": timing.seconds,
        "violation Hz": max(0.0, float(references.steepness(to_host(timing.value)).max() - _BOUND)),
        "Hz from Clarabel on a patch": float(np.abs(ours - exact).max()),
        "compile s": timing.compile_seconds,
        "peak MB": peak_megabytes(project, field),
    }


def whole_solve(bench: Bench, truth: phantoms.Phantom, echoes: np.ndarray, **options) -> Row:
    data = bench.put(echoes)

    def separate():
        return csi_gpu.separate(data, PROTOCOL.echo_times, PROTOCOL.field_strength, **options)

    timing = measure(lambda: separate().pdff, data, bench.repeats)
    error = np.abs(to_host(timing.value) - truth.pdff)[truth.mask]
    peak = peak_megabytes(separate, data)
    return {
        "seconds": timing.seconds,
        "ns/voxel": 1e9 * timing.seconds / truth.labels.size,
        "% within 0.1": 100 * float(np.mean(error < 0.1)),
        "mean PDFF error, points": 100 * float(error.mean()),
        "compile s": timing.compile_seconds,
        "peak MB": peak,
        "peak / input": peak and 1e6 * peak / echoes.nbytes,
        "engine": timing.engine,
    }

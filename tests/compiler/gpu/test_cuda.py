"""The CUDA engine on a stand-in for the driver: `pytest --stand-in --device cupy`."""

import contextlib
import ctypes
import re
from types import SimpleNamespace

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from csi_gpu.compiler import engines, policy, runner
from csi_gpu.compiler.fusion import sweep
from csi_gpu.compiler.gpu import cuda, nvrtc
from csi_gpu.compiler.language import Direction
from tests.support import MODEL, close, separate, share_right, small_body, voxels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stand_in")]


def both_ways(function):
    with policy.job(1) as job:
        fused = function()
    assert job.engine == "cuda"
    with csi_gpu.fusion(False):
        return fused, function()


@pytest.mark.parametrize("name", ["plain", "bipolar with coils", "two echoes"])
def test_separate_through_the_cuda_source(torch, cuda_tensors, stand_in, name):
    truth, echoes = small_body((3, 18, 21))
    times, options = MODEL.echo_times, {}
    if name == "bipolar with coils":
        echoes = scenarios.through_coils(scenarios.with_readout_error(echoes)[:, 1])
        options, truth = {"bipolar": True, "coil_axis": 1}, SimpleNamespace(mask=truth.mask[1])
    elif name == "two echoes":
        echoes, times = echoes[:2], times[:2]
    with (
        pytest.warns(csi_gpu.SeparationWarning)
        if name == "two echoes"
        else contextlib.nullcontext()
    ):
        fused, eager = both_ways(
            lambda: csi_gpu.separate(torch.tensor(echoes), times, 3.0, **options)
        )
    close(fused.pdff[truth.mask], eager.pdff[truth.mask], 1e-3)
    assert {launch.stream for launch in stand_in.launches} == {cuda_tensors.cuda_stream}


def test_the_papers_methods_through_the_cuda_source_in_double(torch, cuda_tensors):
    echoes, _, fieldmap, r2star = voxels(count=20, noise=0.01)
    point = (torch.tensor(echoes), MODEL, fieldmap, r2star)

    def everything():
        options = {
            "laplacian_bound": 500,
            "r2star_tv": 1e-6,
            "noise_radius": 0.03,
            "regularization": 0.01,
        }
        solved = csi_gpu.solve(point[0], MODEL, fieldmap, 300, max_iterations=3, **options)
        return (
            *(solved.fieldmap, solved.signal, csi_gpu.residual_gradient(*point)),
            *(
                csi_gpu.residual_hessian(*point).pure,
                csi_gpu.analysis.curvature_quotient(*point, 5.0),
            ),
            csi_gpu.forward(csi_gpu.fit_concentrations(*point), *point[1:]),
        )

    for fused, eager in zip(*both_ways(everything), strict=True):
        close(fused, eager, rtol=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("sqrtf(", "no_such(", 'identifier "no_such" is undefined'),
        ("cosf(", "sinf(", "wrong values"),
    ],
)
def test_a_bad_compiler_is_refused_once_and_aloud(
    torch, cuda_tensors, untried, monkeypatch, old, new, cause
):
    source = cuda.source
    monkeypatch.setattr(cuda, "source", lambda *arguments: source(*arguments).replace(old, new))
    truth, echoes = small_body()
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        results = [separate(torch.tensor(echoes)) for _ in range(2)]
    assert len(caught) == 1
    assert not engines.will_fuse(torch.tensor(echoes))
    assert all(result.engine.startswith("eager (") for result in results)
    close(results[0].pdff[truth.mask], truth.pdff[truth.mask], 0.1)


def test_twenty_shapes_and_strides_compile_nothing_after_the_first(torch, cuda_tensors):
    echoes = torch.tensor(small_body((3, 18, 21))[1])
    separate(echoes)
    with policy.job(1) as job:
        for cut in range(20):
            part = echoes[:, :, cut % 4 :, cut // 4 :]
            separate(part.transpose(-1, -2) if cut % 2 else part)
    assert (job.engine, job.compile_seconds) == ("cuda", 0)


def test_cupy_on_a_second_device_and_stream(cupy, stand_in):
    truth, echoes = small_body((3, 18, 21))
    spoilt = scenarios.with_readout_error(echoes)
    with cupy.cuda.Device(1):
        stream, there = cupy.cuda.Stream(non_blocking=True), cupy.asarray(spoilt)
        stream.use()
    try:
        stand_in.launches.clear()
        result = separate(list(there), bipolar=True, mask=truth.mask)
        fixed = csi_gpu.correct_echoes(there, result)
        fitted = csi_gpu.fit_concentrations(fixed, MODEL, result.fieldmap, result.r2star)
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert {(launch.device, launch.stream) for launch in stand_in.launches} == {(1, stream.ptr)}
    assert (result.engine, result.pdff.device.id, cupy.cuda.Device().id) == ("cuda", 1, 0)
    assert share_right(result, truth) == 1
    close(result.pdff, separate(spoilt, bipolar=True, mask=truth.mask).pdff, 1e-3)
    close(fitted.get()[:, truth.mask], result.concentrations.get()[:, truth.mask], 1e-4)


def test_each_stream_replays_its_own_plans(cupy, stand_in, monkeypatch):
    echoes = small_body((3, 18, 21))[1]
    other = np.ascontiguousarray(echoes[..., ::-1])
    expected = separate(cupy.asarray(other)).pdff.get()
    for stream in (cupy.cuda.Stream(), cupy.cuda.Stream()):
        with stream, monkeypatch.context() as patch:
            for _ in range(2):
                separate(cupy.asarray(echoes))
            stand_in.launches.clear()
            one_by_one, run = [], runner.Kernel.run
            patch.setattr(runner.Kernel, "run", counted(run, one_by_one))
            assert (separate(cupy.asarray(other)).pdff.get() == expected).all()
        assert {launch.stream for launch in stand_in.launches} == {stream.ptr}
        assert len(one_by_one) < 5 < 100 < len(stand_in.launches)


def test_cupy_compiles_and_launches_nothing_of_its_own(cupy, stand_in):
    echoes = cupy.asarray(small_body((3, 18, 21))[1])
    separate(echoes)  # the device is tried
    stand_in.launches.clear()
    for _ in range(3):
        separate(echoes[:, 1:])
    assert {launch.name for launch in stand_in.launches} == {"fused"}


def counted(function, calls):
    return lambda *arguments: calls.append(None) or function(*arguments)


def test_the_limit_of_cupys_pool_is_kept(cupy):
    echoes, pool = cupy.asarray(small_body((8, 64, 64))[1]), cupy.get_default_memory_pool()
    pool.set_limit(pool.used_bytes() + 1_000_000)
    try:
        with pytest.raises(MemoryError, match=r"needs at least .* the device has"):
            separate(echoes)
    finally:
        pool.set_limit(0)


@sweep
def running_sums(xp, carry, planes):
    sums = [before + x for before, x in zip(carry, planes, strict=True)]
    return sums, sums


@pytest.mark.parametrize("axis", [-1, -2, -3])
@pytest.mark.parametrize("reverse", [False, True])
def test_neighbouring_threads_of_a_sweep_touch_neighbouring_addresses(
    cupy, stand_in, axis, reverse
):
    planes, direction = (
        [cupy.ones((2, 32, 64), "float32") for _ in range(4)],
        Direction(axis, reverse),
    )
    running_sums(direction, planes, planes)
    library, log = stand_in.launches[-1].module.library, np.zeros((1 << 16, 4), np.uint64)
    address, room, count = (
        ctypes.c_uint64.in_dll(library, f"access_{x}") for x in ("log", "room", "count")
    )
    address.value, room.value, count.value = log.ctypes.data, len(log), 0
    running_sums(direction, planes, planes)
    address.value, by_thread = 0, {}
    assert count.value == 8 * planes[0].size
    for site, block, thread, place in log[: count.value].tolist():
        by_thread.setdefault((site, block), {}).setdefault(thread, []).append(place)
    for threads in by_thread.values():  # an instruction's addresses, each time that a warp runs it
        assert (np.diff([threads[thread] for thread in range(32)], axis=0) == 4).all()


def test_no_kernel_for_whole_images_spills_registers_at_twelve_echoes(cupy, monkeypatch, untried):
    """The evidence on echo errors does, by under 1 kB. It runs on a sample alone."""
    texts, compile_to_binary = set(), nvrtc.with_cupy
    monkeypatch.setattr(
        nvrtc, "with_cupy", lambda text, gpu: texts.add(text) or compile_to_binary(text, gpu)
    )
    model = csi_gpu.SignalModel(scenarios.even(1.2, 1.0, 12), 3.0)
    csi_gpu.separate(
        cupy.asarray(csi_gpu.phantoms.body((3, 12, 14)).echoes(model, 50)), model.echo_times, 3.0
    )
    (evidence,) = (text for text in texts if "out150" in text)
    assert len(texts) > 20
    for text in texts - {evidence}:
        program = cupy.cuda.nvrtc.createProgram(text, "fused.cu", [], [])
        cupy.cuda.nvrtc.compileProgram(program, ["-arch=sm_80", "--ptxas-options=-v"])
        spills = re.findall(r"(\d+) bytes spill", cupy.cuda.nvrtc.getProgramLog(program))
        assert set(spills) == {"0"}

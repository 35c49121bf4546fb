"""Several devices, threads and streams, and failures that pass, on the stand-in for the driver."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import csi_gpu
from csi_gpu.backends import foreign, selection
from csi_gpu.cli.main import main
from csi_gpu.compiler import policy
from tests.support import MODEL, close, separate, small_body

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stand_in")]

ECHOES = small_body()[1]


def point_on(upload):
    maps = [upload(np.full(ECHOES.shape[1:], value, np.float32)) for value in (20, 30)]
    return upload(ECHOES), MODEL, *maps


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_the_stand_in_gives_a_new_thread_no_context(stand_in):
    from cuda.bindings import driver

    status, _ = in_a_new_thread(driver.cuCtxGetDevice)
    assert status == driver.CUresult.CUDA_ERROR_INVALID_CONTEXT


def test_a_new_thread_gets_a_context_for_cupy(cupy):
    point = point_on(cupy.asarray)
    expected = csi_gpu.residual(*point).get()  # its memory goes to the pool, which needs no context
    close(in_a_new_thread(lambda: csi_gpu.residual(*point)), expected)


def test_a_new_thread_gets_a_context_for_tensors(torch, cuda_tensors):
    point = point_on(torch.tensor)
    expected = csi_gpu.residual(*point)
    close(in_a_new_thread(lambda: csi_gpu.residual(*point)), expected)


@pytest.mark.parametrize("name", ["residual", "residual_gradient", "fit_concentrations"])
def test_a_warm_call_can_be_captured_on_a_new_stream(cupy, stand_in, name):
    point, function = point_on(cupy.asarray), getattr(csi_gpu, name)
    expected = function(*point).get()
    stream = cupy.cuda.Stream(non_blocking=True)
    with stream, stand_in.capturing(stream.ptr), policy.job(1) as log:
        found = function(*point)
        with pytest.raises(RuntimeError):  # the rules do hold here
            cupy.cuda.Device().synchronize()
    assert log.engine == "cuda"
    close(found, expected)


def test_tensors_on_a_new_stream_can_be_captured(torch, cuda_tensors, stand_in):
    point = point_on(torch.tensor)
    expected = csi_gpu.residual(*point)
    cuda_tensors.cuda_stream = stand_in.new_stream()
    with stand_in.capturing(cuda_tensors.cuda_stream):
        close(csi_gpu.residual(*point), expected)
    assert stand_in.launches[-1].stream == cuda_tensors.cuda_stream


def test_tensors_made_after_inference_mode_are_ordinary(torch, cuda_tensors):
    point = point_on(torch.tensor)
    with torch.inference_mode():
        csi_gpu.residual(*point)
    assert not csi_gpu.residual(*point).is_inference()


def test_a_result_is_handed_back_with_an_event_on_its_own_device(cupy, stand_in):
    with cupy.cuda.Device(1):
        result, stream = cupy.asarray(np.ones(3, np.float32)), cupy.cuda.Stream(non_blocking=True)

    class Library:
        def __array_namespace__(self):
            return self

        def from_dlpack(self, x):
            return x.__dlpack__(stream=stream.ptr)

    foreign._move_into(result, Library())
    assert {device for device, _ in stand_in.events} == {1}


def test_running_out_of_memory_while_loading_a_kernel_is_not_remembered(cupy, stand_in, untried):
    echoes = cupy.asarray(ECHOES)
    for call in (lambda: csi_gpu.residual(echoes, MODEL, 0, 0), lambda: separate(echoes)):
        with (
            stand_in.failing("cuModuleLoadData", stand_in.OUT_OF_MEMORY),
            pytest.raises((MemoryError, RuntimeError), match=r"(?i)memory"),
        ):
            call()
        with policy.job(1) as log:
            call()
        assert (log.engine, log.reasons) == ("cuda", set())


def test_a_passing_failure_of_the_device_check_is_not_remembered(cupy, stand_in, monkeypatch):
    monkeypatch.setattr(selection, "_working", set())
    with stand_in.failing("cuLaunchKernel", stand_in.OUT_OF_MEMORY):
        assert "free some of its memory" in selection.obstacle("cupy", "cuda:1")
    assert selection.obstacle("cupy", "cuda:1") is None


def test_listing_devices_for_a_batch_opens_none(cupy, stand_in, monkeypatch):
    monkeypatch.setattr(selection, "_working", set())
    monkeypatch.setattr(stand_in, "contexts", set())
    target = selection.resolve_untried("cupy", "cuda")
    assert in_a_new_thread(lambda: selection.present_devices(target)) == ["cuda:0", "cuda:1"]
    assert not stand_in.contexts


def test_a_gpu_newer_than_nvrtc_gets_ptx(torch, cuda_tensors, untried, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (99, 0))
    point = point_on(torch.tensor)
    with pytest.warns(RuntimeWarning, match=r"sm_990, so the driver compiles PTX"):
        found = csi_gpu.residual(*point)
    close(found, csi_gpu.residual(*point_on(np.asarray)), 1e-4)


def test_the_benchmark_on_cupy(cupy, tmp_path):
    arguments = ["benchmark", "--backend", "cupy", "--device", "cuda", "--sizes", "24x24"]
    assert main([*arguments, "-o", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert [row["engine"] for row in report["The whole of separate"]] == ["llvm", "cuda"]
    assert "to the host, GB/s" in report["Copy rates"][1]
    assert "Fallbacks" not in report

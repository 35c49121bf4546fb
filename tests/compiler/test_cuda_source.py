"""The CUDA engine without a GPU: NVRTC compiles its source, and a host compiler runs it."""

import contextlib
import ctypes
import functools
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from csi_gpu.compiler import engines, policy
from csi_gpu.compiler.gpu import cuda
from tests.support import MODEL, close, separate, small_body, voxels

pytestmark = pytest.mark.slow

HARNESS = """
#include <math.h>
#include <utility>
#define __global__
static struct {{ unsigned x; }} blockIdx, blockDim, threadIdx;
{source}
template <class... A, size_t... I>
void call(void (*f)(A...), void** p, std::index_sequence<I...>) {{
    f(*(A*)p[I]...);
}}
template <class... A>
void call(void (*f)(A...), void** p) {{ call(f, p, std::index_sequence_for<A...>()); }}
extern "C" void launch(unsigned blocks, unsigned threads, void** parameters) {{
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) call(fused, parameters);
}}
"""


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CSI_GPU_REQUIRE_TOOLS") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def on_host(tmp_path_factory):
    """CUDA text to a function (blocks, threads, parameters) that runs each thread in turn."""
    require(shutil.which("g++"), "g++ is not installed")

    @functools.cache
    def build(source):
        library = tmp_path_factory.mktemp("kernel") / "kernel.so"
        command = ["g++", "-std=c++17", "-O0", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=HARNESS.format(source=source), text=True, check=True)
        launch = ctypes.CDLL(library).launch
        launch.argtypes = [ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p]
        return launch

    return build


@pytest.fixture
def cuda_tensors(torch, on_host, monkeypatch):
    """Send CPU tensors down the CUDA engine, with real NVRTC and a stand-in for the driver."""
    try:
        from cuda.bindings import driver, nvrtc

        nvrtc.nvrtcVersion()
    except Exception as error:
        require(False, f"NVRTC is not installed ({error})")
    compile_to_binary, sources, streams = cuda.compile_to_binary, {}, []

    def compile_and_remember(text, architecture):
        binary = compile_to_binary(text, architecture)
        assert binary.startswith(b"\x7fELF")
        sources[binary] = text
        return binary

    def launch(function, blocks, y, z, threads, *rest):
        streams.append(int(rest[3]))
        function(blocks, threads, rest[4])
        return (0,)

    monkeypatch.setattr(cuda, "compile_to_binary", compile_and_remember)
    monkeypatch.setattr(engines, "_torch_engine", lambda arrays: "gpu.cuda")
    stand_ins = {
        "cuCtxGetCurrent": lambda: (0, 1),
        "cuCtxSetCurrent": lambda context: (0,),
        "cuModuleLoadData": lambda binary: (0, sources[binary]),
        "cuModuleGetFunction": lambda text, name: (0, on_host(text)),
        "cuLaunchKernel": launch,
    }
    for name, function in stand_ins.items():
        monkeypatch.setattr(driver, name, function)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=77))
    return streams


def both_ways(function):
    with policy.job(1) as job:
        fused = function()
    assert job.engine == "cuda"
    with csi_gpu.fusion(False):
        return fused, function()


@pytest.mark.parametrize("name", ["plain", "bipolar with coils", "two echoes"])
def test_separate_through_the_cuda_source(torch, cuda_tensors, name):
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
    assert set(cuda_tensors) == {77}  # every launch went to the caller's stream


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


def test_the_cupy_launcher_passes_arguments_in_order(on_host, monkeypatch):
    def raw_kernel(text, name):
        def launch(grid, block, arguments):
            cells = [np.array(x if isinstance(x, np.generic) else x.ctypes.data) for x in arguments]
            on_host(text)(
                *grid, *block, (ctypes.c_void_p * len(cells))(*(c.ctypes.data for c in cells))
            )

        return launch

    stream = SimpleNamespace(get_current_stream=lambda: SimpleNamespace(ptr=0))
    arrays = {name: getattr(np, name) for name in ("ascontiguousarray", "empty", "asarray")}
    stand_in = SimpleNamespace(
        RawKernel=raw_kernel, cuda=stream, ndarray=type("ndarray", (), {}), **arrays
    )
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    monkeypatch.setattr(cuda._CuPy, "current", lambda self: contextlib.nullcontext())
    monkeypatch.setattr(engines, "_import_engine", lambda name: cuda)
    truth, echoes = small_body((3, 18, 21))
    fused, eager = both_ways(lambda: separate(echoes))
    close(fused.pdff[truth.mask], eager.pdff[truth.mask], 1e-3)

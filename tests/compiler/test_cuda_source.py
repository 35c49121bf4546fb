"""The CUDA engine without a GPU: NVRTC compiles its source, and a host compiler runs it."""

import contextlib
import ctypes
import functools
import shutil
import subprocess
import sys
import types
from types import SimpleNamespace

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from csi_gpu.compiler import engines, policy
from csi_gpu.compiler.gpu import cuda, nvrtc
from tests.support import MODEL, close, require, separate, small_body, voxels

pytestmark = pytest.mark.slow

HARNESS = """
#include <math.h>
#include <utility>
#include <ucontext.h>
#define __global__
#define __device__
#define __shared__ static
static ucontext_t scheduler, fibres[32];
static struct {{ unsigned x; }} blockIdx, blockDim, threadIdx;
static void __syncthreads() {{ swapcontext(&fibres[threadIdx.x], &scheduler); }}
{source}
template <class... A, size_t... I>
void call(void (*f)(A...), void** p, std::index_sequence<I...>) {{
    f(*(A*)p[I]...);
}}
template <class... A>
void call(void (*f)(A...), void** p) {{ call(f, p, std::index_sequence_for<A...>()); }}
static void** arguments;
static unsigned running;
static void fibre() {{ call(fused, arguments); --running; }}
static void run_block_with_barriers() {{
    static char stacks[32][1 << 18];
    for (unsigned i = 0; i < blockDim.x; ++i) {{
        getcontext(&fibres[i]);
        fibres[i].uc_stack = {{stacks[i], 0, sizeof stacks[i]}};
        fibres[i].uc_link = &scheduler;
        makecontext(&fibres[i], fibre, 0);
    }}
    for (running = blockDim.x; running;)
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x)
            swapcontext(&scheduler, &fibres[threadIdx.x]);
}}
extern "C" void launch(unsigned blocks, unsigned threads, void** parameters) {{
    blockDim.x = threads;
    arguments = parameters;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        if ({has_barriers}) run_block_with_barriers();
        else for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) call(fused, parameters);
}}
"""


@pytest.fixture(scope="module")
def on_host(tmp_path_factory):
    """CUDA text to a function (blocks, threads, parameters) that runs each thread in turn."""
    require(shutil.which("g++"), "g++ is not installed")

    @functools.cache
    def build(source):
        library = tmp_path_factory.mktemp("kernel") / "kernel.so"
        command = ["g++", "-std=c++17", "-O0", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
        subprocess.run(
            command,
            input=HARNESS.format(source=source, has_barriers=int("__syncthreads" in source)),
            text=True,
            check=True,
        )
        launch = ctypes.CDLL(library).launch
        launch.argtypes = [ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p]
        return launch

    return build


@pytest.fixture
def cuda_tensors(torch, on_host, monkeypatch):
    """Send CPU tensors down the CUDA engine, with real NVRTC and a stand-in for the driver."""
    try:
        from cuda.bindings import driver
        from cuda.bindings import nvrtc as compiler

        compiler.nvrtcVersion()
    except Exception as error:
        require(False, f"NVRTC is not installed ({error})")
    compile_to_binary, sources, streams = nvrtc.with_bindings, {}, []

    def compile_and_remember(text, architecture):
        binary = compile_to_binary(text, architecture)
        assert binary.startswith(b"\x7fELF")
        sources[binary] = text
        return binary

    def launch(function, blocks, y, z, threads, *rest):
        streams.append(int(rest[3]))
        function(blocks, threads, rest[4])
        return (0,)

    monkeypatch.setattr(nvrtc, "with_bindings", compile_and_remember)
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


@pytest.fixture
def untried(monkeypatch):
    """A device that this process has not met, and no kernel compiled for it."""
    monkeypatch.setattr(engines, "_objections", {})
    monkeypatch.setattr(engines, "_failed", set())
    engine = types.ModuleType("another")
    vars(engine).update(vars(cuda))
    real = engines._import_engine
    monkeypatch.setattr(
        engines, "_import_engine", lambda name: engine if "gpu" in name else real(name)
    )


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


def test_the_cupy_launcher_passes_arguments_in_order(on_host, monkeypatch):
    class Module:
        def load(self, binary):
            self.run = on_host(binary.decode())

        def get_function(self, name):
            return self.launch

        def launch(self, grid, block, arguments):
            by_value = [isinstance(x, np.generic) or x.dtype.names for x in arguments]
            cells = [
                np.array(x if own else x.ctypes.data)
                for x, own in zip(arguments, by_value, strict=True)
            ]
            self.run(*grid, *block, (ctypes.c_void_p * len(cells))(*(c.ctypes.data for c in cells)))

    driver = SimpleNamespace(get_current_stream=lambda: SimpleNamespace(ptr=0), Module=Module)
    arrays = {name: getattr(np, name) for name in ("ascontiguousarray", "empty", "asarray")}
    stand_in = SimpleNamespace(cuda=driver, ndarray=type("ndarray", (), {}), **arrays)
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    monkeypatch.setattr(cuda._CuPy, "current", lambda self: contextlib.nullcontext())
    monkeypatch.setattr(cuda._CuPy, "architecture", lambda self: "sm_80")
    monkeypatch.setattr(nvrtc, "with_cupy", lambda text, architecture: text.encode())
    monkeypatch.setattr(engines, "_import_engine", lambda name: cuda)
    truth, echoes = small_body((3, 18, 21))
    fused, eager = both_ways(lambda: separate(echoes))
    close(fused.pdff[truth.mask], eager.pdff[truth.mask], 1e-3)

"""Checks of device code that need no GPU."""

import subprocess
import sys
from pathlib import Path

import array_api_strict
import numpy as np
import pytest

import csi_gpu
from benchmarks import profiling, scenarios
from csi_gpu.backends import selection
from csi_gpu.backends.selection import Target, obstacle, resolve
from csi_gpu.compiler import policy
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.fieldmap.messages import Voxels
from csi_gpu.kernels.fit.projection import Problem, Term
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.separation import assembly
from csi_gpu.solvers.projection import project
from tests.support import MODEL, close, separate, share_right, small_body


@pytest.mark.slow
def test_nothing_needs_float64():
    truth, echoes = small_body()
    coils = scenarios.through_coils(scenarios.with_readout_error(echoes))
    single = array_api_strict.asarray(coils, device=array_api_strict.Device("no_float64"))
    result = separate(single, coil_axis=1, bipolar=True, mask=truth.mask)
    assert share_right(result, truth) > 0.99
    solved = csi_gpu.solve(
        single[:, 0, ...], MODEL, truth.fieldmap, 50.0, noise_radius="auto", max_iterations=2
    )
    assert result.pdff.device == solved.pdff.device == single.device


def test_sweeps_and_projections_never_read_the_device(torch):
    """Fake tensors hold no values, and refuse to mix devices."""
    from torch._subclasses import FakeTensorMode

    fitting, couplings = Fitting.of(MODEL, 3.0), {-1: 1.0, -2: 1.0}
    with FakeTensorMode():
        echoes = torch.empty((6, 1, 1, 2, 2), dtype=torch.complex64, device="meta")
        signals = preparation.prepare(list(echoes), None, 1.0, 1.0)
        found = find_candidates(signals, fitting)
        voxels = Voxels(signals.energy, signals.energy)
        start = choose_field(found, voxels, fitting.search, couplings, shares=[0.9])
        own = fitting.polish(signals, start.field, start.r2star, 2)
        problem = Problem(
            own.fieldmap, own.inverse_curvature, [Term("gradient", own.value)], (-1, -2)
        )
        done = own._replace(fieldmap=project(problem, None, 3).x)
        gradient = csi_gpu.residual_gradient(echoes, MODEL, done.fieldmap, done.r2star)
    assert gradient.device.type == "meta"


@pytest.mark.parametrize("fused", [True, False])
def test_no_array_is_made_on_the_default_device(torch, fused):
    truth, echoes = small_body()
    tensor = torch.tensor(scenarios.through_coils(scenarios.with_readout_error(echoes)))
    with torch.device("meta"), csi_gpu.fusion(fused):
        result = separate(tensor, coil_axis=1, bipolar=True, mask=truth.mask, gradient_bound=80.0)
        solved = csi_gpu.solve(tensor[:, 0], MODEL, truth.fieldmap, 50.0, max_iterations=2)
    assert share_right(result, truth) > 0.99
    assert solved.pdff.device.type == "cpu"


@pytest.mark.parametrize(
    "form", ["strided", "lazily conjugated", "requires gradients", "under autocast"]
)
def test_awkward_tensors(torch, form):
    echoes = torch.tensor(small_body()[1])
    awkward = {
        "strided": echoes.permute(2, 0, 1).contiguous().permute(1, 2, 0),
        "lazily conjugated": echoes.conj().resolve_conj().conj(),
        "requires gradients": echoes.clone().requires_grad_(),
    }.get(form, echoes)
    with torch.autocast("cpu", enabled=form == "under autocast"):
        result = separate(awkward)
    assert result.fused
    assert not result.pdff.requires_grad
    assert torch.equal(result.pdff, separate(echoes).pdff)


@pytest.mark.parametrize("form", ["reversed", "big-endian", "Fortran", "list"])
@pytest.mark.parametrize("backend", [None, "torch"])
def test_awkward_numpy_arrays(form, backend):
    if backend:
        pytest.importorskip(backend)
    echoes = small_body()[1]  # read-only
    awkward = {
        "reversed": echoes[:, ::-1].copy()[:, ::-1],
        "big-endian": echoes.astype(">c8"),
        "Fortran": np.asfortranarray(echoes),
        "list": list(echoes),
    }[form]
    result = separate(awkward, backend=backend)
    assert type(result.pdff).__module__ == (backend or "numpy")
    close(result.pdff[small_body()[0].mask], separate(echoes).pdff[small_body()[0].mask], 1e-5)


@pytest.mark.parametrize("options", [{}, {"bipolar": True}, {"gradient_bound": 30.0}])
def test_a_gpu_would_wait_rarely(torch, options):
    echoes = torch.tensor(small_body((8, 64, 64))[1])
    with policy.job(1) as job, profiling.counting() as counts:
        separate(echoes, **options)
    assert 0 < counts.waits <= 50
    assert job.fused
    assert counts.operations < (300 if options else 100)


@pytest.mark.parametrize(
    ("backend", "device"), [(None, "cuda"), ("cupy", None), ("torch", "cuda:1"), (None, "mps")]
)
def test_a_missing_device_is_an_error_that_says_what_to_install(monkeypatch, backend, device):
    for name in ("cupy", "torch"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ValueError, match=r"not usable.*pip install"):
        resolve(backend, device)
    assert resolve(None, "auto") == Target("numpy", "cpu")


def test_a_device_alone_picks_a_library_that_can_serve_it(monkeypatch):
    monkeypatch.setattr(
        selection, "obstacle", lambda backend, device: "absent" if backend == "cupy" else None
    )
    assert resolve(None, "cuda:1") == Target("torch", "cuda:1")
    monkeypatch.setattr(selection, "has_module", lambda name: name == "triton")
    assert resolve(None, "auto") == Target("torch", "cuda")
    monkeypatch.setattr(selection, "has_module", lambda name: False)
    assert resolve(None, "auto") == Target("numpy", "cpu")  # not a GPU that cannot fuse


def test_a_gpu_that_is_counted_but_cannot_compute_is_not_usable(torch, monkeypatch):
    def fail(*_):
        raise RuntimeError("the driver is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    monkeypatch.setattr(selection, "_move", fail)
    assert "cannot compute on cuda:7 (the driver is too old)" in obstacle("torch", "cuda:7")


def test_whole_jobs_for_an_apple_gpu_run_on_the_cpu_and_say_so(torch, monkeypatch):
    truth, echoes = small_body()
    moved = []
    monkeypatch.setattr(assembly, "borrows_host", lambda x: True)
    monkeypatch.setattr(assembly, "beside", lambda x, like, dtype: moved.append(x) or x)
    result = separate(torch.tensor(echoes))
    assert result.engine == "llvm on the CPU, for cpu"
    assert {id(x) for x in moved} == {id(x) for x in vars(result).values() if torch.is_tensor(x)}
    assert share_right(result, truth) == 1


def test_native_device_objects(torch):
    assert isinstance(separate(small_body()[1], device=torch.device("cpu")).pdff, torch.Tensor)
    assert isinstance(separate(torch.tensor(small_body()[1]), backend="numpy").pdff, np.ndarray)


@pytest.mark.parametrize(("backend", "device"), [("jax", None), (None, "gpu"), ("numpy", "cuda")])
def test_unknown_targets(backend, device):
    with pytest.raises(ValueError, match=r"choose from|use "):
        resolve(backend, device)


def test_asking_pytest_for_a_missing_device_fails():
    missing = "mps" if obstacle("torch", "mps") else "cuda"
    command = [sys.executable, "-m", "pytest", "--device", missing, "--collect-only"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode != 0
    assert "is not usable" in run.stderr

import contextlib
import types

import pytest

from csi_gpu.compiler import engines, policy, runner, trial
from csi_gpu.compiler.gpu import cuda, queues


@pytest.fixture
def cuda_tensors(torch, stand_in, monkeypatch):
    """Send CPU tensors down the CUDA engine, through NVIDIA's bindings. Gives their stream."""
    stream = types.SimpleNamespace(cuda_stream=stand_in.new_stream())
    monkeypatch.setattr(engines, "_torch_engine", lambda arrays: "gpu.cuda")
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    return stream


@pytest.fixture
def untried(monkeypatch):
    """A device that this process has not met, and no kernel compiled for it."""
    monkeypatch.setattr(engines, "_objections", {})
    monkeypatch.setattr(trial, "_trust", {})
    monkeypatch.setattr(queues, "_loaded", {})
    monkeypatch.setattr(runner, "failed", set())
    monkeypatch.setattr(policy, "_told", set())
    engine = types.ModuleType("another")
    vars(engine).update(vars(cuda))
    real = engines._import_engine
    monkeypatch.setattr(
        engines, "_import_engine", lambda name: engine if "gpu" in name else real(name)
    )

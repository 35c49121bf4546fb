"""The Triton engine without a GPU: its interpreter runs the source, and its compiler builds it."""

import importlib.util
import os
import subprocess
import sys

import pytest

from tests.support import require

pytestmark = pytest.mark.slow

# Triton chooses its interpreter on import, so each check has a process of its own.
INTERPRETED = """
import torch, csi_gpu
from csi_gpu.compiler import engines
from tests.support import MODEL, close, separate, small_body, voxels

engines._torch_engine = lambda arrays: "gpu.triton"
truth, echoes = small_body((10, 12))
point = (torch.tensor(voxels(noise=0.01)[0]), MODEL, 30.0, 40.0)

def everything():
    return separate(torch.tensor(echoes), mask=truth.labels != 5), csi_gpu.residual_gradient(*point)

fused, gradient = everything()
with csi_gpu.fusion(False):
    eager, expected = everything()
assert fused.engine == "triton", fused.engine
close(fused.pdff[truth.mask], eager.pdff[truth.mask], 1e-3)
close(gradient, expected, rtol=1e-9)
"""
COMPILED = """
import numpy as np, triton
from triton.backends.compiler import GPUTarget
from csi_gpu.compiler import trial
from csi_gpu.compiler.cpu import engine as cpu
from csi_gpu.compiler.gpu import triton as engine, triton_source

def build(record, launch, only_if_cached):
    function, _, options = engine.function_of(record, launch.bits, launch.axis, 64)
    source = triton.compiler.ASTSource(function, triton_source.parameters(record, launch.bits))
    built.append(triton.compile(source, GPUTarget("hip", "gfx90a", 64), options).asm)

built, cpu.build, cpu.recorder = [], build, engine.recorder
trial.objection(cpu, np.zeros(1))
assert [code["hsaco"][:4] for code in built] == [b"\\x7fELF"] * 4
assert all("v_fma" in code["amdgcn"] for code in built)
# Along x, eight neighbouring threads share a line.
assert "threadsPerWarp = [8, 8], warpsPerCTA = [8, 1], order = [1, 0]" in built[1]["ttgir"]
"""


@pytest.mark.parametrize("script", [INTERPRETED, COMPILED], ids=["interpreted", "for AMD"])
def test_the_triton_source(torch, script, tmp_path, request):
    require(importlib.util.find_spec("triton"), "Triton is not installed")
    settings = {
        "TRITON_INTERPRET": str(int(script is INTERPRETED)),
        "TRITON_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-W", "error:TRITON", "-c", script]
    subprocess.run(command, check=True, env=os.environ | settings, cwd=request.config.rootpath)

"""The CPU engine on processors and systems other than this one."""

import platform
import subprocess
import sys
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np
import pytest

from csi_gpu.compiler.base.record import record
from csi_gpu.compiler.base.trees import flatten
from csi_gpu.compiler.cpu import loops, machine
from csi_gpu.compiler.cpu.engine import recorder
from tests.support import close, separate, small_body

SCRIPT = """
import sys, numpy as np, csi_gpu
from csi_gpu.compiler.cpu import machine
from tests.support import separate, small_body
machine._processor = lambda: (sys.argv[1], "")
machine.vector_width = lambda bits: int(sys.argv[3]) // bits
with csi_gpu.fusion(True):
    result = separate(small_body((3, 18, 21))[1], echo_correction=False)
assert result.engine == "llvm"
np.save(sys.argv[2], result.pdff)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86-64")
@pytest.mark.parametrize(
    ("name", "vector"), [("haswell", 256), ("broadwell", 512), ("x86-64", 256)]
)
def test_other_processors_and_vector_widths_give_the_same_maps(name, vector, tmp_path, request):
    if name != "x86-64" and not llvm.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    command = [sys.executable, "-c", SCRIPT, name, tmp_path / "pdff.npy", str(vector)]
    subprocess.run(command, check=True, cwd=request.config.rootpath)
    truth, echoes = small_body((3, 18, 21))
    close(
        np.load(tmp_path / "pdff.npy")[truth.mask],
        separate(echoes, echo_correction=False).pdff[truth.mask],
        1e-4,
    )


@pytest.mark.parametrize(
    ("triple", "magic"),
    [
        ("x86_64-pc-windows-msvc", b"\x7fELF"),
        ("x86_64-apple-darwin", b"\xcf\xfa\xed\xfe"),
        ("arm64-apple-darwin", b"\xcf\xfa\xed\xfe"),
        ("aarch64-unknown-linux-gnu", b"\x7fELF"),
    ],
)
def test_other_systems_get_objects_that_their_loader_takes(triple, magic, monkeypatch):
    system = SimpleNamespace(name="nt" if "windows" in triple else "posix")
    monkeypatch.setattr(llvm.targets, "os", system)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = machine.target_machine(triple, "", "")
    except RuntimeError as error:
        pytest.skip(f"this llvmlite has no such target: {error}")
    sine = record(lambda xp, x: xp.sin(x), flatten((0.0,), []), ("real",), recorder(32))
    code = machine.object_code_for(
        target, loops.emit(sine, "rows", 32, 8, "sine", triple.startswith("x86"))
    )
    assert code.startswith(magic)

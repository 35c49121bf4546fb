"""The CPU engine on processors and systems other than this one."""

import functools
import platform
import re
import struct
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
from csi_gpu.compiler.language import shift
from tests.support import close, separate, small_body

SCRIPT = """
import sys, numpy as np, csi_gpu
from csi_gpu.compiler.cpu import loops, machine
from tests.support import separate, small_body
machine._processor = lambda: (sys.argv[1], "")
machine._abilities = lambda: loops.Processor(int(sys.argv[3]), True, sys.argv[1] != "x86-64")
with csi_gpu.fusion(True):
    result = separate(small_body((3, 18, 21))[1], echo_correction=False)
assert result.engine == "llvm"
np.save(sys.argv[2], result.pdff)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86-64")
@pytest.mark.parametrize(
    ("name", "vector"), [("haswell", 256), ("broadwell", 512), ("x86-64", 128)]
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


@functools.cache
def large_record():
    """It rounds, reads neighbours, and needs a stack of several pages."""

    def function(xp, *planes):
        values = [xp.sin(shift(xp, x, axis, 1)) for x in planes for axis in (-1, -2)]
        return [sum(values) * x for x in values]

    return record(function, flatten((0.0,) * 40, []), ("real",) * 40, recorder(32))


def compiled_for(triple, name, features, monkeypatch):
    """The target, and the IR of `large_record` for it."""
    system = SimpleNamespace(name="nt" if "windows" in triple else "posix")
    monkeypatch.setattr(llvm.targets, "os", system)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = machine.target_machine(triple, name, features)
    except RuntimeError as error:
        pytest.skip(f"this llvmlite has no such target: {error}")
    return target, loops.emit(
        large_record(), "rows", 32, "f", machine.abilities_of(triple, features)
    )


def undefined_symbols(elf):
    (start,), (count,) = struct.unpack_from("<Q", elf, 40), struct.unpack_from("<H", elf, 60)
    sections = list(struct.iter_unpack("<IIQQQQIIQQ", elf[start : start + 64 * count]))
    ((*_, offset, size, link, _, _, _),) = (s for s in sections if s[1] == 2)
    symbols = struct.iter_unpack("<IBBHQQ", elf[offset : offset + size])
    names = (elf[sections[link][4] + s[0] :] for s in symbols if s[0] and not s[3])
    return {name.partition(b"\0")[0].decode() for name in names}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("triple", "needs"),
    [
        ("x86_64-pc-windows-msvc", {"__chkstk"}),
        ("x86_64-unknown-linux-gnu", set()),
        ("aarch64-unknown-linux-gnu", set()),
        ("x86_64-apple-darwin", None),
        ("arm64-apple-darwin", None),
    ],
)
def test_other_systems_get_objects_that_their_loader_takes(triple, needs, monkeypatch):
    code = machine.object_code_for(*compiled_for(triple, "", "", monkeypatch))
    assert code.startswith(b"\xcf\xfa\xed\xfe" if needs is None else b"\x7fELF")
    assert needs is None or undefined_symbols(code) == needs <= set(machine.LIBRARIES)


@pytest.mark.skipif(sys.platform != "linux", reason="names a library of Linux")
def test_a_symbol_is_fetched_from_its_library_or_refused_before_loading(monkeypatch):
    monkeypatch.setattr(machine, "LIBRARIES", {"zlibVersion": ("no", "libz.so.1"), "no": ("no",)})
    assert not llvm.address_of_symbol("zlibVersion")
    machine._provide("zlibVersion")
    assert llvm.address_of_symbol("zlibVersion")
    with pytest.raises(RuntimeError, match="no library here has no"):
        machine._load(b"\0no\0", "f")


def test_arm_code_does_not_branch_on_each_access(monkeypatch):
    target, text = compiled_for("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", monkeypatch)
    assembly = target.emit_assembly(llvm.parse_assembly(text))
    assert 0 < len(re.findall(r"^\s(b\.\w+|[tc]bn?z)\s", assembly, re.MULTILINE)) < 30


GUARDED = """
import ctypes, itertools, mmap, numpy as np, csi_gpu
from csi_gpu.compiler.base.trees import Constants, Table, coarse
from csi_gpu.compiler.cpu import loops, machine
from csi_gpu.compiler.language import Direction
from tests.compiler.test_fusion import doubling, halving, mixed, running
machine._abilities = lambda: loops.Processor(256, False, False)

def fenced(x, at_end):
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    for start in (0, 2 * page):
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), page, 0)
    own = memory[2 * page - x.nbytes if at_end else page :][: x.nbytes].view(x.dtype)
    own[:] = x.ravel()
    return own.reshape(x.shape)

for shape, at_end in itertools.product([(1, 1, 1), (2, 3, 5), (2, 9, 19)], (False, True)):
    x, y = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    z, x, flag = (fenced(a, at_end) for a in (x + 1j * y, x, y > 0))
    blocks, found = coarse([fenced(a[:, ::2, ::2], at_end) for a in (x, z)], (-1, -2)), []
    for fuses in (True, False):
        with csi_gpu.fusion(fuses):
            sweeps = [running(Direction(axis, at_end), x, x, 0.5)[0] for axis in (-1, -2, -3)]
            found.append([*mixed(z, x, flag, 2.0, Constants((5.0,)), Table([[2, 3]])), *sweeps])
            found[-1] += [*halving(x, z, 2.0, (-1, -2)), *doubling(x, *blocks, 2.0)]
    for fused, eager in zip(*found):
        np.testing.assert_allclose(fused, eager, atol=1e-5)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_whole_vectors_are_never_read_beyond_an_array(request):
    subprocess.run([sys.executable, "-c", GUARDED], check=True, cwd=request.config.rootpath)

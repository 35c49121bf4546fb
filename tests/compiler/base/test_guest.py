"""Forks, threads, interrupts and memory, as other people's programs have them."""

import ast
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import csi_gpu
from csi_gpu.compiler.base import buffers, threads
from tests.support import separate, small_body

PACKAGE = Path(csi_gpu.__file__).parent
WORK = """
import os, sys, threading, time, numpy as np, csi_gpu
def work():
    model = csi_gpu.SignalModel([1e-3, 2e-3, 3e-3], 3)
    value = csi_gpu.residual(np.full((3, 300_000), 1j), model, 20, 0)
    from csi_gpu.compiler import policy
    with policy.job(10**6) as log:
        csi_gpu.residual(np.full((3, 300_000), 1j), model, 20, 0)
    os.write(1, f"{log.engine} ".encode())
"""
FORK = """
import signal
class Slow:
    def find_spec(self, name, *_):
        if name == sys.argv[1] and not inside.is_set():
            inside.set()
            time.sleep(0.3)
inside = threading.Event()
sys.meta_path.insert(0, Slow())
if sys.argv[1] == "compiling":
    from csi_gpu.compiler.cpu import machine
    code = machine._object_code
    machine._object_code = lambda *given: Slow().find_spec("compiling") or code(*given)
threading.Thread(target=work).start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    work()
    os._exit(0)
os.wait()
"""
OUTLIVE = """
def later():
    threading.main_thread().join()
    work()
    result = csi_gpu.separate_magnitudes(np.ones((3, 2, 2)), [1e-3, 2e-3, 3e-3], 3)
    csi_gpu.save_result(result, sys.argv[1])
threading.Thread(target=later).start()
"""


def printed(script, *words, **options):
    command = [sys.executable, "-W", "ignore", "-c", WORK + script, *words]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("moment", ["csi_gpu.model.species", "llvmlite.binding", "compiling"])
def test_a_fork_during_another_threads_first_call(moment, tmp_path):
    settings = os.environ | {"CSI_GPU_CACHE_DIR": str(tmp_path)}
    assert printed(FORK, moment, env=settings) == "llvm llvm "


def test_every_late_import_postpones_forks():
    """The command's own process never forks, and compilers are imported while one is postponed."""
    loaded = {"torch", "cupy", "csi_gpu.compiler.torch", "csi_gpu.compiler.torch.autograd"}

    def unguarded(node, is_late):
        if isinstance(node, ast.With) and "postponed" in ast.unparse(node.items[0]):
            return
        if is_late and isinstance(node, ast.Import | ast.ImportFrom):
            yield getattr(node, "module", node.names[0].name)
        for child in ast.iter_child_nodes(node):
            yield from unguarded(child, is_late or isinstance(node, ast.FunctionDef))

    for path in PACKAGE.rglob("*.py"):
        if not {"cli", "gpu"} & set(path.relative_to(PACKAGE).parts):
            assert set(unguarded(ast.parse(path.read_text("utf-8")), False)) <= loaded, path


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one(tmp_path):
    assert printed(OUTLIVE, tmp_path / "maps") == "llvm "
    assert csi_gpu.load_result(tmp_path / "maps").pdff.shape == (2, 2)


@pytest.mark.slow
def test_a_zipped_package_is_fused(tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", PACKAGE.parent, PACKAGE.name)
    script = "assert '.zip' in csi_gpu.__file__; work()"
    assert printed(script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": archive}) == "llvm "


def test_freeing_an_array_runs_no_python_that_could_swallow_an_interrupt():
    array, calls = buffers.empty((100_000,), np.dtype("float32")), []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame))
    del array
    sys.setprofile(None)
    assert not calls


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_stops_the_other_threads_and_is_raised(error):
    begun = []

    def work(piece):
        begun.append(piece)
        if piece >= 5:
            raise error(piece)

    with pytest.raises(error):
        threads.each(work, 1000, 2)
    assert len(begun) < 10


def test_a_result_holds_no_more_memory_than_its_maps():
    large, small = (small_body((slices, 128, 128))[1] for slices in (8, 1))
    for echoes in (large, small) * 2:  # the second call makes the plans
        separate(echoes)
    buffers.trim(0)
    tracemalloc.start()
    kept = []
    for _ in range(3):
        separate(large)
        kept += [x for x in vars(separate(small)).values() if isinstance(x, np.ndarray)]
    buffers.trim(0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.2 * sum(x.nbytes for x in kept)

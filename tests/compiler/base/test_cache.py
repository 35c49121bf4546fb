"""The kernel cache, through fresh processes that compile and load real code."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import csi_gpu
from csi_gpu.compiler.base import cache

SCRIPT = """
import numpy as np, csi_gpu
from csi_gpu.compiler import policy
with policy.job({voxels}) as job:
    value = csi_gpu.residual(np.full((3, 5), 1j), csi_gpu.SignalModel([1e-3, 2e-3, 3e-3], 3), 20, 0)
print(job.engine, round(value[0], 8), sep="|")
"""
TOO_SMALL = "eager (the job is too small to repay compiling)"
KEY = cache.key_of("source", "toolchain", "processor")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CSI_GPU_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def start(voxels=10**6, prelude=""):
    command = [sys.executable, "-c", prelude + SCRIPT.format(voxels=voxels)]
    environment = os.environ | {"CSI_GPU_FUSION": ""}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def engine_of(process):
    engine, value = process.communicate()[0].split("|")
    model = csi_gpu.SignalModel([1e-3, 2e-3, 3e-3], 3)
    with csi_gpu.fusion(False):
        expected = csi_gpu.residual(np.full(3, 1j), model, 20, 0)
    assert float(value) == pytest.approx(expected, abs=1e-8)
    return engine


def test_the_life_of_the_cache(folder):
    assert engine_of(start(voxels=5)) == TOO_SMALL
    assert [engine_of(racer) for racer in [start() for _ in range(3)]] == ["llvm"] * 3
    assert engine_of(start(voxels=5)) == "llvm"  # only the cache can serve a small job
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:200] + bytes(500) + whole[700:])
    assert engine_of(start()) == "llvm"
    assert entry.read_bytes() == whole


def test_code_for_another_processor_is_not_loaded(folder):
    other = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'generic'\n"
    other += "llvm.get_host_cpu_features = llvm.FeatureMap\n"
    assert engine_of(start()) == "llvm"
    assert engine_of(start(voxels=5, prelude=other)) == TOO_SMALL


def test_without_llvmlite_the_eager_path_runs_and_says_why(folder):
    engine = engine_of(start(prelude="import sys; sys.modules['llvmlite'] = None\n"))
    assert engine.startswith("eager (the compiler cannot be imported")


@pytest.mark.parametrize("damage", ["emptied", "cut short", "another key's", "a folder"])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    cache.fetch_or_compile("0" * 32, lambda: b"other code")
    cache.fetch_or_compile(KEY, lambda: b"old code")
    entry = folder / f"{KEY}.kernel"
    if damage == "a folder":
        entry.unlink()
        entry.mkdir()
    elif damage == "another key's":
        (folder / f"{'0' * 32}.kernel").replace(entry)
    else:
        entry.write_bytes(b"" if damage == "emptied" else entry.read_bytes()[:-1])
    assert cache.fetch_or_compile(KEY, lambda: b"new code") == b"new code"


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
def test_a_cache_that_cannot_be_written_still_serves_and_keeps_no_scraps(folder, monkeypatch, code):
    cache.fetch_or_compile(KEY, lambda: b"kept")

    def refuse(path, *_):
        Path(path).touch()
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert cache.fetch_or_compile("0" * 32, lambda: b"fresh") == b"fresh"
    assert cache.fetch(KEY) == b"kept"
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    assert cache.fetch_or_compile(KEY, lambda: b"code") == b"code"
    assert folder.read_text() == "mine"


def test_the_longest_unused_entries_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    keys = [str(digit) * 32 for digit in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.fetch_or_compile(key, lambda: bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    (folder / "notes.kernel").write_bytes(bytes(9000))
    cache.fetch(keys[0])
    cache.fetch_or_compile(keys[3], lambda: bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {keys[0], keys[2], keys[3], "notes"}


def test_which_variable_names_the_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "old"))
    monkeypatch.setenv("CSI_GPU_CACHE_DIR", str(tmp_path / "new"))
    assert cache.folder() == tmp_path / "new"
    monkeypatch.delenv("CSI_GPU_CACHE_DIR")
    assert cache.folder() == tmp_path / "old" / "csi_gpu"
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    assert "csi_gpu" in cache.folder().parts

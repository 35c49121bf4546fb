"""A CUDA queue for NumPy's arrays, which runs each launch as a sanitized program of the host."""

import hashlib
import os
import re
import struct
import subprocess
from pathlib import Path

import numpy as np

from csi_gpu.compiler.gpu.queues import CudaQueue

_HEADER = Path(__file__).with_name("cuda.h")
_SANITIZERS = {"thread": "thread", "address": "address,bounds"}
_SETTINGS = {"TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0", "ASAN_OPTIONS": "detect_leaks=0"}
_SHARED = re.compile(r"__shared__ (\w+) (\w+)((?:\[\d+\])+);")


class Finding(BaseException):
    """A sanitizer's report. It is no `Exception`, which would pass for a failed compiler."""


class SanitizedQueue(CudaQueue):
    """Only the arrays that it has made are written to. Programs are kept in `folder`."""

    def __init__(self, sanitizer, folder):
        super().__init__()
        self.flags = [f"-fsanitize={_SANITIZERS[sanitizer]}", "-fno-sanitize-recover=all"]
        self.folder = folder
        self.allocations = {}  # by address
        self.made = set()

    def load(self, source):
        return source

    def addresses(self, arrays):
        list(map(self._note, arrays))
        return [x.ctypes.data if x.flags.c_contiguous else 0 for x in arrays]

    def strided(self, x):
        self._note(x)
        return super().strided(x)

    def empty(self, specs):
        arrays = [np.full(shape, 1, dtype) for shape, dtype in specs]
        self.made.update(self.addresses(arrays))
        return arrays

    def upload(self, values):
        return values.copy()

    def submit(self, command, kept):
        starts, words = [], []
        for word in np.frombuffer(command.block, np.int64).tolist():
            start = self._start_of(word)
            if start and start not in starts:
                starts.append(start)
            words += [starts.index(start) if start else -1, word - start]
        arrays = [self.allocations[start] for start in starts]
        launch = [struct.pack("4q", command.tasks, command.work, len(arrays), len(words) // 2)]
        launch += [struct.pack("q", x.nbytes) + x.tobytes("A") for x in arrays]
        launch += [np.array(words, np.int64).tobytes()]
        done = subprocess.run(
            [self._compile(command.function)],
            input=b"".join(launch),
            capture_output=True,
            env=os.environ | _SETTINGS,
            timeout=120,
            check=False,
        )
        if done.returncode:
            raise Finding(done.stderr.decode())
        offset = 0
        for start, x in zip(starts, arrays, strict=True):
            if start in self.made:
                x.flat = np.frombuffer(done.stdout, x.dtype, x.size, offset)
            offset += x.nbytes

    def _note(self, x):
        while isinstance(x.base, np.ndarray):
            x = x.base
        self.allocations[x.ctypes.data] = x

    def _start_of(self, word):
        inside = (at for at, x in self.allocations.items() if at <= word < at + x.nbytes)
        return next(inside, 0)

    def _compile(self, function):
        each_block = r"static \1 all_\2[MOST_BLOCKS]\3; auto& \2 = all_\2[blockIdx.x];"
        parameters = ", ".join(f"Parameter{{{offset}}}" for offset in function.offsets)
        text = _HEADER.read_text() + _SHARED.sub(each_block, function.handle)
        text += f"static void call_kernel() {{ fused({parameters}); }}\n"
        path = self.folder / hashlib.sha256(f"{self.flags}{text}".encode()).hexdigest()
        if not path.exists():
            draft = path.with_suffix(f".{os.getpid()}")
            command = ["g++", "-std=c++11", "-w", "-pthread", *self.flags, "-x", "c++", "-", "-o"]
            subprocess.run([*command, draft], input=text, text=True, check=True)
            draft.replace(path)
        return path

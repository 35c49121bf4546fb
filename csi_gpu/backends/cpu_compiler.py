"""Compile a record with Numba, and keep the machine code in Numba's disk cache.

The loop nest is emitted as one intrinsic with explicit vectors. That skips Numba's type
inference, which is slow on long straight-line code, and does not rely on auto-vectorisation.
"""

import contextlib
import functools
import hashlib
import os
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.extending import intrinsic

from csi_gpu.backends import cpu_loops, simd
from csi_gpu.backends.record import Record

Compiled = Callable[[int, int, int], None]
_SIGNATURE = numba.void(numba.int64, numba.int64, numba.int64)


@functools.cache
def _processor() -> tuple[str, str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return numba.config.CPU_NAME or llvm.get_host_cpu_name(), features


@functools.cache
def _toolchain() -> str:
    """Everything besides the record that decides the machine code."""
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in (cpu_loops, simd))
    return hashlib.sha256(sources + repr((numba.__version__, _processor())).encode()).hexdigest()


def vector_width(bits: int) -> int:
    return (512 if "+avx512f" in _processor()[1] else 256) // bits


def thread_count() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)


def compile_record(record: Record, loop: str, bits: int, only_if_cached: bool) -> Compiled | None:
    """The function that runs `record` in the loop nest of that name."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    function = _entry_point(record, loop, bits)
    # Any trouble with the cache, from a full disk to a concurrent writer, only costs a compile.
    with contextlib.suppress(Exception):
        return _through_cache(function, only_if_cached)
    return None if only_if_cached else numba.njit(_SIGNATURE, nogil=True)(function)


def _through_cache(function: Any, only_if_cached: bool) -> Compiled | None:
    """Numba trusts its cache files, so a checksum stands beside them."""
    dispatcher = numba.njit(nogil=True, cache=True)(function)
    folder, name = Path(dispatcher.stats.cache_path), function.__name__
    seal = folder / f"{name}.sha256"

    def files() -> list[Path]:
        return [folder / f for f in sorted(os.listdir(folder)) if name in f and ".nb" in f[-4:]]  # noqa: PTH208

    def checksum() -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in files())).digest()

    if seal.exists() and seal.read_bytes() == checksum():
        if loaded := _load_directly(dispatcher):
            return loaded
    elif only_if_cached:
        return None
    else:
        for path in files():
            path.unlink(missing_ok=True)
    compiled = dispatcher.compile(_SIGNATURE)
    if dispatcher.stats.cache_misses:
        with contextlib.suppress(OSError):
            seal.write_bytes(checksum())
    return compiled


def _load_directly(dispatcher: Any) -> Compiled | None:
    """Load cached code without the second that Numba takes to register all that it can compile.

    This shortcut is not public, so without it the ordinary way still works.
    """
    try:
        result = dispatcher._cache._load_overload(_SIGNATURE, dispatcher.targetctx)
    except (AttributeError, TypeError):
        return None
    return result and result.entry_point


def _template(block: int, start: int, stop: int) -> None:
    loop_nest(block, start, stop)  # type: ignore[name-defined]  # noqa: F821


def _entry_point(record: Record, loop: str, bits: int) -> Any:
    """A copy of `_template` under its own name, which gives it its own cache files."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block, start, stop = arguments
        loops = cpu_loops.Loops(simd.Vectors(builder, bits, vector_width(bits)), record, block)
        with cgutils.for_range(builder, stop, start) as task:
            getattr(loops, loop)(task.index)
        return context.get_dummy_value()

    @intrinsic
    def loop_nest(typing_context: Any, block: Any, start: Any, stop: Any) -> Any:
        return _SIGNATURE, emit

    name = f"kernel_{record.digest(loop, bits, _toolchain())}"
    scope = {"__name__": __name__, "loop_nest": loop_nest}
    function = types.FunctionType(_template.__code__, scope, name)
    function.__qualname__ = name
    return function

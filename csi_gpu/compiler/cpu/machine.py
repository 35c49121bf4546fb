"""Turn a record into machine code for this processor, and load it."""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from csi_gpu.compiler.base import cache
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.routines import fields_of
from csi_gpu.compiler.cpu import control, loops, memory, routines, row, simd
from csi_gpu.version import __version__

# It takes the launch's block, and the tasks from and up to.
Compiled = Callable[[bytes | int, int, int], None]
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
# All that the code may call, and where to look if the loader does not know it.
LIBRARIES = {"__chkstk": ("ntdll", "kernel32")}  # Windows has a large stack probed
# Operations and outputs. Such kernels run only on samples of long trains; unoptimised, they take
# 1.4 times as long and compile in a third of the time.
_HUGE = 4000
_MANY = 64
_loaded: dict[str, Compiled] = {}


def vector_width(bits: int) -> int:
    return _abilities().vector_bits // bits


def abilities_of(triple: str, features: str) -> loops.Processor:
    """Pairs of registers would run a tenth faster, as on SSE, and compile 1.5 times as long."""
    has = set(features.split(","))
    is_x86 = triple.startswith("x86_64")
    bits = 512 if "+avx512f" in has else 256 if is_x86 else 128
    return loops.Processor(bits, is_x86, "+avx" in has)


@functools.cache
def _abilities() -> loops.Processor:
    return abilities_of(llvm.get_process_triple(), _processor()[1])


def compile_record(record: Record, loop: str, bits: int, only_if_cached: bool) -> Compiled | None:
    """Compile the function that runs `record` in the loop nest of that name.

    It releases the GIL.
    """
    is_huge = len(record.symbols) > _HUGE and len(record.outputs) > _MANY

    def object_code(name: str) -> bytes:
        return _object_code(loops.emit(record, loop, bits, name, _abilities()), is_huge)

    return _compile(record.digest(loop, bits), object_code, only_if_cached)


def compile_routine(kind: type, dtype: np.dtype) -> Compiled:
    """Do the same for the routine whose arguments are of this `kind`."""

    def object_code(name: str) -> bytes:
        return _object_code(routines.emit(kind, dtype, name))

    found = _compile(repr((kind.__name__, fields_of(kind), dtype.name)), object_code, False)
    assert found is not None
    return found


def _compile(
    identity: str, object_code: Callable[[str], bytes], only_if_cached: bool
) -> Compiled | None:
    key = cache.key_of(identity, _toolchain(), repr((_processor(), _abilities())))
    if key not in _loaded:
        name = f"kernel_{key}"
        if only_if_cached:
            code = cache.fetch(key)
        else:
            code = cache.fetch_or_compile(key, lambda: object_code(name))
        if code is None:
            return None
        _loaded[key] = _load(code, name)
    return _loaded[key]


@functools.cache
def player() -> Compiled:
    """Return what runs rows of a table of launches; see `loops.emit_player`."""
    return _load(_object_code(loops.emit_player("play")), "play")


@functools.cache
def _processor() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some ARM systems do not tell; the name then implies them
        features = ""
    # Tuned for its own name, x86 runs no faster, and a Zen takes a fifth longer to compile for.
    is_generic = features and llvm.get_process_triple().startswith("x86_64")
    return "x86-64" if is_generic else llvm.get_host_cpu_name(), features


@functools.cache
def _toolchain() -> str:
    """Digest everything besides the record and the processor that decides the machine code."""
    versions = (llvmlite.__version__, llvm.llvm_version_info, llvm.get_process_triple())
    try:
        modules = (control, loops, memory, routines, row, simd, sys.modules[__name__])
        emitters = list(map(inspect.getsource, modules))
    except OSError:  # a frozen program has no sources, and does not change them either
        emitters = [__version__]
    return hashlib.sha256(repr((versions, emitters)).encode()).hexdigest()


def target_machine(triple: str, name: str, features: str, level: int = 2) -> Any:
    """Return the options for code that may land anywhere in a running process."""
    target = llvm.Target.from_triple(triple)
    # The loader lacks some position-independent relocations of x86, and the absolute ones of POWER.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    # With this code model, Windows gets ELF objects, as the loader cannot take its own format.
    return target.create_target_machine(
        cpu=name, features=features, opt=level, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _this_machine(level: int = 2) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    return target_machine(llvm.get_process_triple(), name, features, level)


_compiler = functools.cache(_this_machine)  # the loader takes over one of its own


def _object_code(text: str, is_hasty: bool = False) -> bytes:
    return object_code_for(_compiler(0 if is_hasty else 2), text)


def object_code_for(machine: Any, text: str) -> bytes:
    """The IR is vectorised and free of repeats already, so one pass is enough."""
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return bytes(machine.emit_object(module))


@functools.cache
def _loader() -> Any:
    llvm.check_jit_execution()  # a hardened system may forbid new code: an error, not a crash
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _this_machine())


@functools.cache
def _provide(symbol: str) -> None:
    """The loader ends the process over a symbol that it cannot find."""
    if llvm.address_of_symbol(symbol):
        return
    for name in LIBRARIES[symbol]:
        with contextlib.suppress(OSError, AttributeError):
            function = ctypes.CDLL(name)[symbol]
            return llvm.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)
    raise RuntimeError(f"no library here has {symbol}, which the kernels need")


def _load(code: bytes, name: str) -> Compiled:
    loader = _loader()
    for symbol in filter(lambda symbol: symbol.encode() + b"\0" in code, LIBRARIES):
        _provide(symbol)
    loader.add_object_file(llvm.ObjectFileRef.from_data(code))
    loader.finalize_object()
    if not (address := loader.get_function_address(name)):
        raise RuntimeError("the compiled kernel could not be loaded")
    return _PROTOTYPE(address)

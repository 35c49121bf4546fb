"""Turn a record into machine code for this processor, and load it."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from csi_gpu.compiler.base import cache
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.cpu import loops

Compiled = Callable[[bytes, int, int], None]  # the launch's block, and the tasks from and up to
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
_loaded: dict[str, Compiled] = {}


def vector_width(bits: int) -> int:
    return (512 if "+avx512f" in _processor()[1] else 256) // bits


def compile_record(record: Record, loop: str, bits: int, only_if_cached: bool) -> Compiled | None:
    """The function that runs `record` in the loop nest of that name. It releases the GIL."""
    key = cache.key_of(record.digest(loop, bits), _toolchain(), repr(_processor()))
    if key not in _loaded:
        name = f"kernel_{key}"

        def compile_code() -> bytes:
            is_x86 = llvm.get_process_triple().startswith("x86_64")
            return _object_code(loops.emit(record, loop, bits, vector_width(bits), name, is_x86))

        code = cache.fetch(key) if only_if_cached else cache.fetch_or_compile(key, compile_code)
        if code is None:
            return None
        _loaded[key] = _load(code, name)
    return _loaded[key]


@functools.cache
def _processor() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some ARM systems do not tell; the name then implies them
        features = ""
    return llvm.get_host_cpu_name(), features


@functools.cache
def _toolchain() -> str:
    """Everything besides the record and the processor that decides the machine code."""
    emitters = [Path(__file__).with_stem(name) for name in ("control", "loops", "machine", "simd")]
    versions = (llvmlite.__version__, llvm.llvm_version_info, llvm.get_process_triple())
    return repr((versions, [path.read_bytes() for path in emitters]))


def target_machine(triple: str, name: str, features: str) -> Any:
    """Options for code that is loaded into a running process, wherever it lands in memory."""
    target = llvm.Target.from_triple(triple)
    # The loader lacks some position-independent relocations of x86, and the absolute ones of POWER.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    # With this code model, Windows gets ELF objects, as the loader cannot take its own format.
    return target.create_target_machine(
        cpu=name, features=features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _this_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    return target_machine(llvm.get_process_triple(), name, features)


_compiler = functools.cache(_this_machine)  # the loader takes over one of its own


def _object_code(text: str) -> bytes:
    return object_code_for(_compiler(), text)


def object_code_for(machine: Any, text: str) -> bytes:
    """The IR is vectorised and free of repeats already, so one pass is enough."""
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return bytes(machine.emit_object(module))


@functools.cache
def _loader() -> Any:
    llvm.check_jit_execution()  # a hardened system may forbid new code: an error, not a crash
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _this_machine())


def _load(code: bytes, name: str) -> Compiled:
    loader = _loader()
    loader.add_object_file(llvm.ObjectFileRef.from_data(code))
    loader.finalize_object()
    if not (address := loader.get_function_address(name)):
        raise RuntimeError("the compiled kernel could not be loaded")
    return _PROTOTYPE(address)

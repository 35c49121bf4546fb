"""CUDA source to machine code: from the cache, or from the NVRTC that each library brings.

Neither needs a GPU. A failure carries the compiler's log, which alone says why.
"""

from collections.abc import Sequence
from typing import Any

from csi_gpu.compiler import policy
from csi_gpu.compiler.base import cache


def with_bindings(text: str, capability: int) -> bytes:
    from cuda.bindings import nvrtc

    architecture = _architecture(capability, check(nvrtc.nvrtcGetSupportedArchs()))

    def fetched(size_of: Any, fill: Any, unit: Any) -> bytes:
        content = b" " * check(size_of(unit))
        check(fill(unit, content))
        return content

    def compile_code() -> bytes:
        unit = check(nvrtc.nvrtcCreateProgram(text.encode(), b"fused.cu", 0, [], []))
        try:
            (status,) = nvrtc.nvrtcCompileProgram(unit, 1, [f"-arch={architecture}".encode()])
            if status != 0:
                log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, unit)
                raise RuntimeError(log.decode(errors="replace").strip("\0\n ") or repr(status))
            if _is_virtual(architecture):
                return fetched(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX, unit)
            return fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, unit)
        finally:
            nvrtc.nvrtcDestroyProgram(unit)

    return cache.fetch_or_compile(_key(text, nvrtc.nvrtcVersion()[1:], architecture), compile_code)


def with_cupy(text: str, capability: int) -> bytes:
    from cupy.cuda import nvrtc

    architecture = _architecture(capability, nvrtc.getSupportedArchs())

    def compile_code() -> bytes:
        unit = nvrtc.createProgram(text, "fused.cu", [], [])
        try:
            nvrtc.compileProgram(unit, [f"-arch={architecture}"])
            if _is_virtual(architecture):
                return bytes(nvrtc.getPTX(unit)) + b"\0"
            return bytes(nvrtc.getCUBIN(unit))
        except RuntimeError as error:
            raise RuntimeError(nvrtc.getProgramLog(unit).strip() or str(error)) from error
        finally:
            nvrtc.destroyProgram(unit)

    return cache.fetch_or_compile(_key(text, nvrtc.getVersion(), architecture), compile_code)


def check(answer: tuple[Any, ...]) -> Any:
    """Return the value in an answer of NVIDIA's bindings, unless its status is an error."""
    if status := answer[0]:
        raise RuntimeError(f"CUDA reported {status!r}")
    return answer[-1]


def _architecture(capability: int, known: Sequence[int]) -> str:
    """A GPU that NVRTC does not know gets the PTX of an older one, which its driver compiles."""
    older = max((number for number in known if number <= capability), default=capability)
    if older == capability:
        return f"sm_{capability}"
    message = (
        f"This NVRTC does not know the GPU's architecture, sm_{capability}, so the driver compiles "
        f"PTX for compute_{older}, which delays a first call. A newer NVRTC avoids that."
    )
    policy.warn_once(message)
    return f"compute_{older}"


def _is_virtual(architecture: str) -> bool:
    return architecture.startswith("compute_")


def _key(text: str, version: tuple[int, ...], architecture: str) -> str:
    return cache.key_of(text, f"NVRTC {tuple(version)}", architecture)

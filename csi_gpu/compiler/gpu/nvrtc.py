"""CUDA source to machine code: from the cache, or from the NVRTC that each library brings.

Neither needs a GPU. A failure carries the compiler's log, which alone says why.
"""

from typing import Any

from csi_gpu.compiler.base import cache


def with_bindings(text: str, architecture: str) -> bytes:
    from cuda.bindings import nvrtc

    def fetched(size_of: Any, fill: Any, unit: Any) -> bytes:
        content = b" " * checked(size_of(unit))
        checked(fill(unit, content))
        return content

    def compile_code() -> bytes:
        unit = checked(nvrtc.nvrtcCreateProgram(text.encode(), b"fused.cu", 0, [], []))
        try:
            if nvrtc.nvrtcCompileProgram(unit, 1, [f"-arch={architecture}".encode()])[0] != 0:
                log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, unit)
                raise RuntimeError(log.decode(errors="replace").strip("\0\n "))
            return fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, unit)
        finally:
            nvrtc.nvrtcDestroyProgram(unit)

    return cache.fetch_or_compile(_key(text, nvrtc.nvrtcVersion()[1:], architecture), compile_code)


def with_cupy(text: str, architecture: str) -> bytes:
    from cupy.cuda import nvrtc

    def compile_code() -> bytes:
        unit = nvrtc.createProgram(text, "fused.cu", [], [])
        try:
            nvrtc.compileProgram(unit, [f"-arch={architecture}"])
            return bytes(nvrtc.getCUBIN(unit))
        except RuntimeError as error:
            raise RuntimeError(nvrtc.getProgramLog(unit).strip()) from error
        finally:
            nvrtc.destroyProgram(unit)

    return cache.fetch_or_compile(_key(text, nvrtc.getVersion(), architecture), compile_code)


def checked(answer: tuple[Any, ...]) -> Any:
    """The value in an answer of NVIDIA's bindings."""
    status, *values = answer
    if status != 0:
        raise RuntimeError(f"CUDA reported {status!r}")
    return values[0] if values else None


def _key(text: str, version: tuple[int, ...], architecture: str) -> str:
    return cache.key_of(text, f"NVRTC {tuple(version)}", architecture)

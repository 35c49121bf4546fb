"""The driver and runtime calls that CuPy and our launcher make, for two devices on the host.

cuda-bindings hands its functions to other Cython modules as pointers in capsules. `install`
redirects those pointers, so it has to run before CuPy is imported.
"""

import bisect
import contextlib
import ctypes
import inspect
import itertools
import os
import struct
import sys
import threading
import time
import traceback
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import NamedTuple

import numpy as np

from tests.stand_in.module import Module

DEVICES, MEMORY = 2, 8 << 30
_OUT_OF_MEMORY, _NO_SUCH_DEVICE, _INVALID_HANDLE, _ILLEGAL_ADDRESS, _UNKNOWN = 2, 101, 400, 700, 999
# By their numbers in cudaDeviceAttr: the limits of blocks, grids and memory of an sm_80.
_ATTRIBUTES = {1: 1024, 2: 1024, 5: 2**31 - 1, 8: 48 << 10, 10: 32, 16: 108, 75: 8, 76: 0}
_NOTHING_TO_DO = """cuInit cuModuleUnload cudaDeviceSynchronize cudaEventDestroy cudaEventQuery
    cudaEventRecord cudaEventSynchronize cudaFreeHost cudaGetLastError cudaStreamDestroy
    cudaStreamQuery cudaStreamSynchronize cudaStreamWaitEvent"""
_ERROR_TEXT = ctypes.create_string_buffer(b"refused by the stand-in driver")
_Pointer = ctypes.POINTER


class Launch(NamedTuple):
    name: str
    device: int
    stream: int
    module: Module


launches: list[Launch] = []
is_installed = False
seconds = 0.0  # spent in here
_calls, _handles, _idle = {}, [], threading.Event()
_allocations: list[tuple[int, int, int]] = []  # (address, bytes, device), sorted
_buffers, _thread, _one_at_a_time = {}, threading.local(), threading.Lock()


def install(folder):
    """Compiled code is kept in `folder`, apart from that for any real GPU."""
    global is_installed, _folder
    assert "cupy" not in sys.modules, "CuPy has taken its pointers already"
    from cuda.bindings import cydriver, cynvrtc, cyruntime

    _folder, is_installed = folder, True
    os.environ.update(
        CUPY_CACHE_DIR=str(folder / "cupy"),
        CSI_GPU_CACHE_DIR=str(folder / "csi_gpu"),
        CUPY_ACCELERATORS="",
    )
    capsules = cydriver.__pyx_capi__ | cyruntime.__pyx_capi__ | cynvrtc.__pyx_capi__
    # Asked for machine code, NVRTC still compiles it, but hands over the PTX.
    pointers = {
        f"nvrtcGetCUBIN{end}": _pointer_in(capsules[f"nvrtcGetPTX{end}"]) for end in ("", "Size")
    }
    for name, pointer in (pointers | _calls).items():
        if name in capsules:
            ctypes.pythonapi.PyCapsule_SetPointer(
                ctypes.py_object(capsules[name]), ctypes.cast(pointer, c_void_p)
            )
    _replace_precompiled_libraries()


@contextlib.contextmanager
def idle():
    """Launches do nothing inside the block."""
    _idle.set()
    try:
        yield
    finally:
        _idle.clear()


def _pointer_in(capsule):
    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    read = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(("PyCapsule_GetPointer", api))
    return read(capsule, name_of(capsule))


def _replace_precompiled_libraries():
    """Thrust and cuBLAS come as machine code, so NumPy does their work."""
    import cupy

    def sort(dtype, address, keys, shape, descending=False):
        size = int(np.prod(shape)) * dtype.itemsize
        np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape).sort()

    def matmul(a, b):
        assert a.device == b.device == cupy.cuda.Device()
        return cupy.asarray(a.get() @ b.get())

    cupy.cuda.thrust.sort, cupy.ndarray.__matmul__ = sort, matmul


def _serves(names):
    """The annotations are the C types. A function returns an error code, or nothing."""

    def register(function):
        def guarded(*arguments, is_finalizing=sys.is_finalizing):
            global seconds
            if is_finalizing():  # CuPy frees its last objects after this module has been cleared
                return 0
            start = time.perf_counter()
            try:
                return function(*arguments) or 0
            except Exception:  # ctypes would swallow it
                traceback.print_exc()
                return _UNKNOWN
            finally:
                seconds += time.perf_counter() - start

        types = [p.annotation for p in inspect.signature(function).parameters.values()]
        _calls.update(dict.fromkeys(names.split(), ctypes.CFUNCTYPE(c_int, *types)(guarded)))
        return function

    return register


def _current():
    return getattr(_thread, "device", 0)


def _owner(address):
    index = bisect.bisect(_allocations, (address, MEMORY + 1, 0))
    start, size, device = _allocations[index - 1] if index else (0, 0, None)
    return device if address < start + size else None


def _handle(value):
    _handles.append(value)
    return len(_handles) + 15  # the lowest numbers name the default streams


def _value_of(handle):
    return _handles[handle - 16]


def _new_memory(size):
    """All bits are set, so that reading what was never written gives NaN."""
    buffer = np.full(size + 512, 255, np.uint8)
    address = buffer.ctypes.data + -buffer.ctypes.data % 512
    _buffers[address] = buffer
    return address


@_serves(_NOTHING_TO_DO)
def _succeed():
    pass


@_serves("cudaDriverGetVersion cudaRuntimeGetVersion cuDriverGetVersion")
def _version(answer: _Pointer(c_int)):
    answer[0] = 12090


@_serves("cuGetErrorName cuGetErrorString")
def _error_text(code: c_int, answer: _Pointer(c_void_p)):
    answer[0] = ctypes.addressof(_ERROR_TEXT)


@_serves("cudaGetDeviceCount")
def _device_count(answer: _Pointer(c_int)):
    answer[0] = DEVICES


@_serves("cudaGetDevice cuCtxGetDevice")
def _get_device(answer: _Pointer(c_int)):
    answer[0] = _current()


@_serves("cudaSetDevice")
def _set_device(device: c_int):
    if device not in range(DEVICES):
        return _NO_SUCH_DEVICE
    _thread.device = device


@_serves("cuCtxGetCurrent")
def _get_context(answer: _Pointer(c_size_t)):
    answer[0] = _current() + 1


@_serves("cuCtxSetCurrent")
def _set_context(context: c_size_t):
    return _set_device(context - 1)


@_serves("cudaDeviceGetAttribute")
def _device_attribute(answer: _Pointer(c_int), attribute: c_int, device: c_int):
    answer[0] = _ATTRIBUTES.get(attribute, 0)


@_serves("cudaGetDeviceProperties")
def _device_properties(properties: c_void_p, device: c_int):
    ctypes.memmove(properties, b"stand-in".ljust(700, b"\0"), 700)


@_serves("cudaDeviceCanAccessPeer")
def _no_peers(answer: _Pointer(c_int)):
    answer[0] = 0


@_serves("cudaStreamIsCapturing")
def _not_capturing(stream: c_void_p, answer: _Pointer(c_int)):
    answer[0] = 0


@_serves(
    "cudaEventCreate cudaEventCreateWithFlags "
    "cudaStreamCreate cudaStreamCreateWithFlags cudaStreamCreateWithPriority"
)
def _create(answer: _Pointer(c_size_t)):
    answer[0] = _handle(None)


@_serves("cudaMemGetInfo")
def _memory(free: _Pointer(c_size_t), total: _Pointer(c_size_t)):
    used = sum(size for _, size, device in _allocations if device == _current())
    free[0], total[0] = MEMORY - used, MEMORY


@_serves("cudaMalloc")
def _allocate(answer: _Pointer(c_size_t), size: c_size_t):
    if size > MEMORY:
        return _OUT_OF_MEMORY
    answer[0] = _new_memory(size)
    bisect.insort(_allocations, (answer[0], size, _current()))


@_serves("cudaHostAlloc")
def _allocate_pinned(answer: _Pointer(c_size_t), size: c_size_t):
    answer[0] = _new_memory(size)


@_serves("cudaFree")
def _free(address: c_size_t):
    if address:
        del _buffers[address], _allocations[bisect.bisect(_allocations, (address,))]


@_serves("cudaPointerGetAttributes")
def _pointer_attributes(attributes: c_void_p, address: c_size_t):
    device = _owner(address)
    content = struct.pack("iiQQ", 0 if device is None else 2, device or 0, address, 0)
    ctypes.memmove(attributes, content, len(content))


@_serves("cudaMemcpy cudaMemcpyAsync")
def _copy(target: c_void_p, source: c_void_p, size: c_size_t):
    ctypes.memmove(target, source, size)


@_serves("cudaMemcpyPeer cudaMemcpyPeerAsync")
def _copy_across(target: c_void_p, to: c_int, source: c_void_p, of: c_int, size: c_size_t):
    _copy(target, source, size)


@_serves("cudaMemset cudaMemsetAsync")
def _fill(target: c_void_p, value: c_int, size: c_size_t):
    ctypes.memset(target, value, size)


@_serves("cuModuleLoadData")
def _load(answer: _Pointer(c_size_t), image: c_char_p):
    answer[0] = _handle((Module(image.decode(), _folder), _current()))


@_serves("cuModuleGetFunction")
def _function(answer: _Pointer(c_size_t), handle: c_size_t, name: c_char_p):
    module, device = _value_of(handle)
    answer[0] = _handle((module, device, name.decode(), module.parameter_sizes(name.decode())))


@_serves("cuFuncGetAttribute")
def _function_attribute(answer: _Pointer(c_int), attribute: c_int):
    answer[0] = 1024 if attribute == 0 else 0  # the most threads in a block


@_serves("cuLaunchKernel")
def _launch(
    handle: c_size_t,
    blocks: c_uint,
    blocks_y: c_uint,
    blocks_z: c_uint,
    threads: c_uint,
    threads_y: c_uint,
    threads_z: c_uint,
    shared_bytes: c_uint,
    stream: c_size_t,
    parameters: c_size_t,
):
    """Refuses what a real driver would: code or memory of a device that is not current."""
    if _idle.is_set():
        return None
    module, device, name, sizes = _value_of(handle)
    assert blocks_y == blocks_z == threads_y == threads_z == 1 <= min(blocks, threads)
    if device != _current():
        return _INVALID_HANDLE
    cells = (_Pointer(c_size_t) * len(sizes)).from_address(parameters)
    words = itertools.compress(cells, [size == 8 for size in sizes])
    if any(_owner(word[0]) not in (None, device) for word in words):
        return _ILLEGAL_ADDRESS
    launches.append(Launch(name, device, stream, module))
    with _one_at_a_time:
        module.launch(name, blocks, threads, parameters)

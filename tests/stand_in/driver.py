"""The driver and runtime calls that CuPy and our launcher make, for two devices on the host.

cuda-bindings hands its functions to other Cython modules as pointers in capsules. `install`
redirects those pointers, so it has to run before CuPy is imported.

It refuses what a real driver would:

- A thread has no context until it sets one, or makes a call of the runtime that needs one. Calls of
  the driver itself never make one.
- Code, memory, streams, events and graphs belong to one device.
- While a stream is captured, nothing may wait for it or for its device, copy from the host, or
  launch a graph.
- A graph copies its nodes' parameters, and an instance copies the graph. Only dependencies order
  the nodes, and an instance can be updated only while its graph lives.
"""

import bisect
import contextlib
import ctypes
import graphlib
import inspect
import os
import struct
import sys
import threading
import time
import traceback
from collections import Counter
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import NamedTuple

import numpy as np

from tests.stand_in.module import Module

DEVICES, MEMORY = 2, 8 << 30
OUT_OF_MEMORY = 2
NOT_SUPPORTED = 801
_INVALID_VALUE = 1
_NO_SUCH_DEVICE = 101
_INVALID_CONTEXT = 201
_INVALID_HANDLE = 400
_ILLEGAL_ADDRESS = 700
_CAPTURE_UNSUPPORTED = 900
_UNKNOWN = 999
# By their numbers in cudaDeviceAttr: the limits of blocks, grids and memory of an sm_80.
_ATTRIBUTES = {1: 1024, 2: 1024, 5: 2**31 - 1, 8: 48 << 10, 10: 32, 16: 108, 75: 8, 76: 0}
_NOTHING_TO_DO = """cuInit cuModuleUnload cudaEventDestroy cudaEventQuery cudaEventSynchronize
    cudaFreeHost cudaGetLastError cudaStreamDestroy cudaStreamQuery cudaStreamWaitEvent"""
_ERROR_TEXT = ctypes.create_string_buffer(b"refused by the stand-in driver")
_MEMORY_TEXT = ctypes.create_string_buffer(b"CUDA_ERROR_OUT_OF_MEMORY")
_Pointer = ctypes.POINTER


class Launch(NamedTuple):
    name: str
    device: int
    stream: int
    module: Module
    in_graph: bool


class _Function(NamedTuple):
    module: Module
    device: int
    name: str
    sizes: list[int]  # of its parameters


class _Kernel(NamedTuple):
    """A launch, with a copy of its parameters."""

    function: _Function
    blocks: int
    threads: int
    content: bytes
    offsets: np.ndarray  # of each parameter in that


class _NodeSettings(ctypes.Structure):
    _fields_ = (
        ("function", c_size_t),
        ("grid", c_uint * 3),
        ("block", c_uint * 3),
        ("shared_bytes", c_uint),
        ("parameters", c_size_t),
    )


class _Graph(NamedTuple):
    """Also an instance, which knows the handle of its graph."""

    kernels: dict[int, _Kernel]  # by the handles of their nodes
    before: dict[int, list[int]]
    origin: int | None = None


class _Refused(Exception):
    pass


launches: list[Launch] = []
calls: Counter[str] = Counter()
events: list[tuple[int, int]] = []  # the device and the stream of each that was recorded
contexts: set[int] = set()  # the devices on which one was opened
graphs: dict[int, _Graph] = {}  # those that live, and their instances
is_installed = False
seconds = 0.0  # spent in here
_calls, _handles, _idle = {}, [], threading.Event()
_allocations: list[tuple[int, int, int]] = []  # (address, bytes, device), sorted
_buffers, _thread, _one_at_a_time = {}, threading.local(), threading.Lock()
_owners: dict[int, int] = {}  # the device of each stream and event
_captured: set[int] = set()
_failures: dict[str, list[int]] = {}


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


@contextlib.contextmanager
def capturing(stream):
    """Hold the rules of a capture on that stream. Its launches still run at once."""
    _captured.add(stream)
    try:
        yield
    finally:
        _captured.remove(stream)


@contextlib.contextmanager
def failing(name, code, times=1):
    """Have the next calls of that name end in this error."""
    _failures[name] = [code] * times
    try:
        yield
    finally:
        del _failures[name]


def new_stream(device=0):
    handle = _handle(None)
    _owners[handle] = device
    return handle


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
    """The annotations are the C types. A function refuses through `_require`."""

    def guarded(name, function):
        def call(*arguments, is_finalizing=sys.is_finalizing):
            global seconds
            if is_finalizing():  # CuPy frees its last objects after this module has been cleared
                return 0
            start = time.perf_counter()
            calls[name] += 1
            try:
                if _failures.get(name):
                    return _failures[name].pop()
                function(*arguments)
                return 0
            except _Refused as refusal:
                return refusal.args[0]
            except Exception:  # ctypes would swallow it
                traceback.print_exc()
                return _UNKNOWN
            finally:
                seconds += time.perf_counter() - start

        return call

    def register(function):
        types = [p.annotation for p in inspect.signature(function).parameters.values()]
        for name in names.split():
            _calls[name] = ctypes.CFUNCTYPE(c_int, *types)(guarded(name, function))
        return function

    return register


def _require(condition, error):
    if not condition:
        raise _Refused(error)


def _current():
    return getattr(_thread, "device", 0)


def _bind():
    """The runtime gives the thread the context of its device."""
    _thread.has_context = True
    contexts.add(_current())


def _context():
    _require(getattr(_thread, "has_context", False), _INVALID_CONTEXT)
    return _current()


def _device_of(stream):
    """The default streams are those of the current device."""
    return _owners[stream] if stream >= 16 else _current()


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
    answer[0] = ctypes.addressof(_MEMORY_TEXT if code == OUT_OF_MEMORY else _ERROR_TEXT)


@_serves("cudaGetDeviceCount")
def _device_count(answer: _Pointer(c_int)):
    answer[0] = DEVICES


@_serves("cudaGetDevice")
def _get_device(answer: _Pointer(c_int)):
    answer[0] = _current()


@_serves("cuCtxGetDevice")
def _device_of_context(answer: _Pointer(c_int)):
    answer[0] = _context()


@_serves("cudaSetDevice")
def _set_device(device: c_int):
    _require(device in range(DEVICES), _NO_SUCH_DEVICE)
    _thread.device = device
    _bind()


@_serves("cuDeviceGet")
def _device_by_number(answer: _Pointer(c_int), number: c_int):
    _require(number in range(DEVICES), _NO_SUCH_DEVICE)
    answer[0] = number


@_serves("cuDevicePrimaryCtxRetain")
def _retain_context(answer: _Pointer(c_size_t), device: c_int):
    """This does not make it current."""
    contexts.add(device)
    answer[0] = device + 1


@_serves("cuCtxGetCurrent")
def _get_context(answer: _Pointer(c_size_t)):
    answer[0] = _current() + 1 if getattr(_thread, "has_context", False) else 0


@_serves("cuCtxSetCurrent")
def _set_context(context: c_size_t):
    _require(context - 1 in contexts, _INVALID_CONTEXT)
    _set_device(context - 1)


@_serves("cudaDeviceSynchronize")
def _wait_for_device():
    _bind()
    _require(_current() not in map(_device_of, _captured), _CAPTURE_UNSUPPORTED)


@_serves("cudaStreamSynchronize")
def _wait_for_stream(stream: c_size_t):
    _bind()
    _require(stream not in _captured, _CAPTURE_UNSUPPORTED)


@_serves("cudaEventRecord")
def _record_event(event: c_size_t, stream: c_size_t):
    _require(_owners[event] == _device_of(stream), _INVALID_HANDLE)
    events.append((_owners[event], stream))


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
def _is_capturing(stream: c_size_t, answer: _Pointer(c_int)):
    answer[0] = stream in _captured


@_serves(
    "cudaEventCreate cudaEventCreateWithFlags "
    "cudaStreamCreate cudaStreamCreateWithFlags cudaStreamCreateWithPriority"
)
def _create(answer: _Pointer(c_size_t)):
    _bind()
    answer[0] = new_stream(_current())


@_serves("cudaMemGetInfo")
def _memory(free: _Pointer(c_size_t), total: _Pointer(c_size_t)):
    _bind()
    used = sum(size for _, size, device in _allocations if device == _current())
    free[0], total[0] = MEMORY - used, MEMORY


@_serves("cudaMalloc")
def _allocate(answer: _Pointer(c_size_t), size: c_size_t):
    _bind()
    _require(size <= MEMORY, OUT_OF_MEMORY)
    answer[0] = _new_memory(size)
    bisect.insort(_allocations, (answer[0], size, _current()))


@_serves("cudaHostAlloc")
def _allocate_pinned(answer: _Pointer(c_size_t), size: c_size_t):
    answer[0] = _new_memory(size)


@_serves("cudaFree")
def _free(address: c_size_t):
    _bind()
    if address:
        del _buffers[address], _allocations[bisect.bisect(_allocations, (address,))]


@_serves("cudaPointerGetAttributes")
def _pointer_attributes(attributes: c_void_p, address: c_size_t):
    device = _owner(address)
    content = struct.pack("iiQQ", 0 if device is None else 2, device or 0, address, 0)
    ctypes.memmove(attributes, content, len(content))


@_serves("cudaMemcpy cudaMemcpyAsync")
def _copy(target: c_void_p, source: c_void_p, size: c_size_t):
    _bind()
    _require(not _captured or None not in map(_owner, (target, source)), _CAPTURE_UNSUPPORTED)
    ctypes.memmove(target, source, size)


@_serves("cudaMemcpyPeer cudaMemcpyPeerAsync")
def _copy_across(target: c_void_p, to: c_int, source: c_void_p, of: c_int, size: c_size_t):
    _copy(target, source, size)


@_serves("cudaMemset cudaMemsetAsync")
def _fill(target: c_void_p, value: c_int, size: c_size_t):
    ctypes.memset(target, value, size)


@_serves("cuModuleLoadData")
def _load(answer: _Pointer(c_size_t), image: c_char_p):
    device = _context()
    answer[0] = _handle((Module(image.decode(), _folder), device))


@_serves("cuModuleGetFunction")
def _function(answer: _Pointer(c_size_t), handle: c_size_t, name: c_char_p):
    module, device = _value_of(handle)
    answer[0] = _handle(
        _Function(module, device, name.decode(), module.parameter_sizes(name.decode()))
    )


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
    if _idle.is_set():
        return
    assert blocks_y == blocks_z == threads_y == threads_z == 1
    _run(_copy_launch(handle, blocks, threads, parameters), stream, in_graph=False)


def _copy_launch(handle, blocks, threads, parameters):
    function = _value_of(handle)
    _require(function.device == _context(), _INVALID_HANDLE)
    _require(blocks >= 1 and 1 <= threads <= 1024, _INVALID_VALUE)
    cells = np.frombuffer(ctypes.string_at(parameters, 8 * len(function.sizes)), np.int64)
    start = int(cells.min())
    span = int(cells.max()) + function.sizes[cells.argmax()] - start
    if span <= 2 * sum(function.sizes):  # side by side, and so quick to copy
        return _Kernel(function, blocks, threads, ctypes.string_at(start, span), cells - start)
    values = [ctypes.string_at(*own) for own in zip(cells.tolist(), function.sizes, strict=True)]
    offsets = np.cumsum([0, *function.sizes[:-1]])
    return _Kernel(function, blocks, threads, b"".join(values), offsets)


def _run(kernel, stream, in_graph):
    module, device, name, sizes = kernel.function
    _require(_device_of(stream) == device, _INVALID_HANDLE)
    starts = (at for at, size in zip(kernel.offsets.tolist(), sizes, strict=True) if size == 8)
    words = (struct.unpack_from("Q", kernel.content, start)[0] for start in starts)
    _require(all(_owner(word) in (None, device) for word in words), _ILLEGAL_ADDRESS)
    launches.append(Launch(name, device, stream, module, in_graph))
    values = ctypes.create_string_buffer(kernel.content)
    pointers = kernel.offsets + ctypes.addressof(values)
    with _one_at_a_time:
        module.launch(name, kernel.blocks, kernel.threads, pointers.ctypes.data)


def _copy_node(settings):
    assert settings.grid[1:] == settings.block[1:] == [1, 1]
    return _copy_launch(settings.function, settings.grid[0], settings.block[0], settings.parameters)


def _graph(handle, is_instance):
    _require(
        handle in graphs and (graphs[handle].origin is not None) == is_instance, _INVALID_VALUE
    )
    return graphs[handle]


@_serves("cuGraphCreate")
def _create_graph(answer: _Pointer(c_size_t), flags: c_uint):
    answer[0] = _handle(None)
    graphs[answer[0]] = _Graph({}, {})


@_serves("cuGraphAddKernelNode")
def _add_node(
    answer: _Pointer(c_size_t),
    handle: c_size_t,
    before: _Pointer(c_size_t),
    count: c_size_t,
    settings: _Pointer(_NodeSettings),
):
    graph = _graph(handle, is_instance=False)
    earlier = [before[i] for i in range(count)]
    _require(all(node in graph.kernels for node in earlier), _INVALID_VALUE)
    kernel = _copy_node(settings[0])
    answer[0] = _handle(None)
    graph.kernels[answer[0]] = kernel
    graph.before[answer[0]] = earlier


@_serves("cuGraphInstantiate")
def _instantiate(answer: _Pointer(c_size_t), handle: c_size_t):
    _context()
    graph = _graph(handle, is_instance=False)
    answer[0] = _handle(None)
    graphs[answer[0]] = _Graph(dict(graph.kernels), dict(graph.before), origin=handle)


@_serves("cuGraphExecKernelNodeSetParams")
def _update_node(handle: c_size_t, node: c_size_t, settings: _Pointer(_NodeSettings)):
    instance = _graph(handle, is_instance=True)
    _require(instance.origin in graphs and node in instance.kernels, _INVALID_VALUE)
    kernel = _copy_node(settings[0])
    _require(kernel.function.device == instance.kernels[node].function.device, _INVALID_VALUE)
    instance.kernels[node] = kernel


@_serves("cuGraphLaunch")
def _launch_graph(handle: c_size_t, stream: c_size_t):
    """Of the nodes that are ready, the latest runs first, which shows a missing dependency."""
    _context()
    instance = _graph(handle, is_instance=True)
    _require(stream not in _captured, _CAPTURE_UNSUPPORTED)
    if _idle.is_set():
        return
    order = graphlib.TopologicalSorter(instance.before)
    order.prepare()
    while order.is_active():
        for node in sorted(order.get_ready(), reverse=True):
            _run(instance.kernels[node], stream, in_graph=True)
            order.done(node)


@_serves("cuGraphDestroy cuGraphExecDestroy")
def _destroy_graph(handle: c_size_t):
    _require(graphs.pop(handle, None), _INVALID_VALUE)

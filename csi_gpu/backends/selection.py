"""Choose an array library and a device, and move arrays there."""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import device as device_of

from csi_gpu import forks
from csi_gpu.backends.devices import exporting, is_out_of_memory, is_passing, on_device, to_host
from csi_gpu.backends.foreign import borrow
from csi_gpu.backends.types import (
    Array,
    Device,
    array_namespace,
    is_array,
    is_cupy_array,
    is_torch_array,
)

BACKENDS = ("numpy", "cupy", "torch")
_SERVERS = {
    "cpu": ("numpy", "torch"),
    "cuda": ("cupy", "torch"),
    "xpu": ("torch",),
    "mps": ("torch",),
}
_INSTALL = {
    "cupy": "install it with a compiler: `pip install 'cupy-cuda12x[ctk]'`, or cuda13x for CUDA 13",
    "torch": "install it with `pip install torch`",
}


class DeviceError(ValueError, RuntimeError):
    """The library or device that was asked for is not usable here."""


@dataclass(frozen=True)
class Target:
    backend: str
    device: str


_working: set[Target] = set()  # a failure may pass, and so is not remembered


def obstacle(backend: str, device: str) -> str | None:
    """Say why `backend` cannot compute on `device`, if it cannot. This opens a GPU's context."""
    return absence(backend, device) or _try_an_operation(Target(backend, device))


@forks.postponed()
def absence(backend: str, device: str) -> str | None:
    """Do as `obstacle`, as far as one can without opening a context, which takes GPU memory."""
    kind, _, index = device.partition(":")
    if backend not in _SERVERS[kind]:
        return f"{backend} does not run on {kind}; use backend={_SERVERS[kind][0]!r}"
    try:
        library = importlib.import_module(backend)
    except (ImportError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == backend
        state = "is not installed" if missing else f"cannot be imported ({_first_line(error)})"
        return f"{backend} {state}; {_INSTALL[backend]}"
    if kind == "cpu":
        return None
    if kind == "mps":
        found = library.backends.mps.is_available()
        return None if found else "torch finds no Apple GPU; it needs macOS on Apple silicon"
    try:  # CuPy imports without a driver, so an import proves nothing
        count = (
            library.cuda.runtime.getDeviceCount()
            if backend == "cupy"
            else getattr(library, kind).device_count()
        )
    except RuntimeError as error:
        return f"{backend} finds no GPU ({_first_line(error)}); install an NVIDIA driver"
    if count == 0 and kind == "xpu":
        return "torch finds no Intel GPU; install its driver and an XPU build of torch"
    if count == 0:
        return f"{backend} finds no GPU; install an NVIDIA driver and a CUDA build of {backend}"
    if int(index or 0) >= count:
        return f"{backend} finds only {kind}:0 to {kind}:{count - 1}"
    return None


@forks.postponed()
def _try_an_operation(target: Target) -> str | None:
    """A GPU can be counted without a compiler, or with a driver too old to run anything."""
    if target.device.startswith(("cpu", "mps")) or target in _working:
        return None
    try:
        x = _move(np.ones(2, np.float32), target)
        with on_device(x):
            to_host(x + x)
    except Exception as error:
        cause = f"{target.backend} cannot compute on {target.device} ({_first_line(error)})"
        if is_out_of_memory(error):
            return f"{cause}; free some of its memory, and try again"
        if is_passing(error):
            raise
        is_cupy = target.backend == "cupy"
        remedy = _INSTALL["cupy"] if is_cupy else "install a build that suits the GPU"
        return f"{cause}; update the driver, or {remedy}"
    _working.add(target)
    return None


def has_module(name: str) -> bool:
    """Tell whether it could be imported, found without the wait for that."""
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def _is_fast(backend: str, device: str) -> bool:
    """Without a compiler, a GPU would launch every operation of every sweep on its own."""
    return (
        backend != "torch" or device == "cpu" or any(map(has_module, ("cuda.bindings", "triton")))
    )


def availability() -> dict[Target, str | None]:
    """Return every pair of library and device, with what stands in its way."""
    targets = [Target(backend, kind) for kind, servers in _SERVERS.items() for backend in servers]
    return {target: obstacle(target.backend, target.device) for target in targets}


def present_devices(target: Target) -> list[str]:
    """Name all devices of this kind, such as cuda:0 and cuda:1, without opening any."""
    if target.device != "cuda":
        return [target.device]
    names: list[str] = []
    while absence(target.backend, f"cuda:{len(names)}") is None:
        names.append(f"cuda:{len(names)}")
    return names


def resolve(backend: str | None, device: Device, like: Any = None) -> Target:
    """Find the target for these arguments. What they leave open follows `like`."""
    return _first_without(obstacle, backend, device, like)


def resolve_untried(backend: str | None, device: Device) -> Target:
    """Do the same for work that another process, or another GPU of this kind, will do."""
    return _first_without(absence, backend, device, like=None)


def _first_without(
    hindrance: Callable[[str, str], str | None], backend: str | None, device: Device, like: Any
) -> Target:
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r}; choose from {', '.join(BACKENDS)}.")
    own = _location(like)
    if backend is None and not isinstance(device, str | None):
        backend = next((b for b in BACKENDS if type(device).__module__.startswith(b)), None)
    is_open = device is None or (isinstance(device, str) and device == "auto")
    if is_open and own.device != "cpu" and backend in (None, own.backend):
        return own  # of whatever kind, it works
    if device is None:
        keeps_device = backend is None or backend in _SERVERS.get(own.device.split(":")[0], ())
        names = [own.device if keeps_device else "cuda" if backend == "cupy" else "cpu"]
    elif is_open:
        names = [*[own.device] * own.device.startswith("cuda"), "cuda", "xpu", "cpu"]
    else:
        names = [_device_name(device)]
    reasons = []
    for name in names:
        servers = _SERVERS[name.split(":")[0]]
        for server in [backend] if backend else sorted(servers, key=lambda b: b != own.backend):
            if device == "auto" and name != own.device and not _is_fast(server, name):
                continue
            if (reason := hindrance(server, name)) is None:
                return Target(server, name)
            reasons.append(reason)
    raise DeviceError(f"Device {names[0]!r} is not usable: {'. '.join(dict.fromkeys(reasons))}.")


def place(x: Any, backend: str | None, device: Device) -> Array:
    """Move `x` to the library and the device asked for. By default it stays where it is."""
    x = as_array(x)
    if backend is None and (device is None or _is_own_device(x, device)):
        return x
    return _move(x, resolve(backend, device, x))


def joining(x: Array, *others: Any) -> Array:
    """Move a NumPy array to the first tensor or CuPy array among `others`, if there is one."""
    leader = next((o for o in others if is_torch_array(o) or is_cupy_array(o)), None)
    return _move(x, _location(leader)) if leader is not None and isinstance(x, np.ndarray) else x


def as_array(x: Any) -> Array:
    """Return any container as an array in native byte order. Sequences of arrays are stacked."""
    x = list(map(_usable, x)) if isinstance(x, list | tuple) else _usable(x)
    if isinstance(x, list | tuple) and x and all(map(is_array, x)):
        if len({tuple(item.shape) for item in x}) > 1:
            raise ValueError("The arrays in the list differ in shape; pass images of one shape.")
        with on_device(x[0]):
            return array_namespace(x[0]).stack(list(x))
    if is_array(x) and not isinstance(x, np.ndarray | np.generic):
        return x
    x = np.asarray(x)
    return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))


def _usable(x: Any) -> Any:
    """An array with a namespace stays in it, since its library may be tracing another argument."""
    return x if hasattr(x, "__array_namespace__") else borrow(x)


def beside(x: Any, like: Array, dtype: Any) -> Array:
    """Return `x` as an array of `dtype` with the library and device of `like`."""
    xp = array_namespace(like)
    x = as_array(x)
    x = x if array_namespace(x) is xp else borrow(x)
    if array_namespace(x) is not xp and _both_on_cuda(x, like):
        x = _move(x, _location(like))
    elif array_namespace(x) is not xp:
        host = to_host(x)
        x = host.astype(_host_dtype(xp, dtype), order="C")
    with on_device(like):
        if is_torch_array(x):
            return x.to(device=like.device, dtype=dtype)
        return xp.astype(xp.asarray(x, device=device_of(like)), dtype, copy=False)


def _both_on_cuda(a: Array, b: Array) -> bool:
    return all(_location(x).device.startswith("cuda") for x in (a, b))


def _host_dtype(xp: Any, dtype: Any) -> str:
    names = ("bool", "float32", "float64", "complex64", "complex128")
    return next(name for name in names if getattr(xp, name) == dtype)


def _is_own_device(x: Array, device: Device) -> bool:
    own = device_of(x)
    return type(own) is type(device) and bool(own == device)


def _location(x: Any) -> Target:
    if is_torch_array(x):
        return Target("torch", str(x.device))
    return Target("cupy", f"cuda:{x.device.id}") if is_cupy_array(x) else Target("numpy", "cpu")


def _device_name(device: Device) -> str:
    name = f"cuda:{device.id}" if type(device).__module__.startswith("cupy") else str(device)
    kind, colon, index = name.partition(":")
    if kind not in _SERVERS or (colon and not index.isdigit()):
        raise ValueError(
            f"device is {device!r}; use 'cpu', 'cuda', 'cuda:1', 'xpu', 'mps' or 'auto'."
        )
    return name


def _move(x: Array, target: Target) -> Array:
    own = _location(x)
    if target.device == "cuda" and own.device.startswith("cuda"):
        target = Target(target.backend, own.device)
    if target.backend == "numpy":
        return to_host(x)
    if target.backend == "torch":
        import torch

        if own.backend == "cupy":
            with exporting(x):
                x = torch.from_dlpack(x if min(x.strides, default=0) >= 0 else x.copy())
        elif own.backend != "torch":  # tensors can be neither read-only nor reversed
            x = torch.from_numpy(np.require(to_host(x), requirements=["C", "W"]))
        if target.device.startswith("mps") and x.dtype in (torch.float64, torch.complex128):
            raise TypeError("Apple GPUs have no double precision; pass complex64 or float32 data.")
        return x.to(target.device)
    import cupy

    if own.backend == "torch" and own.device.startswith("cuda"):
        with exporting(x), cupy.cuda.Device(x.device.index):
            x = cupy.from_dlpack(x.detach().resolve_conj().resolve_neg())
    elif own.backend != "cupy":
        x = to_host(x)
    index = target.device.partition(":")[2]
    with cupy.cuda.Device(int(index) if index else None):
        return cupy.asarray(x)


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]

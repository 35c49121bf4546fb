"""Name a device, its driver and its memory, for a report."""

import contextlib
import os
import platform
from pathlib import Path
from typing import NamedTuple

from csi_gpu import forks
from csi_gpu.backends.devices import is_on_host
from csi_gpu.backends.types import Array, is_cupy_array


class Description(NamedTuple):
    """What a library does not tell is None."""

    name: str
    driver: str | None
    memory_bytes: int | None


def describe_host() -> Description:
    name = platform.processor() or platform.machine()
    memory = None
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return Description(name=name.strip(), driver=None, memory_bytes=memory)


def describe_device(x: Array) -> Description:
    if is_on_host(x):
        return describe_host()
    if is_cupy_array(x):
        import cupy

        runtime = cupy.cuda.runtime
        name = runtime.getDeviceProperties(x.device.id)["name"].decode()
        return Description(
            name=f"{name}, sm_{x.device.compute_capability}",
            driver=_cuda_version(runtime.driverGetVersion()),
            memory_bytes=x.device.mem_info[1],
        )
    import torch

    library = torch.get_device_module(x.device)
    if not hasattr(library, "get_device_properties"):
        return Description(name=str(x.device), driver=None, memory_bytes=None)
    properties = library.get_device_properties(x.device)
    return Description(
        name=properties.name,
        driver=getattr(properties, "driver_version", None) or _driver_under_torch(),
        memory_bytes=properties.total_memory,
    )


def _driver_under_torch() -> str | None:
    import torch

    if torch.version.hip:
        return f"ROCm {torch.version.hip}"
    with forks.postponed(), contextlib.suppress(ImportError):
        from cuda.bindings import driver

        return _cuda_version(driver.cuDriverGetVersion()[-1])
    return None


def _cuda_version(number: int) -> str:
    return f"for CUDA {number // 1000}.{number % 1000 // 10}"

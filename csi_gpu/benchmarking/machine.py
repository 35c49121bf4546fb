"""Describe the machine, with nothing that would name it or its user."""

import contextlib
import platform
from importlib import metadata

import numpy as np

from csi_gpu.backends import devices, limits
from csi_gpu.backends.description import describe_device, describe_host
from csi_gpu.backends.selection import Target, place
from csi_gpu.benchmarking.report import Row
from csi_gpu.compiler.base import threads
from csi_gpu.version import __version__

_PACKAGES = (
    *("numpy", "llvmlite", "torch", "triton", "cupy", "cupy-cuda12x", "cupy-cuda13x"),
    *("cuda-bindings", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12"),
)


def describe_machine(target: Target) -> list[Row]:
    like = place(np.zeros(1, np.float32), target.backend, target.device)
    device = describe_device(like)
    host = describe_host()
    facts = {
        "backend": target.backend,
        "device": f"{target.device}: {device.name}",
        "driver": device.driver or ("none needed" if devices.is_on_host(like) else "unknown"),
        "device memory, GB": _gigabytes(device.memory_bytes),
        "of that free, GB": _gigabytes(devices.free_memory(like)),
        "CPU": host.name,
        "cores": limits.cores(),
        "threads": threads.available(),
        "host memory, GB": _gigabytes(host.memory_bytes),
        "system": f"{platform.system()} {platform.machine()}",
        "Python": platform.python_version(),
        "csi-gpu": __version__,
    }
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            facts[name] = metadata.version(name)
    return [{"what": name, "value": value} for name, value in facts.items()]


def _gigabytes(size: int | None) -> float | str:
    return "unknown" if size is None else round(size / 1e9, 1)

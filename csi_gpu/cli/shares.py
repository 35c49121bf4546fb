"""Divide a host's devices, cores and memory among the workers of a batch that run on it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from csi_gpu.backends import limits
from csi_gpu.backends.selection import Target, present_devices

_VISIBLE = "CUDA_VISIBLE_DEVICES"


class Share(NamedTuple):
    device: str
    threads: int
    sharers: int  # the workers that use this device's memory, this one included


def find_share(client: Any, address: str, target: Target) -> Share:
    """Find the share of the worker at that address, which this process is."""
    everyone = client.scheduler_info(n_workers=-1)["workers"]
    host = everyone[address]["host"]
    neighbours = [other for other, info in everyone.items() if info["host"] == host]
    neighbours.sort(key=lambda other: str(everyone[other]["name"]))
    visible = {}
    if target.device.startswith("cuda"):
        visible = client.run(os.getenv, _VISIBLE, workers=neighbours, on_error="ignore")
    views = {other: visible.get(other) for other in neighbours}
    return divide(address, views, present_devices(target), limits.cores())


def divide(
    worker: str, views: Mapping[str, str | None], devices: Sequence[str], cores: int
) -> Share:
    """`views` has each of a host's workers, in order, with the GPUs that it is shown.

    Workers that are shown the same take their devices in turn. One with a view of its own takes its
    first: dask-cuda shows each worker all GPUs, but in an order that starts with its own.
    """
    alike = [other for other, view in views.items() if view == views[worker]]
    turn = alike.index(worker) % len(devices)
    return Share(
        device=devices[turn],
        threads=max(1, cores // len(views)),
        sharers=len(alike[turn :: len(devices)]),
    )

"""The Triton engine, for tensors on AMD and Intel GPUs, and on CUDA without NVIDIA's bindings."""

import contextlib
import linecache
import math
from typing import Any

import torch
import triton
import triton.language

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.launch import Launch, Program
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.gpu.triton_source import ENTRY_POINT, parameters, source

NAME = "triton"
# One voxel for each thread, as kernels are long. A sweep has few lines, so its blocks are smaller.
_VOXELS_PER_BLOCK, _LINES_PER_BLOCK, _LANES_PER_WARP = 256, 64, 64


def recorder(bits: int) -> Recorder:
    return Recorder()


def function_of(record: Record, bits: int, lanes: int) -> Any:
    """The Triton function. No size or address is compiled in, so one serves every image."""
    text, name = source(record, bits, lanes), f"<csi_gpu {record.digest(bits, lanes)}>"
    linecache.cache[name] = (len(text), None, text.splitlines(True), name)  # Triton reads it there
    scope: dict[str, Any] = {"__name__": __name__, "tl": triton.language}
    exec(compile(text, name, "exec"), scope)
    names = list(parameters(record, bits))
    return triton.jit(
        scope[ENTRY_POINT], do_not_specialize=names, do_not_specialize_on_alignment=names
    )


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    lanes = _VOXELS_PER_BLOCK if launch.axis is None else _LINES_PER_BLOCK
    function = function_of(record, launch.bits, lanes)
    real = getattr(torch, launch.dtype_name("real"))

    def run(launch: Launch) -> list[Array]:
        device = launch.arrays[0].device
        is_gpu, library = device.type != "cpu", torch.get_device_module(device)

        def upload(values: Any) -> Array:
            return torch.tensor(values, dtype=real, device="cpu").to(device, non_blocking=True)

        def empty(shape: tuple[int, ...], dtype: str) -> Array:
            return torch.empty(shape, dtype=getattr(torch, dtype), device=device)

        with library.device(device) if is_gpu else contextlib.nullcontext():
            inputs = [x.resolve_conj().resolve_neg().contiguous() for x in launch.arrays]
            outputs, planes = launch.gpu_outputs(record, empty)
            *sizes, count = launch.gpu_sizes()
            arguments = [
                *sizes,
                *map(_as_stored, (*inputs, *planes)),
                upload([*launch.scalars, 0.0]),
            ]
            for constants in launch.blocks:  # an upload is ordered on its stream
                key = (NAME, device, real, is_gpu and library.current_stream())
                if key not in constants.copies:
                    constants.copies.setdefault(key, upload(constants.values))
                arguments += [constants.copies[key], constants.values.size]
            function[(math.ceil(count / lanes),)](
                *arguments, num_warps=max(lanes // _LANES_PER_WARP, 1)
            )
        return outputs

    return run


def _as_stored(x: Array) -> Array:
    if x.is_complex():
        return torch.view_as_real(x)
    return x.view(torch.uint8) if x.dtype == torch.bool else x

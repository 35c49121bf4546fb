"""The Triton engine, for tensors on AMD and Intel GPUs, and on CUDA without NVIDIA's bindings."""

import contextlib
import linecache
import math
from typing import Any

import torch
import triton
import triton.language

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.buffers import compact
from csi_gpu.compiler.base.launch import Launch, Program
from csi_gpu.compiler.base.record import Record
from csi_gpu.compiler.base.symbolic import Recorder
from csi_gpu.compiler.base.trees import halve
from csi_gpu.compiler.gpu.triton_source import ENTRY_POINT, VOXEL, parameters, source, tile_width

Options = dict[str, Any]

NAME = "triton"
_VOXELS_PER_BLOCK = 256  # one for each thread, as kernels are long


def recorder(bits: int) -> Recorder:
    return Recorder()


def queue_for(like: Array) -> None:
    """Triton has its own launcher."""


def function_of(record: Record, bits: int, axis: int | None, warp: int) -> tuple[Any, int, Options]:
    """Return the Triton function, the lanes of its blocks and its options, for warps of that size.

    No size or address is compiled in, so one serves every image.
    """
    lanes = _VOXELS_PER_BLOCK if axis is None else warp  # small blocks spread a sweep's few lines
    text = source(record, bits, lanes, axis == -1)
    name = f"<csi_gpu {record.digest(bits, lanes, axis == -1)}>"
    linecache.cache[name] = (len(text), None, text.splitlines(True), name)  # Triton reads it there
    each = _directly if triton.knobs.runtime.interpret else triton.language.map_elementwise
    scope: dict[str, Any] = {"__name__": __name__, "tl": triton.language, "each": each}
    exec(compile(text, name, "exec"), scope)
    scope[VOXEL] = triton.jit(scope[VOXEL])
    names = list(parameters(record, bits))
    jit = triton.jit(do_not_specialize=names, do_not_specialize_on_alignment=names)
    warps = lanes * (tile_width(bits) if axis == -1 else 1) // warp
    return jit(scope[ENTRY_POINT]), lanes, {"num_warps": warps, "enable_fp_fusion": True}


def _directly(function: Any, *arguments: Any) -> Any:
    """Triton's interpreter cannot map a function, but this one works on whole tensors too."""
    return function(*arguments)


def build(record: Record, launch: Launch, only_if_cached: bool) -> Program | None:
    is_gpu = launch.arrays[0].device.type != "cpu"
    warp = triton.runtime.driver.active.get_current_target().warp_size if is_gpu else 32
    function, lanes, options = function_of(record, launch.bits, launch.axis, warp)
    real = getattr(torch, launch.dtype_name("real"))

    def run(launch: Launch) -> list[Array]:
        device = launch.arrays[0].device
        library = torch.get_device_module(device)

        def upload(values: Any) -> Array:
            return torch.tensor(values, dtype=real, device="cpu").to(device, non_blocking=True)

        with library.device(device) if is_gpu else contextlib.nullcontext():
            inputs = list(map(compact, launch.arrays))
            outputs = [
                torch.empty(shape, dtype=getattr(torch, dtype.name), device=device)
                for shape, dtype in launch.gpu_outputs(record)
            ]
            written = halve(launch.shape, record.thinned)
            planes = [plane for x in outputs for plane in x.view(-1, *written)]
            *sizes, count = launch.gpu_sizes(record)
            arguments = [
                *sizes,
                *map(_as_stored, (*inputs, *planes)),
                upload([*launch.scalars, 0.0]),
            ]
            for constants in launch.blocks:  # an upload is ordered on its stream
                key = (NAME, device, real, is_gpu and library.current_stream())
                if constants.array is None and key not in constants.copies:
                    constants.copies.setdefault(key, upload(constants.values))
                numbers = compact(constants.copies.get(key, constants.array))
                arguments += [numbers, numbers.numel()]
            function[(math.ceil(count / lanes),)](*arguments, **options)
        return outputs

    return run


def _as_stored(x: Array) -> Array:
    if x.is_complex():
        return torch.view_as_real(x)
    return x.view(torch.uint8) if x.dtype == torch.bool else x

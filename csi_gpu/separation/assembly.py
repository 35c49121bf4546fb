"""Build a result from the kernels' maps."""

import inspect
import math
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from csi_gpu.backends.devices import borrows_host, detached
from csi_gpu.backends.selection import beside, place
from csi_gpu.backends.types import Array, Device, array_namespace, is_torch_array
from csi_gpu.compiler.policy import LaunchLog
from csi_gpu.kernels.fit.maps import INTERNAL, Maps
from csi_gpu.kernels.measures.composition import QUANTITIES
from csi_gpu.model.signal_model import SignalModel, only_fat
from csi_gpu.separation.result import Result, SeparationWarning


def for_working(
    echoes: Array, backend: str | None, device: Device, differentiable: Any
) -> tuple[Array, Array | None, Array]:
    """The echoes where they were asked for; and where a whole job runs, tracked and detached."""
    if differentiable not in (True, False):
        raise TypeError(f"differentiable is {differentiable!r}; pass True or False.")
    placed = place(echoes if differentiable else detached(echoes), backend, device)
    if differentiable and not is_torch_array(placed):
        raise TypeError(
            "differentiable=True needs PyTorch's autograd; pass a tensor, and no other backend. "
            "For other libraries, csi_gpu.linearize gives the derivative of the forward model."
        )
    working = place(placed, None, "cpu") if borrows_host(placed) else placed
    return placed, working if differentiable else None, detached(working)


def brought_back(result: Result, echoes: Array) -> Result:
    """Undo `for_working` on every map."""
    if not borrows_host(echoes):
        return result
    fields = vars(result).items()
    maps = {name: beside(x, echoes, x.dtype) for name, x in fields if type(x) is type(result.mask)}
    return replace(result, engine=f"{result.engine} on the CPU, for {echoes.device}", **maps)


def voxel_counts(fitted: Array, asked: Array | None) -> tuple[int, int]:
    """Of the voxels that were fitted, and of those in the caller's mask."""
    xp = array_namespace(fitted)
    offered = math.prod(fitted.shape) if asked is None else int(xp.count_nonzero(asked))
    return int(xp.count_nonzero(fitted)), offered


def assemble(
    maps: Maps,
    counts: tuple[int, int],
    model: SignalModel,
    log: LaunchLog,
    notes: Sequence[str],
    **details: Any,
) -> Result:
    """`maps` have their final shape, and `counts` are as `voxel_counts` gives them."""
    xp, has_fat, (used, offered) = array_namespace(maps.r2star), any(model.is_fat), counts
    if not used:
        notes = [
            *notes,
            "No voxel holds usable signal, so every map is zero; check the data and the mask.",
        ]
    for note in notes:
        warnings.warn(note, SeparationWarning, stacklevel=_depth())
    if not has_fat:
        maps = maps._replace(pdff=None, pdff_std=None, pdff_valid=None)
    if maps.composition is not None:
        names = (*QUANTITIES, *(f"{name}_std" for name in QUANTITIES))
        details |= zip(names, xp.unstack(maps.composition), strict=True)
    return Result(
        species=model.names,
        fat_species=tuple(name for name, fat in zip(model.names, model.is_fat, strict=True) if fat),
        fat_spectrum=details.pop("fat_spectrum", only_fat(model)),
        echo_times=tuple(model.echo_times.tolist()),
        excluded=offered - used,
        fused=log.fused,
        engine=log.engine,
        warnings=tuple(notes),
        **{name: x for name, x in maps._asdict().items() if name not in INTERNAL},
        **details,
    )


def _depth() -> int:
    """Of the first caller outside the package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__package__") or "" for frame in frames)
    return next((n for n, name in enumerate(packages) if name.split(".")[0] != "csi_gpu"), 1)

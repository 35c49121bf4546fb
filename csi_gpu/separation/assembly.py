"""Build a result from the kernels' maps."""

import inspect
import math
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from csi_gpu.backends.devices import borrows_host, detach
from csi_gpu.backends.selection import beside, place
from csi_gpu.backends.types import Array, Device, array_namespace, is_torch_array
from csi_gpu.compiler.policy import LaunchLog
from csi_gpu.kernels.fit.maps import STACKS, Maps
from csi_gpu.kernels.measures.composition import QUANTITIES
from csi_gpu.model.signal_model import SignalModel, only_fat
from csi_gpu.separation.result import MAPS, Result, SeparationWarning

_COMPOSITION = (*QUANTITIES, *(f"{name}_std" for name in QUANTITIES))
_NO_SIGNAL = "No voxel holds usable signal, so every map is zero; check the data and the mask."


class PlacedEchoes(NamedTuple):
    placed: Array  # where the caller asked for them
    detached: Array  # where a whole job runs
    tracked: Array | None  # the same under autograd, if gradients are wanted


class VoxelCounts(NamedTuple):
    fitted: int
    offered: int  # those in the caller's mask


def _require_same_maps() -> None:
    """A map that is computed but not declared, or the reverse, would get lost without a word."""
    computed = set(Maps._fields) - set(STACKS) | set(_COMPOSITION)
    declared = {name for name, info in MAPS.items() if info.made_by != "solve"}
    if odd := computed ^ declared:
        raise TypeError(
            f"{', '.join(sorted(odd))} must be a field both of `Maps` in kernels/fit/maps.py, "
            "which computes it, and of `Result` in separation/result.py, which declares it."
        )


_require_same_maps()


def place_for_work(
    echoes: Array, backend: str | None, device: Device, differentiable: Any
) -> PlacedEchoes:
    if differentiable not in (True, False):
        raise TypeError(f"differentiable is {differentiable!r}; pass True or False.")
    placed = place(echoes if differentiable else detach(echoes), backend, device)
    if differentiable and not is_torch_array(placed):
        raise TypeError(
            "differentiable=True needs PyTorch's autograd; pass a tensor, and no other backend. "
            "For other libraries, csi_gpu.linearize gives the derivative of the forward model."
        )
    working = place(placed, None, "cpu") if borrows_host(placed) else placed
    if differentiable:
        return PlacedEchoes(placed=placed, detached=detach(working), tracked=working)
    return PlacedEchoes(placed=placed, detached=working, tracked=None)


def bring_back(result: Result, placed: Array) -> Result:
    """Undo `place_for_work` on every map."""
    if not borrows_host(placed):
        return result
    present = {name: x for name in MAPS if (x := getattr(result, name)) is not None}
    maps = {name: beside(x, placed, x.dtype) for name, x in present.items()}
    return replace(result, engine=f"{result.engine} on the CPU, for {placed.device}", **maps)


def count_voxels(fitted: Array, asked: Array | None) -> VoxelCounts:
    xp = array_namespace(fitted)
    offered = math.prod(fitted.shape) if asked is None else int(xp.count_nonzero(asked))
    return VoxelCounts(fitted=int(xp.count_nonzero(fitted)), offered=offered)


def assemble(
    maps: Maps,
    counts: VoxelCounts,
    model: SignalModel,
    log: LaunchLog,
    notes: Sequence[str],
    **details: Any,
) -> Result:
    """Build the result from maps that have their final shape."""
    if not counts.fitted:
        notes = [*notes, _NO_SIGNAL]
    if not any(model.is_fat):
        maps = maps._replace(pdff=None, pdff_std=None, pdff_valid=None)
    if maps.composition is not None:
        planes = array_namespace(maps.composition).unstack(maps.composition)
        details |= zip(_COMPOSITION, planes, strict=True)
    details.setdefault("fat_spectrum", only_fat(model))
    return Result(
        species=model.names,
        fat_species=tuple(name for name, fat in zip(model.names, model.is_fat, strict=True) if fat),
        echo_times=tuple(model.echo_times.tolist()),
        excluded=counts.offered - counts.fitted,
        fused=log.fused,
        engine=log.engine,
        warnings=tuple(notes),
        **{name: x for name, x in maps._asdict().items() if name not in STACKS},
        **details,
    )


def announce(result: Result) -> Result:
    """Raise its warnings, at the caller's line."""
    for note in result.warnings:
        warnings.warn(note, SeparationWarning, stacklevel=_depth())
    return result


def _depth() -> int:
    """Count the frames up to the first caller outside the package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__package__") or "" for frame in frames)
    return next((n for n, name in enumerate(packages) if name.split(".")[0] != "csi_gpu"), 1)

"""From echoes to maps in one call."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from csi_gpu.analysis.precision import conditioning_warning
from csi_gpu.backends import buffers, devices, policy
from csi_gpu.backends.fusion import will_fuse
from csi_gpu.backends.selection import place
from csi_gpu.backends.trees import flatten, rebuild
from csi_gpu.backends.types import Array, Device
from csi_gpu.inputs import checks
from csi_gpu.inputs.source import survey
from csi_gpu.model.signal_model import (
    SignalModel,
    checked_echo_times,
    checked_field_strength,
    require_solvable,
)
from csi_gpu.model.species import Species
from csi_gpu.separation import acquisition, stages
from csi_gpu.separation.assembly import assemble
from csi_gpu.separation.result import Result
from csi_gpu.separation.slabs import Slab, plan_slabs
from csi_gpu.solvers.objectives import is_two_point
from csi_gpu.solvers.protocol import Protocol
from csi_gpu.solvers.sampling import axes_of
from csi_gpu.solvers.start import axis_couplings

_OUT_OF_MEMORY = "Pass memory_budget (--memory-budget) to work in slabs, pass complex64 data, or use device='cpu'."
_SAMPLE_BYTES = 2_000_000  # what the sampled estimates hold, whatever the size of the image


def separate(
    echoes: Array,
    echo_times: Any,
    field_strength: float,
    species: Sequence[str | Species] | SignalModel = ("water", "fat"),
    *,
    voxel_size: Sequence[float] | None = None,
    mask: Array | None = None,
    gradient_bound: Array | float | str | None = "auto",
    initial_fieldmap: Array | float | None = None,
    conjugate: bool | str = False,
    bipolar: bool | Sequence[int] = False,
    coil_axis: int | None = None,
    backend: str | None = None,
    device: Device = None,
    progress: bool = False,
    temperature: float | None = None,
    fixed_r2star: float | None = None,
    noise_std: float | None = None,
    memory_budget: float | None = None,
) -> Result:
    """Fit s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t) in every voxel, without swapping the species.

    Args:
        echoes: Complex, of shape (echo, y, x) or (echo, *batch, z, y, x). Never changed.
        echo_times: Seconds, in the order of `echoes`; any spacing.
        field_strength: Tesla.
        species: Preset names or `Species`; or a `SignalModel` for these echo times.
        voxel_size: Millimetres in array order. None means isotropic.
        mask: The voxels to fit. Others are zero in every map.
        gradient_bound: The most that the fieldmap may change, in Hz per voxel: a number, a map,
            or None for no bound. "auto" holds only weak voxels to their neighbours.
        initial_fieldmap: Hz. Replaces the global start, and sets the period of the result.
        conjugate: Whether to conjugate the echoes; "auto" decides from the fit.
        bipolar: True for alternating readouts, or each echo's polarity as +1 or −1.
        coil_axis: The axis of `echoes` that holds coils to combine.
        backend: "numpy", "cupy" or "torch". None follows the input.
        device: "cpu", "cuda", "cuda:1", "mps", "auto" or a device object. None follows the input.
        progress: Show a progress bar.
        temperature: °C, for samples that are not at body temperature.
        fixed_r2star: Hold R2* at this value in 1/s. Two echoes always do, by default at zero.
        noise_std: The noise in each real component. By default it is estimated from the fit.
        memory_budget: Bytes beyond the input. A larger volume is solved in slabs.

    The result carries no gradients, even if `echoes` require them.
    """
    model = _model(echo_times, field_strength, species, temperature)
    require_solvable(model, spare_echoes=0 if len(model.names) == 2 else 1)
    echoes = devices.detached(checks.checked_echoes(echoes, model))
    coils = None if coil_axis is None else acquisition.checked_coil_axis(coil_axis, echoes.shape)
    shape = tuple(n for axis, n in enumerate(echoes.shape) if axis not in (0, coils))
    sizes = checks.checked_voxel_size(voxel_size, len(shape))
    polarities = acquisition.checked_polarities(bipolar, model)
    conjugate = acquisition.checked_conjugate(conjugate)
    tesla = checked_field_strength(field_strength)
    protocol = Protocol.of(model, tesla, _fixed_r2star(fixed_r2star, model))
    noise = (
        None if noise_std is None else checks.number(noise_std, "noise_std", "the echoes' units")
    )
    budget = (
        None
        if memory_budget is None
        else int(checks.number(memory_budget, "memory_budget", "bytes"))
    )

    with contextlib.ExitStack() as context:
        context.enter_context(devices.memory_advice(_OUT_OF_MEMORY))
        echoes = place(echoes, backend, device)
        context.enter_context(devices.on_device(echoes))
        job = context.enter_context(policy.job(math.prod(shape)))
        slabs = _slabs(echoes, shape, protocol, budget, combines=coils is not None)
        if budget is not None or len(slabs) > 1:
            context.enter_context(buffers.not_recycled())
        planes = checks.in_time_order(echoes, model)
        planes = planes if coils is None else acquisition.without_coils(planes, coils - 1)
        like = planes[0]
        mask = checks.checked_mask(mask, like)
        bound = _bound(gradient_bound, like)
        initial = (
            None
            if initial_fieldmap is None
            else devices.detached(checks.real_map(initial_fieldmap, like, "initial_fieldmap", "Hz"))
        )

        items = list(np.ndindex(shape[:-3]))
        sources = [survey([_item(z, i) for z in planes], _item(mask, i)) for i in items]
        sources, confirmed, notes = acquisition.orient(sources, protocol, conjugate, polarities)
        couplings = axis_couplings(axes_of(sources[0].echoes[0]), sizes or (1.0, 1.0, 1.0))
        advance = context.enter_context(_progress(progress, 2 * len(slabs) * len(items)))
        outcomes = [
            stages.run(
                stages.Task(
                    source,
                    protocol,
                    couplings,
                    slabs,
                    _item(bound, i),
                    _item(initial, i),
                    noise,
                    1 if coils is None else echoes.shape[coils],
                ),
                advance,
            )
            for source, i in zip(sources, items, strict=True)
        ]
        images = _joined([outcome.images for outcome in outcomes], shape)
        noises = np.reshape([outcome.noise for outcome in outcomes], shape[:-3])
        return assemble(
            *(images.maps, images.fitted, mask, model, job),
            [*_protocol_notes(protocol), *notes],
            swap_confidence=images.confidence,
            gradient_bound=images.bound,
            field_strength=tesla,
            voxel_size=sizes,
            iterations=outcomes[0].iterations,
            converged=all(outcome.converged for outcome in outcomes),
            bound_violation=max(outcome.violation for outcome in outcomes),
            noise_std=noises if noises.ndim else float(noises),
            conjugated=sources[0].sign < 0,
            sign_confirmed=confirmed,
            r2star_corrected=protocol.fixed_r2star is None,
        )


def _model(
    echo_times: Any, field_strength: float, species: Any, temperature: float | None
) -> SignalModel:
    if not isinstance(species, SignalModel):
        return SignalModel(echo_times, field_strength, species, temperature=temperature)
    times = checked_echo_times(echo_times)
    if times.shape != species.echo_times.shape or not np.allclose(
        times, species.echo_times, atol=1e-8
    ):
        raise ValueError(
            "The SignalModel passed as species has other echo times; build it for echo_times."
        )
    if temperature is not None:
        raise ValueError(
            "temperature cannot change a SignalModel; pass it when you build the model."
        )
    return species


def _fixed_r2star(value: Any, model: SignalModel) -> float | None:
    if value is None:
        return 0.0 if is_two_point(model) else None
    return checks.number(value, "fixed_r2star", "1/s")


def _bound(value: Any, like: Array) -> Array | str | None:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"gradient_bound is {value!r}; pass 'auto', None, or Hz per voxel.")
    if value is None or isinstance(value, str):
        return value
    return devices.detached(checks.real_map(value, like, "gradient_bound", "Hz per voxel", True))


def _protocol_notes(protocol: Protocol) -> list[str]:
    notes = [conditioning_warning(protocol.model)]
    if is_two_point(protocol.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {protocol.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay."
        )
    return [note for note in notes if note]


def _slabs(
    echoes: Array, shape: tuple[int, ...], protocol: Protocol, budget: int | None, combines: bool
) -> list[Slab]:
    xp, voxels = array_namespace(echoes), math.prod(shape)
    real_bytes = xp.finfo(devices.real_dtype(echoes)).bits // 8
    footprint = stages.footprint(protocol, real_bytes, will_fuse(echoes))
    fixed = _SAMPLE_BYTES + combines * voxels * real_bytes * 6 * len(protocol.model.echo_times)
    if len(shape) > 3:  # the results of all items, and their copy when they are stacked
        fixed += 2 * voxels * footprint.resident
    limit = devices.free_memory(echoes) if budget is None else budget
    return plan_slabs((1, 1, 1, *shape)[-3:], footprint, fixed, limit, imposed=budget is not None)


def _item(x: Any, index: tuple[int, ...]) -> Any:
    """One (z, y, x) volume of a batch."""
    if x is None or isinstance(x, str):
        return x
    return x[(*index, ...)] if x.ndim >= 3 else x[(*[None] * (3 - x.ndim), ...)]


def _joined(items: Sequence[stages.Images], shape: tuple[int, ...]) -> stages.Images:
    """The volumes of a batch as maps of the input's shape."""
    leaves: list[list[Array]] = [[] for _ in items]
    for item, found in zip(items, leaves, strict=True):
        structure = flatten(item, found)
    xp = array_namespace(leaves[0][0])

    def join(parts: Sequence[Array]) -> Array:
        whole = parts[0] if len(parts) == 1 else xp.stack(parts, axis=-4)
        return xp.reshape(whole, (*parts[0].shape[:-3], *shape))

    return rebuild(structure, map(join, zip(*leaves, strict=True)))


@contextlib.contextmanager
def _progress(shown: bool, total: int) -> Iterator[Callable[[], Any]]:
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Separating", unit="stage", leave=False) as bar:
        yield bar.update

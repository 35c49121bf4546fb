"""The fatty acids of the fat: double bonds, and the saturated and unsaturated shares."""

from dataclasses import replace
from typing import Any

from csi_gpu.analysis.composition import UNKNOWNS, USEFUL, composition_noise, fewest_echoes
from csi_gpu.backends import checks
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import checked_echoes
from csi_gpu.model.signal_model import SignalModel, only_fat, require_enough_to_separate
from csi_gpu.separation import arguments
from csi_gpu.separation.job import separated
from csi_gpu.separation.result import Result
from csi_gpu.separation.separate import as_for_separate

_TYPICAL_SNR = 50.0


@outside_graphs
@for_any_library
def fat_composition(
    echoes: Array,
    echo_times: Any,
    field_strength: float,
    *,
    unknowns: int = 1,
    min_pdff: float = 0.2,
    **options: Any,
) -> Result:
    """`separate`, followed by a fit of the fat's spectrum wherever there is enough of it.

    The result also has `double_bonds` per triglyceride, `interrupted_double_bonds`, `chain_length`,
    the shares `saturated`, `monounsaturated` and `polyunsaturated`, and a `_std` of each. They are
    NaN where the fat is too little or too noisy. Elsewhere the other maps are those of this fit.

    Args:
        echoes, echo_times, field_strength: As for `separate`.
        unknowns: 1 fits the double bonds, and ties the other two counts to them. 2 frees the
            interrupted double bonds, and 3 the chain length too.
        min_pdff: The least fat fraction of a voxel that is fitted.
        options: Those of `separate`. `echo_correction` is off unless you pass it, and
            `fat_spectrum="auto"` measures the temperature.
    """
    call = as_for_separate(
        echoes, echo_times, field_strength, **{"echo_correction": False} | options
    )
    model, least = arguments.checked_model(call), checks.number(min_pdff, "min_pdff", "parts of 1")
    _check(model, unknowns, least, call.differentiable)
    require_enough_to_separate(model)
    call.echoes = checked_echoes(echoes, model, call.echo_axis)
    settings = arguments.checked_settings(call, model)
    settings = replace(settings, counts=int(unknowns), min_pdff=least)
    worst = max(composition_noise(model, unknowns, _TYPICAL_SNR))
    note = (
        f"These echoes hardly show the fat's composition: at an SNR of {_TYPICAL_SNR:g} a count "
        f"deviates by {worst:.2g} in each voxel. Average over regions, or see `csi-gpu protocol`."
    )
    return separated(call, settings, [note] * (worst > USEFUL))


def _check(model: SignalModel, unknowns: Any, least: float, differentiable: bool) -> None:
    if isinstance(unknowns, bool) or unknowns not in UNKNOWNS:
        raise ValueError(f"unknowns is {unknowns!r}; pass 1, 2 or 3.")
    if least > 1:
        raise ValueError(f"min_pdff is {least:g}, which looks like percent; pass a fraction.")
    has_water = len(model.names) == 2 and (model.matrix == 1).all(axis=0).any()
    if not has_water or only_fat(model) is None or differentiable:
        raise ValueError(
            "fat_composition fits water and one fat of known peaks, without gradients; leave out "
            "other species, and differentiable."
        )
    if (count := len(model.echo_times)) < fewest_echoes(unknowns):
        raise ValueError(
            f"Too few echoes: unknowns={unknowns} needs at least {fewest_echoes(unknowns)}, but "
            f"there are {count}. Acquire more{', or fit fewer unknowns' * (unknowns > 1)}."
        )

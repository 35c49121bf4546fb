"""The fatty acids of the fat: double bonds, and the saturated and unsaturated shares."""

from dataclasses import replace
from typing import Any

from csi_gpu.analysis.composition import UNKNOWNS, USEFUL, composition_noise, fewest_echoes
from csi_gpu.backends import checks
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import check_echoes
from csi_gpu.model.signal_model import SignalModel, only_fat, require_enough_to_separate
from csi_gpu.separation import arguments
from csi_gpu.separation.declarations import count_real_maps
from csi_gpu.separation.job import run_job
from csi_gpu.separation.result import MAPS, Result
from csi_gpu.separation.separate import complete_options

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
    """Run `separate`, followed by a fit of the fat's spectrum wherever there is enough of it.

    Args:
        echoes, echo_times, field_strength: As for `separate`.
        unknowns: 1 fits the double bonds n, with 0.093n² interrupted ones and a chain of
            16.8 + 0.25n (Bydder, Girard and Hamilton, 2011). 2 frees the interrupted ones, and 3
            the chain length too. They need at least 4, 5 and 6 echoes.
        min_pdff: The least fat fraction of a voxel that is fitted.
        **options: Those of `separate`. `echo_correction` is off unless you pass it. One degree
            moves the double bonds of an even mixture by 0.2; `fat_spectrum="auto"` measures the
            temperature.

    Returns:
        A `Result` that also has `double_bonds` per triglyceride, `interrupted_double_bonds`,
        `chain_length`, the shares `saturated`, `monounsaturated` and `polyunsaturated`, and a
        `_std` of each. They are NaN where the fat is too little or too noisy. Elsewhere the other
        maps, their deviations and the check of the model are those of this fit.

    Raises:
        ValueError: As for `separate`; or the species are not water and one fat of known peaks.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> times = 0.0012 + 0.001 * np.arange(12)
        >>> body = csi_gpu.phantoms.body((32, 32))
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0, ("water", "adipose_fat")), snr=200)
        >>> result = csi_gpu.fat_composition(echoes, times, 3.0)
        >>> print(f"{result.double_bonds[body.labels == 1].mean():.1f}")
        2.8
    """
    options.setdefault("echo_correction", False)
    given = complete_options(echoes, echo_times, field_strength, **options)
    model = arguments.check_model(given)
    least = checks.number(min_pdff, "min_pdff", "parts of 1")
    _check(model, unknowns, least, given.differentiable)
    require_enough_to_separate(model)
    given = given._replace(echoes=check_echoes(echoes, model, given.echo_axis))
    settings = replace(
        arguments.check_settings(given, model),
        composition_unknowns=int(unknowns),
        min_pdff=least,
        result_maps=count_real_maps(MAPS, {"separate", "fat_composition"}, len(model.names)),
    )
    return run_job(given, settings, _describe_noise(model, unknowns))


def _describe_noise(model: SignalModel, unknowns: int) -> list[str]:
    worst = max(composition_noise(model, unknowns, _TYPICAL_SNR))
    if worst <= USEFUL:
        return []
    return [
        f"These echoes hardly show the fat's composition: at an SNR of {_TYPICAL_SNR:g} a count "
        f"deviates by {worst:.2g} in each voxel. Average over regions, or see `csi-gpu protocol`."
    ]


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
        remedy = "Acquire more, or fit fewer unknowns" if unknowns > 1 else "Acquire more"
        raise ValueError(
            f"Too few echoes: unknowns={unknowns} needs at least {fewest_echoes(unknowns)}, but "
            f"there are {count}. {remedy}."
        )

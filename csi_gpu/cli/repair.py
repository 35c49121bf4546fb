"""`--repair`: solve a swapped region the other way round, and leave all else as it was."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.quality.places import SWAPPED, share_in_place
from csi_gpu.separation.result import MAPS, Result


def repair(first: Result, region: np.ndarray, fit_from: Callable[[np.ndarray], Result]) -> Result:
    """`fit_from` fits the scan from a field, with the sign that `first` used."""
    assert first.field_strength is not None
    shift = fat_shift(first.field_strength)
    # Water that reads as fat has a field that is too high by the fat shift, and the reverse.
    move = np.where(to_host(first.pdff) > 0.5, -shift, shift)
    second = fit_from(to_host(first.fieldmap) + move * region)

    maps: dict[str, Any] = {}
    for name in MAPS:
        before = getattr(first, name)
        after = getattr(second, name)
        if before is not None:
            maps[name] = np.where(
                region, to_host(before if after is None else after), to_host(before)
            )

    def doubts_region(warning: str) -> bool:
        share = share_in_place(warning, np.flatnonzero(region), region.shape)
        return warning.startswith(SWAPPED) and share > 1 / 2

    warnings = [warning for warning in first.warnings if not doubts_region(warning)]
    warnings += [warning for warning in second.warnings if warning.startswith(SWAPPED)]
    return replace(first, warnings=tuple(dict.fromkeys(warnings)), **maps)

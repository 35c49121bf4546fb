"""What the stages are told of the caller's choices and of the model."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem, per_item
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fit import steps
from csi_gpu.kernels.fit.steps import Objective, Step
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.pipeline.setup.search_plan import SearchPlan, search_plan
from csi_gpu.solvers.objectives import objective, repeats

Polarities = tuple[float, ...]  # ±1 for each echo, in order of time


@dataclass(frozen=True, eq=False)
class Fitting:
    """A model, with the objective and the search that suit it. Plans know one by its identity."""

    model: SignalModel
    field_strength: float
    goal: Objective
    search: SearchPlan
    fixed_r2star: float | None

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def of(
        model: SignalModel, tesla: float, fixed_r2star: float | None = None, has_phase: bool = True
    ) -> "Fitting":
        residual = "orthogonal" if has_phase else "magnitudes"
        goal = objective(model, residual, "both" if fixed_r2star is None else "fieldmap")
        return Fitting(
            model=model,
            field_strength=tesla,
            goal=goal,
            search=search_plan(model, tesla, fixed_r2star),
            fixed_r2star=fixed_r2star,
        )

    @property
    def searching_goal(self) -> Objective:
        """Candidates are compared with a floor under R2*."""
        return self.goal._replace(least_r2star=self.search.least_r2star)

    def preferring(self, **preferences: Any) -> "Fitting":
        return _preferring(self, **preferences)

    def polish(
        self,
        signals: Signals,
        fieldmap: Array,
        r2star: Array,
        count: int,
        floor: EachItem | None = None,
    ) -> Step:
        """Take up to `count` unbounded steps in every voxel; one if its energy is below `floor`."""
        floor = floor or per_item(np.zeros(fieldmap.shape[0]))
        return steps.polish(
            signals, fieldmap, r2star, goal=self.goal, repeats=repeats(count), floor=floor
        )


@functools.lru_cache(maxsize=64)
def _preferring(fitting: Fitting, **preferences: Any) -> Fitting:
    search = replace(fitting.search, preferences=fitting.search.preferences._replace(**preferences))
    return replace(fitting, search=search)


@dataclass(frozen=True)
class Settings:
    fitting: Fitting
    if_rounded: Fitting | None  # the same for even echo times, if the given ones may be rounded
    items: tuple[int, ...]  # the shape of the batch
    space: tuple[int, ...]  # of one item
    voxel_size: tuple[float, ...] | None
    coil_axis: int | None
    coils: int
    polarities: tuple[Polarities, ...] | None  # the patterns that a bipolar readout may have
    echo_correction: bool | str
    calibrates_fat: bool
    temperature: float | None  # °C; None for a caller's own model
    conjugate: bool | str
    budget: float | None
    differentiable: bool
    result_maps: int  # the real maps that the result takes as much memory as
    has_phase: bool = True
    composition_unknowns: int = 0  # that are fitted in voxels above `min_pdff`
    min_pdff: float = 0.0
    voxels_per_error: float = 1.0  # how many share theirs, as after a regularised reconstruction

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The maps have this shape."""
        return (*self.items, *self.space)

    @functools.cached_property
    def four_axes(self) -> tuple[int, ...]:
        """The stages see every map as (item, z, y, x)."""
        return (math.prod(self.items), *(1, 1, 1, *self.space)[-3:])


class GivenMaps(NamedTuple):
    """The caller's own maps. A bound may also be "auto"."""

    mask: Array | None = None
    bound: Array | str | None = None
    initial: Array | None = None
    noise: Array | None = None  # σ in the echoes' units
    previous: Array | None = None  # the field whose period the result takes

"""What a separation returns."""

from dataclasses import dataclass, field

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.model.species import Species


class SeparationWarning(UserWarning):
    """The maps were made, but something about the scan or the settings puts them in doubt."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Maps, and how they came about. Voxels outside `mask` are zero in every map.

    Maps have the input's spatial shape, library, device and precision. `result["fat"]` is the
    concentration of a species by name.
    """

    species: tuple[str, ...]
    fat_species: tuple[str, ...]
    concentrations: Array  # complex, species first, at t = 0
    pdff: Array | None  # Re(fat / Σ species), a fraction; None if no species is a fat
    fieldmap: Array  # Hz; None after `separate_magnitudes`
    r2star: Array  # 1/s
    residual: Array  # ‖echoes − model‖, in the echoes' units
    mask: Array  # the voxels that were fitted
    pdff_valid: Array | None = None  # where the value can be reported
    r2star_valid: Array | None = None
    pdff_std: Array | None = None
    r2star_std: Array | None = None
    noise_map: Array | None = None  # σ of each real component, in the echoes' units
    misfit: Array | None = None  # the residual over what noise would leave; about 1 in a good fit
    swap_confidence: Array | None = None  # from 0, a toss-up or worse, to 1
    gradient_bound: Array | None = None  # Hz per voxel; infinite where the field was free
    signal: Array | None = None  # the estimate of the noise-free echoes, from a noise ball

    # From `fat_composition`, and NaN where there is too little fat. Counts are per triglyceride.
    double_bonds: Array | None = None
    double_bonds_std: Array | None = None
    interrupted_double_bonds: Array | None = None
    interrupted_double_bonds_std: Array | None = None
    chain_length: Array | None = None
    chain_length_std: Array | None = None
    saturated: Array | None = None  # these three are shares of the fatty acids
    saturated_std: Array | None = None
    monounsaturated: Array | None = None
    monounsaturated_std: Array | None = None
    polyunsaturated: Array | None = None
    polyunsaturated_std: Array | None = None

    echo_times: tuple[float, ...]
    field_strength: float | None
    voxel_size: tuple[float, ...] | None = None
    iterations: int
    converged: bool
    bound_violation: float  # the largest excess over a bound
    objective: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # before each step of `solve`
    excluded: int  # NaN, infinite or zero voxels, not counting those that the caller masked
    noise_std: float | np.ndarray | None = (
        None  # the median of `noise_map` in tissue; an array for a batch
    )
    conjugated: bool | np.ndarray = False  # an array if the items of a batch differ
    sign_confirmed: bool = False  # whether the data clearly favour the sign that was used
    fits_model: bool | None = None  # None if no spare echo allowed a check, or after `solve`
    corrections: tuple[str, ...] = ()  # in words, what was removed from the echoes and matters
    echo_errors: np.ndarray | None = None  # all that was removed, for `correct_echoes`
    # As fitted, at its temperature; a tuple if each item of a batch has its own.
    fat_spectrum: Species | tuple[Species, ...] | None = None
    r2star_corrected: bool = True
    t1_correction: str | None = None  # the values that `correct_t1` used, in words
    fused: bool
    engine: str  # what ran the kernels and, if any ran eagerly, why
    warnings: tuple[str, ...] = ()

    __iter__ = None  # or Python would try to iterate by index

    def __getitem__(self, name: str) -> Array:
        if name not in self.species:
            raise KeyError(
                f"There is no species {name!r}; this result has {', '.join(self.species)}."
            )
        return self.concentrations[self.species.index(name), ...]

    def __contains__(self, name: object) -> bool:
        return name in self.species

    @property
    def water(self) -> Array | None:
        """The complex concentration of the species named water, if there is one."""
        return self["water"] if "water" in self.species else None

    @property
    def fat(self) -> Array | None:
        """The complex concentration of all fats together, if there are any."""
        parts = [self[name] for name in self.fat_species]
        return sum(parts[1:], parts[0]) if parts else None

    @property
    def in_phase(self) -> Array | None:
        """|water + fat|, without decay or field, if there are both."""
        return None if self.water is None or self.fat is None else abs(self.water + self.fat)

    @property
    def opposed_phase(self) -> Array | None:
        """|water − fat|, likewise."""
        return None if self.water is None or self.fat is None else abs(self.water - self.fat)

    def __repr__(self) -> str:
        return (
            f"Result(species={self.species}, shape={tuple(self.r2star.shape)}, "
            f"converged={self.converged}, excluded={self.excluded}, engine={self.engine!r})"
        )

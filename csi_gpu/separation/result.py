"""What a separation returns."""

from dataclasses import dataclass, field

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.model.species import Species
from csi_gpu.separation.declarations import BOOLEAN, Look, MapInfo, declare_map, declared_maps

# Of saved results. A new map takes the next one, as does any change that a reader would misread.
FORMAT_VERSION = 4

_PDFF = Look("PDFF", "%", "magma", limits=(0, 100), factor=100)
_FIELDMAP = Look("Fieldmap", "Hz", "blue to red", is_signed=True)
_R2STAR = Look("R2*", "1/s", "viridis")
_PDFF_STD = Look("PDFF standard deviation", "percentage points", "magma", factor=100)
_R2STAR_STD = Look("R2* standard deviation", "1/s", "magma")
_NOISE = Look("Noise", "signal", "viridis")
_MISFIT = Look("Misfit", "residual over noise", "magma", limits=(0, 5))
_CONFIDENCE = Look("Swap confidence", "0 doubtful, 1 sure", "red to blue", limits=(0, 1))
_PDFF_VALID = Look("PDFF valid", "0 no, 1 yes", "red to blue", limits=(0, 1))
_R2STAR_VALID = _PDFF_VALID._replace(title="R2* valid")
_DOUBLE_BONDS = Look("Double bonds", "per triglyceride", "viridis", limits=(1, 6))

_BONDS = declare_map("per triglyceride", since=3, made_by="fat_composition")
_CARBONS = declare_map("carbon atoms", since=3, made_by="fat_composition")
_SHARE = declare_map("fraction", since=3, made_by="fat_composition")


class SeparationWarning(UserWarning):
    """The maps were made, but something about the scan or the settings puts them in doubt.

    Example:
        >>> import csi_gpu
        >>> import warnings
        >>> times = [0.0023, 0.0046, 0.0069, 0.0092]  # water and fat are in phase at each
        >>> echoes = csi_gpu.phantoms.body((32, 32)).echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> with warnings.catch_warnings(action="ignore", category=csi_gpu.SeparationWarning):
        ...     result = csi_gpu.separate(echoes, times, 3.0)
        >>> len(result.warnings) > 0
        True
    """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Maps, and how they came about. `result["silicone"]` is a species' concentration by name.

    Maps have the input's spatial shape, library, device and precision. Voxels outside `mask` are
    zero in every fitted map. Air, where a voxel and its surroundings hold only noise, stays in
    `mask` but is not searched: its field is zero, or follows your start or bound, its R2* is 30/s
    or the fixed one, and its confidence is zero. What a call does not measure is None.

    Attributes:
        species, fat_species: The names of all species, and of those that count as fat.
        concentrations: Complex, (species, *space), at t = 0, with a phase that matches `fieldmap`.
        pdff: Re(fat / Σ species), a fraction. Noise does not bias it as it does |F|/(|W| + |F|),
            so it scatters below 0 and above 1, as far as −0.5 and 1.5: average before you clip. It
            assumes that the species are in phase at t = 0, and is not corrected for T1.
        fieldmap: Hz, unwrapped, with each connected part on the period that brings its mean
            nearest zero.
        r2star: 1/s. It is never negative, which biases it within about two deviations of zero.
        residual: ‖echoes − model‖, in the echoes' units.
        mask: The voxels that were fitted.
        pdff_valid, r2star_valid: Where the value can be reported.
        pdff_std, r2star_std: Deviations, from the local Cramér–Rao bound and `noise_map`. They
            leave out the model's error.
        noise_map: σ of each real component, in the echoes' units.
        misfit: The residual over what noise would leave; about 1 in a perfect fit.
        swap_confidence: From 0 to 1. Below 0.5, the data prefer a swap or cannot tell.
        gradient_bound: The bound used, in Hz per voxel; infinite where the field was free.
        signal: The estimate of the noise-free echoes, from the noise ball of `solve`.
        double_bonds, interrupted_double_bonds: From `fat_composition`, per triglyceride; the
            second counts the methylene-interrupted ones. These and the next two entries are NaN
            where the fat is too little or too noisy, and each has a `_std`.
        chain_length: Carbon atoms in a fatty acid.
        saturated, monounsaturated, polyunsaturated: Shares of the fatty acids, none taken to have
            more than two double bonds.
        echo_times, field_strength, voxel_size: As used, in seconds, tesla and millimetres.
        iterations, converged: The steps taken, and whether the last was small.
        bound_violation: The largest excess over a bound, in Hz.
        objective: Its value before each step of `solve`.
        excluded: How many voxels were NaN, infinite or zero, without those that you masked. One
            that is 10¹⁰ times weaker or stronger than bright tissue counts as such.
        noise_std: The median of `noise_map` in tissue; an array for a batch.
        conjugated: Whether the echoes were; an array if the items of a batch differ.
        sign_confirmed: Whether the data clearly favour that sign.
        fits_model: Whether the checks of the model passed; None without a spare echo or tissue.
        corrections: In words, what was removed from the echoes and exceeds 0.01 rad or 1%.
        echo_errors: All that was removed, for `correct_echoes`.
        fat_spectrum: The `Species` of the one fat, at its temperature; a tuple if each item of a
            batch has its own.
        r2star_corrected: False if R2* was held.
        t1_correction: The values that `correct_t1` used, in words.
        fused, engine: Whether all kernels were compiled; what ran them and, if not, why.
        warnings: The text of each `SeparationWarning`.

    Example:
        >>> import csi_gpu
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> result = csi_gpu.separate(echoes, times, 3.0)
        >>> result.species, result["fat"].shape, result.fits_model
        (('water', 'fat'), (64, 64), True)
    """

    species: tuple[str, ...]
    fat_species: tuple[str, ...]

    concentrations: Array = field(metadata=declare_map("arbitrary", since=1, is_stack=True))
    pdff: Array | None = field(metadata=declare_map("fraction", since=1, look=_PDFF))
    fieldmap: Array = field(metadata=declare_map("Hz", since=1, look=_FIELDMAP))
    r2star: Array = field(metadata=declare_map("1/s", since=1, look=_R2STAR))
    residual: Array = field(metadata=declare_map("arbitrary", since=1))
    mask: Array = field(metadata=declare_map(BOOLEAN, since=1))
    pdff_std: Array | None = field(
        default=None, metadata=declare_map("fraction", since=1, look=_PDFF_STD)
    )
    r2star_std: Array | None = field(
        default=None, metadata=declare_map("1/s", since=1, look=_R2STAR_STD)
    )
    noise_map: Array | None = field(
        default=None, metadata=declare_map("arbitrary", since=2, look=_NOISE)
    )
    misfit: Array | None = field(
        default=None, metadata=declare_map("residual over noise", since=2, look=_MISFIT)
    )
    swap_confidence: Array | None = field(
        default=None, metadata=declare_map("0 to 1", since=1, look=_CONFIDENCE)
    )
    pdff_valid: Array | None = field(
        default=None, metadata=declare_map(BOOLEAN, since=4, look=_PDFF_VALID)
    )
    r2star_valid: Array | None = field(
        default=None, metadata=declare_map(BOOLEAN, since=4, look=_R2STAR_VALID)
    )
    gradient_bound: Array | None = field(
        default=None, metadata=declare_map("Hz per voxel", since=1)
    )
    signal: Array | None = field(
        default=None, metadata=declare_map("arbitrary", since=1, made_by="solve", is_stack=True)
    )

    double_bonds: Array | None = field(
        default=None,
        metadata=declare_map(
            "per triglyceride", since=3, made_by="fat_composition", look=_DOUBLE_BONDS
        ),
    )
    double_bonds_std: Array | None = field(default=None, metadata=_BONDS)
    interrupted_double_bonds: Array | None = field(default=None, metadata=_BONDS)
    interrupted_double_bonds_std: Array | None = field(default=None, metadata=_BONDS)
    chain_length: Array | None = field(default=None, metadata=_CARBONS)
    chain_length_std: Array | None = field(default=None, metadata=_CARBONS)
    saturated: Array | None = field(default=None, metadata=_SHARE)
    saturated_std: Array | None = field(default=None, metadata=_SHARE)
    monounsaturated: Array | None = field(default=None, metadata=_SHARE)
    monounsaturated_std: Array | None = field(default=None, metadata=_SHARE)
    polyunsaturated: Array | None = field(default=None, metadata=_SHARE)
    polyunsaturated_std: Array | None = field(default=None, metadata=_SHARE)

    echo_times: tuple[float, ...]
    field_strength: float | None
    voxel_size: tuple[float, ...] | None = None
    iterations: int
    converged: bool
    bound_violation: float
    objective: np.ndarray = field(default_factory=lambda: np.zeros(0))
    excluded: int
    noise_std: float | np.ndarray | None = None
    conjugated: bool | np.ndarray = False
    sign_confirmed: bool = False
    fits_model: bool | None = None
    corrections: tuple[str, ...] = ()
    echo_errors: np.ndarray | None = None
    fat_spectrum: Species | tuple[Species, ...] | None = None
    r2star_corrected: bool = True
    t1_correction: str | None = None
    fused: bool
    engine: str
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


MAPS = declared_maps(Result, FORMAT_VERSION)
# Properties that are saved for other tools, and never loaded.
DERIVED_MAPS = dict.fromkeys(("in_phase", "opposed_phase"), MapInfo(unit="arbitrary", since=3))

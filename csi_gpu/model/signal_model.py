"""The model matrix Φ of a protocol."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_gpu.backends.checks import host_numbers
from csi_gpu.backends.devices import to_host
from csi_gpu.model.species import Species, sounds_like_fat

_LONGEST_ECHO_TIME = 0.5  # s; no gradient echo survives this long
_STRONGEST_FIELD = 25.0  # T; above every imaging magnet
_SAME_TIME = 1e-7  # s; scanners set echo times to a microsecond at best
_SINGULAR = 1e-3  # below this relative singular value, noise grows a thousandfold
BEFORE_SPIN_ECHO = (
    "a negative time is a shift before a spin echo, where the signal still grows, and the model "
    "knows only its decay"
)


@dataclass(frozen=True, init=False, eq=False)
class SignalModel:
    """The signal s(t) = exp(2πi·φ·t − R2*·t) Σ cₗ Φₗ(t) of some species at some echo times.

    Args:
        echo_times: Seconds, in the order of the data.
        field_strength: Tesla.
        species: Names for `Species.preset`, or `Species`.
        temperature: °C; by default 37.

    Attributes:
        names, is_fat: Of each species.
        matrix: Φ, complex, of shape (echo, species).

    Raises:
        ValueError: Times repeat or look like milliseconds, or a species is unknown or repeated.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032], 3.0, ("water", "peanut_oil"))
        >>> model.matrix.shape, model.is_fat
        ((3, 2), (False, True))
    """

    echo_times: np.ndarray
    field_strength: float | None
    names: tuple[str, ...]
    matrix: np.ndarray
    is_fat: tuple[bool, ...]

    def __init__(
        self,
        echo_times: Any,
        field_strength: float,
        species: Sequence[str | Species] = ("water", "fat"),
        *,
        temperature: float | None = None,
    ) -> None:
        times = check_echo_times(echo_times)
        tesla = check_field_strength(field_strength)
        spectra = _spectra(species)
        if temperature is not None:
            spectra = [spectrum.at_temperature(temperature) for spectrum in spectra]
        matrix = np.stack([spectrum.signal(times, tesla) for spectrum in spectra], axis=1)
        names = [spectrum.name for spectrum in spectra]
        self._fill(
            times=times,
            tesla=tesla,
            names=names,
            matrix=matrix,
            fat=[bool(s.is_fat) for s in spectra],
            spectra=spectra,
        )

    @classmethod
    def from_matrix(
        cls, echo_times: Any, matrix: Any, names: Sequence[str] | None = None
    ) -> SignalModel:
        """A model from your own Φ. It has no field strength.

        Args:
            echo_times: Seconds.
            matrix: Complex, of shape (echo, species).
            names: One for each species. They tell which are fat, as for `Species`.

        Raises:
            ValueError: The shapes do not match, or a value is not finite.
        """
        times = check_echo_times(echo_times)
        matrix = np.array(to_host(matrix), dtype=complex)
        if matrix.ndim != 2 or len(matrix) != len(times) or not np.isfinite(matrix).all():
            raise ValueError(
                f"matrix has shape {matrix.shape}; pass finite values of shape "
                f"({len(times)}, species), one row for each echo time."
            )
        names = [f"species_{i}" for i in range(matrix.shape[1])] if names is None else list(names)
        if len(names) != matrix.shape[1]:
            raise ValueError(f"matrix has {matrix.shape[1]} columns; pass as many names.")
        model = cls.__new__(cls)
        model._fill(times, None, names, matrix, [sounds_like_fat(name) for name in names])
        return model

    def _fill(
        self,
        times: np.ndarray,
        tesla: float | None,
        names: list[str],
        matrix: np.ndarray,
        fat: list[bool],
        spectra: Sequence[Species] | None = None,
    ) -> None:
        if len(set(names)) != len(names):
            raise ValueError(f"species {names} repeat a name; list each species once.")
        times.flags.writeable = matrix.flags.writeable = False
        table = np.ascontiguousarray(np.column_stack([times, matrix]), complex).view(float)
        vars(self).update(
            echo_times=times,
            field_strength=tesla,
            names=tuple(names),
            matrix=matrix,
            is_fat=tuple(fat),
            _spectra=spectra and tuple(spectra),
            _table=table,
            _content=(table.tobytes(), len(table)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = ("echo_times", "field_strength", "names", "matrix", "is_fat")
        state = {"_spectra": None} | state  # as pickled before the spectra were kept
        self._fill(*(state[name] for name in (*names, "_spectra")))

    def _key(self) -> tuple[Any, ...]:
        return vars(self)["_content"], self.names, self.is_fat, self.field_strength

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, SignalModel) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(vars(self)["_content"])


def as_table(model: SignalModel) -> np.ndarray:
    """Return a row for each echo, with its time and its entries of Φ, each as two real numbers."""
    return model._table  # type: ignore[attr-defined]


def from_table(table: np.ndarray) -> SignalModel:
    numbers = table.view(complex)
    return SignalModel.from_matrix(numbers[:, 0].real, numbers[:, 1:])


def spectra_of(model: SignalModel) -> tuple[Species, ...] | None:
    """Return the species at their temperature; None for a caller's own matrix."""
    return model._spectra  # type: ignore[attr-defined]


def at_field(model: SignalModel, tesla: float) -> SignalModel:
    """Return the model at that field, even one that no scanner has."""
    spectra = spectra_of(model) or ()
    other = SignalModel.__new__(SignalModel)
    matrix = np.stack([s.signal(model.echo_times, tesla) for s in spectra], axis=1)
    other._fill(
        times=model.echo_times,
        tesla=tesla,
        names=list(model.names),
        matrix=matrix,
        fat=list(model.is_fat),
        spectra=spectra,
    )
    return other


def only_fat(model: SignalModel) -> Species | None:
    """Return the spectrum of the model's fat, if it has just one, and that is known."""
    fats = [species for species in spectra_of(model) or () if species.is_fat]
    return fats[0] if len(fats) == 1 else None


def subset(model: SignalModel, echoes: Any) -> SignalModel:
    """Return the model of the echoes with these indices."""
    part = SignalModel.__new__(SignalModel)
    times = model.echo_times[echoes].copy()
    matrix = model.matrix[echoes].copy()
    names = list(model.names)
    fat = list(model.is_fat)
    part._fill(
        times=times,
        tesla=model.field_strength,
        names=names,
        matrix=matrix,
        fat=fat,
        spectra=spectra_of(model),
    )
    return part


def has_even_spacing(model: SignalModel) -> bool:
    """Tell whether the gaps between echoes are equal but for float32 rounding."""
    times = np.sort(model.echo_times)
    return len(times) > 1 and bool(np.ptp(np.diff(times)) <= 2e-7 * times[-1])


def time_order(model: SignalModel) -> list[int]:
    return model.echo_times.argsort().tolist()


def is_two_point(model: SignalModel) -> bool:
    return model.matrix.shape == (2, 2)


def residual_dof(model: SignalModel) -> int:
    """Return the real numbers per voxel that a fit of concentrations, field and R2* leaves over."""
    return dof_among(*model.matrix.shape)


def dof_among(echoes: int, species: int) -> int:
    return max(0, 2 * (echoes - species - 1))


def complement_projector(matrix: np.ndarray) -> np.ndarray:
    """Return I − ΦΦ⁺, which leaves of a signal what the columns of Φ cannot explain."""
    return np.asarray(np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix))


@functools.lru_cache(maxsize=64)
def conditioning(model: SignalModel) -> float:
    """Return σ_min/σ_max of Φ with unit columns: 1 for orthogonal species, 0 for inseparable."""
    echoes, species = model.matrix.shape
    norms = np.linalg.norm(model.matrix, axis=0)
    if echoes < species or not norms.all():
        return 0.0
    values = np.linalg.svd(model.matrix / norms, compute_uv=False)
    return float(values[-1] / values[0])


def is_separable(model: SignalModel) -> bool:
    return conditioning(model) > _SINGULAR


def require_model(model: Any) -> None:
    if not isinstance(model, SignalModel):
        raise TypeError(f"model is a {type(model).__name__}; pass a csi_gpu.SignalModel.")


def require_enough_to_separate(model: SignalModel) -> None:
    """`separate` needs one echo more than species; but two species can share a phase instead."""
    require_solvable(model, spare_echoes=0 if len(model.names) == 2 else 1)


def require_solvable(model: SignalModel, spare_echoes: int = 1) -> None:
    """Refuse a model whose species, fieldmap and R2* the echoes cannot determine."""
    require_model(model)
    echoes, species = model.matrix.shape
    if echoes < species + spare_echoes:
        raise ValueError(
            f"Too few echoes: {species} species need at least {species + spare_echoes}, but there "
            f"are {echoes}. Acquire more echoes or fit fewer species."
        )
    if not is_separable(model):
        raise ValueError(
            f"These echo times cannot tell the species {', '.join(model.names)} apart: their "
            "signals are in step at every echo. Change the echo spacing or drop a species; "
            "`csi-gpu protocol` suggests echo times."
        )


def check_echo_times(echo_times: Any) -> np.ndarray:
    times = np.atleast_1d(np.squeeze(host_numbers(echo_times, "echo_times", "seconds")))
    if times.ndim != 1 or times.size == 0 or not np.all(np.isfinite(times)):
        raise ValueError("echo_times must be one finite time in seconds for each echo.")
    if times.min() < 0:
        raise ValueError(
            f"echo_times include {times.min():g}: {BEFORE_SPIN_ECHO}; pass the echoes at "
            "non-negative times."
        )
    if times.max() >= _LONGEST_ECHO_TIME:
        raise ValueError(
            f"echo_times reach {times.max():g}, which looks like milliseconds; pass seconds."
        )
    gaps = np.diff(np.sort(times))
    if np.any(gaps < _SAME_TIME):
        raise ValueError(
            f"echo_times repeat {np.sort(times)[gaps.argmin()]:g} s; average repeated echoes, "
            "so that each time appears once."
        )
    return times


def check_field_strength(field_strength: Any) -> float:
    values = host_numbers(field_strength, "field_strength", "tesla")
    if values.size != 1 or not 0 < values.item() < np.inf:
        raise ValueError(
            f"field_strength is {field_strength!r}; pass one positive number, in tesla."
        )
    if values.item() > _STRONGEST_FIELD:
        raise ValueError(
            f"field_strength is {values.item():g}, which looks like a frequency in MHz; "
            "pass tesla (MHz / 42.58)."
        )
    return float(values.item())


def _spectra(species: Any) -> list[Species]:
    items = [species] if isinstance(species, str | Species) else list(species)
    if not items or not all(isinstance(item, str | Species) for item in items):
        raise TypeError(
            "species must list preset names or Species objects, such as ('water', 'fat')."
        )
    return [Species.preset(item) if isinstance(item, str) else item for item in items]

"""Simulated scans with known truth, shared by the accuracy benchmark and the tests."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

import csi_gpu
from csi_gpu import phantoms
from csi_gpu.phantoms import Phantom


def even(first: float, spacing: float, count: int) -> np.ndarray:
    """Echo times in seconds, from milliseconds."""
    return (first + spacing * np.arange(count)) / 1000


def plane(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """(y, x), each from −1 to 1."""
    return np.ix_(*(np.linspace(-1, 1, n) for n in shape[-2:]))


def with_field(echoes: np.ndarray, echo_times: np.ndarray, hertz) -> np.ndarray:
    times = np.reshape(echo_times, (-1, *[1] * (echoes.ndim - 1)))
    return (echoes * np.exp(2j * np.pi * hertz * times)).astype(echoes.dtype)


def with_noise(echoes: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal((2, *echoes.shape))
    return (echoes + sigma * (noise[0] + 1j * noise[1])).astype(echoes.dtype)


def with_readout_error(echoes: np.ndarray, polarities=None) -> np.ndarray:
    y, x = plane(echoes.shape)
    polarities = (-1.0) ** np.arange(len(echoes)) if polarities is None else np.array(polarities)
    error = 0.03 + 0.05 * x + 1j * (0.2 + 1.5 * x + 0.2 * y + 0.3 * x * x)
    return (echoes * np.exp(polarities.reshape(-1, *[1] * (echoes.ndim - 1)) * error)).astype(
        echoes.dtype
    )


def through_coils(echoes: np.ndarray) -> np.ndarray:
    """Four coils on axis 1, each with its own phase, whose squares sum to one."""
    y, x = plane(echoes.shape)
    corners = [(a, b) for a in (-1, 1) for b in (-1, 1)]
    coils = np.stack(
        [
            np.exp(-((x - a) ** 2 + (y - b) ** 2) + 1j * (3 * a * x + 2 * b * y + a))
            for a, b in corners
        ]
    )
    coils = np.expand_dims(coils, tuple(range(1, echoes.ndim - 2)))
    return (echoes[:, None] * coils / np.linalg.norm(coils, axis=0)).astype(echoes.dtype)


def uniform(pdff: float, r2star: float, shape: tuple[int, ...] = (100, 100)) -> Phantom:
    ones = np.ones(shape)
    return Phantom(
        np.stack([(1 - pdff) * ones, pdff * ones]), 30 * ones, r2star * ones, ones.astype(int)
    )


def iron_overload(r2star: float) -> Phantom:
    body = phantoms.body()
    return replace(body, r2star=np.where(body.labels == 4, r2star, body.r2star))


@dataclass(frozen=True)
class Scenario:
    truth: Callable[[], Phantom]
    echo_times: np.ndarray
    field_strength: float = 3.0
    snr: float = 50.0
    scanner: Callable[[np.ndarray], np.ndarray] = lambda echoes: echoes
    options: dict = field(default_factory=dict)

    def simulate(self) -> tuple[Phantom, np.ndarray]:
        truth = self.truth()
        species = self.options.get("species", ("water", "fat"))
        clean = truth.echoes(csi_gpu.SignalModel(self.echo_times, self.field_strength, species))
        return truth, with_noise(self.scanner(clean), 1 / self.snr)

    def separate(self, echoes) -> csi_gpu.Result:
        return csi_gpu.separate(echoes, self.echo_times, self.field_strength, **self.options)


SIX = even(1.2, 1.0, 6)
POLARITIES = (1, 1, -1, -1, 1, -1)
SCENARIOS = {
    "two limbs, 3 T": Scenario(phantoms.limbs, SIX),
    "two limbs, 0.35 T": Scenario(lambda: phantoms.limbs(field_span=200), even(2, 3, 6), 0.35),
    "two limbs, 1.5 T, three echoes": Scenario(phantoms.limbs, even(1.2, 1.6, 3), 1.5),
    "two limbs, 7 T": Scenario(lambda: phantoms.limbs(field_span=2500), even(1, 0.45, 6), 7.0),
    "two limbs, uneven echoes": Scenario(
        phantoms.limbs, np.array([1.1, 1.9, 3.6, 4.2, 6.7, 7.3]) / 1000
    ),
    "two limbs, bipolar": Scenario(
        phantoms.limbs, SIX, scanner=with_readout_error, options={"bipolar": True}
    ),
    "two limbs, listed polarities": Scenario(
        phantoms.limbs,
        SIX,
        scanner=lambda e: with_readout_error(e, POLARITIES),
        options={"bipolar": POLARITIES},
    ),
    "two limbs, two echoes": Scenario(phantoms.limbs, np.array([2.3, 3.5]) / 1000),
    "two limbs, opposed and in phase": Scenario(phantoms.limbs, np.array([1.15, 2.3]) / 1000),
    "two limbs, four coils": Scenario(
        phantoms.limbs, SIX, scanner=through_coils, options={"coil_axis": 1}
    ),
    "abdomen, gas dipoles, one slice": Scenario(lambda: phantoms.body(air_field_strength=3), SIX),
    "abdomen, gas dipoles, 3D": Scenario(
        lambda: phantoms.body((12, 80, 80), air_field_strength=3, voxel_size=(5, 3, 3)),
        SIX,
        options={"voxel_size": (5, 3, 3)},
    ),
    "abdomen, liver R2* 1000/s": Scenario(lambda: iron_overload(1000), even(0.9, 0.8, 6), snr=150),
    "vials with silicone": Scenario(
        lambda: phantoms.vials(field_span=1000, silicone=True),
        SIX,
        options={"species": ("water", "fat", "silicone")},
    ),
}


def made_to_fail() -> dict[str, tuple[Phantom, np.ndarray, dict]]:
    """Scans in which a part must swap: (truth, echoes, options) at the times `SIX` and 3 T."""
    model = csi_gpu.SignalModel(SIX, 3.0)
    body = phantoms.body()
    liver = body.labels == 4
    band = np.abs(np.arange(body.labels.shape[0]) - 50)[:, None] < 2
    stepped = replace(body, fieldmap=body.fieldmap - 434 * band)
    one_peak = ("water", "fat_one_peak")
    limbs = phantoms.limbs(field_span=100)
    left = np.arange(limbs.labels.shape[1]) < limbs.labels.shape[1] // 2
    water_leg = np.where(
        left, np.array([1.0, 0.0])[:, None, None] * limbs.mask, limbs.concentrations
    )
    limbs = replace(limbs, concentrations=water_leg, fieldmap=limbs.fieldmap - 400 * left)
    return {
        "wrong start in the liver": (
            body,
            body.echoes(model, 50),
            {"initial_fieldmap": body.fieldmap + 434 * liver},
        ),
        "a band of field, one fat shift off": (stepped, stepped.echoes(model, 50), {}),
        "lone water leg, one-peak fat": (
            limbs,
            limbs.echoes(csi_gpu.SignalModel(SIX, 3.0, one_peak), 50),
            {"species": one_peak},
        ),
    }
